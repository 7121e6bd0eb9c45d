"""The tensor layer in terms of named conditions. Campaigns and the Ax node share it."""

from __future__ import annotations

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

import torch

from bts_red._checks import InputError, check_integer, check_option
from bts_red._random import Stream
from bts_red.allocation import ReplicationAllocator
from bts_red.batch import ReplicateBatch
from bts_red.campaign.space import Condition, Space
from bts_red.data import ReplicateData
from bts_red.generation import plan_round
from bts_red.initialization import METHODS, plan_initial_round
from bts_red.models.belief import Belief
from bts_red.models.kernels import KERNELS
from bts_red.models.noise import NOISE_MODELS
from bts_red.models.replicate_gp import ReplicateGP
from bts_red.recommendation import best_tested
from bts_red.sampling.objective import Goal

Carry = tuple[Condition, int] | None


class Observation(NamedTuple):
    """One replicate, or a summary of `n` with their sample variance (NaN if unknown)."""

    condition: Condition
    mean: float
    var: float
    n: int


class Plan(NamedTuple):
    conditions: list[Condition]
    counts: list[int]
    carry: Carry


class Estimate(NamedTuple):
    condition: Condition
    mean: float
    sem: float
    noise_var: float


@dataclass(frozen=True)
class Options:
    """Every setting of the method, as plain values that JSON can hold."""

    allocator: ReplicationAllocator
    omega: float = 1.0
    beta: float = 1.0
    kernel: str = "se"
    noise_model: str = "log"
    initial_design: str = METHODS[0]
    seed: int = 0

    def __post_init__(self) -> None:
        goal = self.goal(maximize=True)
        if self.seed is None:  # drawn once, so that it can be stored
            object.__setattr__(self, "seed", secrets.randbits(32))
        for name, value in (
            ("omega", goal.omega),
            ("beta", goal.beta),
            ("seed", check_integer("seed", self.seed, 0)),
        ):
            object.__setattr__(self, name, value)
        check_option("kernel", self.kernel, KERNELS)
        check_option("noise_model", self.noise_model, NOISE_MODELS)
        check_option("initial_design", self.initial_design, METHODS)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Options:
        """Read one flat mapping of these fields and the allocator's."""
        limits = [field.name for field in fields(ReplicationAllocator)]
        own = [field.name for field in fields(cls)][1:]
        if unknown := sorted(set(given) - {*limits, *own}):
            raise InputError(f"Unknown option {unknown[0]!r}; the options are {limits + own}.")
        allocator = ReplicationAllocator(**{name: given[name] for name in limits if name in given})
        return cls(allocator, **{name: given[name] for name in own if name in given})

    def flat(self) -> dict[str, Any]:
        """The inverse of `parse`, with defaults spelled out so that stored settings never drift."""
        values = asdict(self)
        return {**values.pop("allocator"), **values}

    def goal(self, maximize: bool) -> Goal:
        return Goal(self.omega, maximize, self.beta, self.allocator.beta_noise)


class Planner:
    """Plans and recommends from one set of observations, and fits its model once, from cold.

    With no warm start, the same data give the same batch whatever came before.
    """

    def __init__(
        self, space: Space, options: Options, maximize: bool, observations: Sequence[Observation]
    ) -> None:
        self.space, self.options, self.goal = space, options, options.goal(maximize)
        self.observations = observations
        self._model: ReplicateGP | None = None

    @property
    def model(self) -> ReplicateGP:
        if not self.observations:
            raise InputError("There is no successful result yet, so nothing can be estimated.")
        if self._model is None:
            conditions, *summaries = zip(*self.observations)
            columns = (torch.tensor(column, dtype=torch.float64) for column in summaries)
            data = ReplicateData.from_summary(self.space.encode(conditions), *columns)
            options = {"kernel": self.options.kernel, "noise_model": self.options.noise_model}
            self._model = ReplicateGP(data, bounds=self.space.bounds, **options).fit()  # type: ignore[arg-type]
        return self._model

    def check_feasible(self) -> None:
        """Raise if no condition meets the constraints."""
        self.space.domain().sample(1024, Stream(self.options.seed, 0, self.space.device))

    def plan(
        self,
        number: int,
        pending: Sequence[Condition] = (),
        carry: Carry = None,
        fixed: Mapping[str, Any] | None = None,
        max_conditions: int | None = None,
    ) -> Plan:
        """Round `number`, from 1. Until two conditions have results it is an initial design."""
        space, options = self.space, self.options
        if max_conditions is not None:
            options = replace(
                options, allocator=replace(options.allocator, max_conditions=max_conditions)
            )
        domain, tested = space.domain(fixed), dict.fromkeys(o.condition for o in self.observations)
        if len(tested) < 2:
            taken = list(dict.fromkeys([*tested, *pending]))
            X_taken = space.encode(taken) if taken else None
            batch = plan_initial_round(
                options.allocator,
                domain,
                options.seed,
                options.initial_design,
                None,
                X_taken,
                number,
            )
        else:
            X = space.encode([carry[0]] if carry else [])
            owed = (X[0], carry[1]) if carry else (None, 0)
            previous = ReplicateBatch(X, torch.zeros(len(X)), number - 1, *owed)
            belief, X_pending = Belief.of(self.model), space.encode(pending)
            batch = plan_round(
                belief, options.allocator, domain, self.goal, X_pending, previous, options.seed
            )
        conditions = [
            tuple((fixed or {}).get(name, value) for name, value in zip(space.names, condition))
            for condition in space.decode(batch.X)
        ]
        if batch.carry_X is None:
            return Plan(conditions, batch.n.tolist(), None)
        cut_short = conditions[int((batch.carry_X == batch.X).all(1).int().argmax())]
        return Plan(conditions, batch.n.tolist(), (cut_short, batch.carry_n))

    def tested(self) -> list[Condition]:
        """The conditions in the order of the model's data."""
        distinct = list(dict.fromkeys(o.condition for o in self.observations))
        by_row = dict(zip(map(tuple, self.space.encode(distinct).tolist()), distinct))
        return [by_row[tuple(row)] for row in self.model.data.X.tolist()]

    def recommend(self, omega: float | None = None, criterion: str = "posterior") -> Estimate:
        """The best tested condition; one outside the space only if there is no other."""
        goal = self.goal if omega is None else Goal(omega, self.goal.maximize)
        belief, tested = Belief.of(self.model), self.tested()
        allowed = self.space.allows(tested)
        best = best_tested(belief, goal, criterion, allowed if allowed.any() else None)
        row = int((belief.X == best.X).all(1).int().argmax())
        return Estimate(tested[row], best.mean.item(), best.sem.item(), best.noise_var.item())
