"""The tensor layer in terms of named conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from bts_red._checks import InputError
from bts_red.batch import ReplicateBatch
from bts_red.data import ReplicateData
from bts_red.factors.space import Condition
from bts_red.models.belief import Belief
from bts_red.models.replicate_gp import ReplicateGP
from bts_red.planning.initial import plan_initial_round
from bts_red.planning.rounds import plan_round
from bts_red.recommendation import best_tested
from bts_red.sampling.objective import Goal
from bts_red.study.encoding import Encoding
from bts_red.study.options import Options
from bts_red.study.results import Carry, Estimate, Observation, Plan


class Study:
    """Plans and recommends from one set of observations, and fits its model once, from cold.

    With no warm start, the same data give the same batch whatever came before.
    """

    def __init__(
        self,
        encoding: Encoding,
        options: Options,
        maximize: bool,
        observations: Sequence[Observation],
    ) -> None:
        self.encoding, self.space, self.options = encoding, encoding.space, options
        self.goal = Goal(options.omega, maximize, options.beta, options.allocator.beta_noise)
        self.observations = observations
        self._model: ReplicateGP | None = None

    @property
    def model(self) -> ReplicateGP:
        if not self.observations:
            raise InputError("There is no successful result yet, so nothing can be estimated.")
        if self._model is None:
            conditions, *summaries = zip(*(o[:4] for o in self.observations))
            columns = (torch.tensor(column, dtype=torch.float64) for column in summaries)
            data = ReplicateData.from_summary(self.encoding.encode(conditions), *columns)
            options = {"kernel": self.options.kernel, "noise_model": self.options.noise_model}
            self._model = ReplicateGP(data, bounds=self.encoding.bounds, **options).fit()  # type: ignore[arg-type]
        return self._model

    def plan(
        self,
        number: int,
        pending: Sequence[Condition] = (),
        carry: Carry = None,
        fixed: Mapping[str, Any] | None = None,
        max_conditions: int | None = None,
    ) -> Plan:
        """Round `number`, from 1. Until two conditions have results it is an initial design."""
        encoding, options = self.encoding, self.options
        if max_conditions is not None:
            options = replace(
                options, allocator=replace(options.allocator, max_conditions=max_conditions)
            )
        domain, tested = (
            encoding.domain(fixed),
            dict.fromkeys(o.condition for o in self.observations),
        )
        if len(tested) < 2:
            taken = list(dict.fromkeys([*tested, *pending]))
            X_taken = encoding.encode(taken) if taken else None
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
            X = encoding.encode([carry[0]] if carry else [])
            owed = (X[0], carry[1]) if carry else (None, 0)
            previous = ReplicateBatch(X, torch.zeros(len(X)), number - 1, *owed)
            belief, X_pending = Belief.of(self.model), encoding.encode(pending)
            batch = plan_round(
                belief, options.allocator, domain, self.goal, X_pending, previous, options.seed
            )
        conditions = [
            tuple(
                (fixed or {}).get(name, value) for name, value in zip(self.space.names, condition)
            )
            for condition in encoding.decode(batch.X)
        ]
        if batch.carry_X is None:
            return Plan(conditions, batch.n.tolist(), None)
        cut_short = conditions[int((batch.carry_X == batch.X).all(1).int().argmax())]
        return Plan(conditions, batch.n.tolist(), (cut_short, batch.carry_n))

    def until(self, number: int) -> "Study":
        """The study as it stood after round `number`."""
        earlier = [o for o in self.observations if o.round <= number]
        return Study(self.encoding, self.options, self.goal.maximize, earlier)

    def tested(self) -> list[Condition]:
        """The conditions in the order of the model's data."""
        distinct = list(dict.fromkeys(o.condition for o in self.observations))
        by_row = dict(zip(map(tuple, self.encoding.encode(distinct).tolist()), distinct))
        return [by_row[tuple(row)] for row in self.model.data.X.tolist()]

    def recommend(self, omega: float | None = None, criterion: str = "posterior") -> Estimate:
        """The best tested condition; one outside the space only if there is no other."""
        goal = self.goal if omega is None else Goal(omega, self.goal.maximize)
        belief, tested = Belief.of(self.model), self.tested()
        allowed = self.encoding.allows(tested)
        best = best_tested(belief, goal, criterion, allowed if allowed.any() else None)
        row = int((belief.X == best.X).all(1).int().argmax())
        return Estimate(tested[row], best.mean.item(), best.sem.item(), best.noise_var.item())
