"""What a method is, and this library as one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from benchmarks.regret.problem import Finite, Problem
from bts_red import (
    ReplicateBatch,
    ReplicateData,
    ReplicateGP,
    ReplicationAllocator,
    gen_replicated_batch,
)
from bts_red.models.belief import Belief
from bts_red.recommendation import best_tested
from bts_red.sampling.objective import Goal

ROUNDS = 8


@dataclass
class Setting:
    """What every method is told, and the results so far: one (x, values) pair for each query."""

    problem: Problem
    budget: int
    omega: float
    setup_cost: int
    seed: int
    device: torch.device
    queries: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.bounds = self.tensor([[0.0] * self.problem.dim, [1.0] * self.problem.dim])
        self.choices = None if self.problem.choices is None else self.tensor(self.problem.choices)

    @property
    def domain(self) -> dict[str, Any]:
        return {"bounds": self.bounds} if self.choices is None else {"choices": self.choices}

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64).to(self.device)

    def pooled(self) -> ReplicateData:
        X = torch.cat([x.expand(len(y), -1) for x, y in self.queries])
        return ReplicateData.from_replicates(X, torch.cat([y for _, y in self.queries]))

    def true_noise(self, X: Tensor) -> Tensor:
        assert isinstance(self.problem, Finite)
        return self.tensor(self.problem.var[self.problem.rows(X.cpu().numpy())])

    def allocator(self, **options: Any) -> ReplicationAllocator:
        return ReplicationAllocator(self.budget, setup_cost=self.setup_cost, **options)


class Planner(ABC):
    """One method's state through one run."""

    belief: Belief

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    @abstractmethod
    def learn(self) -> None:
        """Update `belief` from the setting's queries."""

    @abstractmethod
    def propose(self, previous: ReplicateBatch | None) -> ReplicateBatch:
        """The next round."""

    def report(self, criterion: str) -> Tensor:
        """The condition that the method would recommend now."""
        return best_tested(self.belief, Goal(self.setting.omega), criterion).X


class Ours(Planner):
    """The public interface, with its defaults unless options are given."""

    def __init__(self, setting: Setting, **options: Any) -> None:
        super().__init__(setting)
        self._for_model = {k: options.pop(k) for k in ("kernel", "noise_model") if k in options}
        self._for_batch = {k: options.pop(k) for k in ("beta",) if k in options}
        self._allocator = setting.allocator(**options)
        self.model: ReplicateGP | None = None

    def learn(self) -> None:
        model = ReplicateGP(self.setting.pooled(), bounds=self.setting.bounds, **self._for_model)
        self.model = model.fit(warm_start=self.model)
        self.belief = Belief.of(self.model)

    def propose(self, previous: ReplicateBatch | None) -> ReplicateBatch:
        setting = self.setting
        options = {
            "omega": setting.omega,
            "seed": setting.seed,
            **setting.domain,
            **self._for_batch,
        }
        return gen_replicated_batch(self.model, self._allocator, previous=previous, **options)
