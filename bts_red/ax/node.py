"""The generation node."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from ax.core import Data, Experiment, GeneratorRun
from ax.exceptions.core import AxError
from ax.generation_strategy.transition_criterion import TransitionCriterion

from bts_red._checks import InputError
from bts_red.ax._hooks import WeightedNode, register
from bts_red.ax.adapter import ReplicateAdapter
from bts_red.ax.rounds import Round, Work
from bts_red.ax.translation import Translation
from bts_red.study.options import Options
from bts_red.study.study import Study


class BTSREDNode(WeightedNode):
    """Plans a round at a time, and hands it out as one trial for each condition.

    The arm's weight is its replicate count. Without data, the node makes its own first round.

    Args:
        budget: The replicates in a round.
        name: The node's name in the strategy.
        device: Where the model runs.
        transition_criteria: When to move on to another node.
        **options: `omega`, `beta`, `kernel`, `noise_model`, `initial_design`, `seed` (default 0),
            and the options of `ReplicationAllocator`.

    Example:
        >>> client.set_generation_strategy(GenerationStrategy(nodes=[BTSREDNode(budget=50)]))
    """

    def __init__(
        self,
        budget: int,
        *,
        name: str = "BTS-RED",
        device: str | torch.device = "cpu",
        transition_criteria: Sequence[TransitionCriterion] | None = None,
        **options: Any,
    ) -> None:
        # Deduplication would swap a repeated condition for a Sobol point.
        super().__init__(name, should_deduplicate=False, transition_criteria=transition_criteria)
        self._options, self._device = Options.parse({"budget": budget, **options}), str(device)
        self._studies: dict[Any, Study] = {}
        self._last_plan: tuple[Any, Round] | None = None
        self._promised: int | None = None
        # Ax makes the trials of one call only at its end, so until then the node remembers them.
        self._in_call: list[Round] = []  # the state after each arm issued

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        """Begin a call. All lasting state is read from the experiment's trials."""
        self._in_call = []

    def new_trial_limit(self, raise_generation_errors: bool = False) -> int:
        """The trials that are left of this round or, if none, those of the next."""
        self._in_call = []
        self._promised = len(self._round(Round.latest(self.experiment), self.experiment, {}).left)
        return self._promised

    def __repr__(self) -> str:
        return f"BTSREDNode(name={self.name!r}, budget={self._options.allocator.budget})"

    def _next_run(self, experiment: Experiment, fixed: dict[str, Any]) -> GeneratorRun:
        promised, self._promised = self._promised if fixed else None, None
        last = self._in_call[-1] if self._in_call else Round.latest(experiment)
        run, state = self._round(last, experiment, fixed, promised).issue(self.name)
        self._in_call.append(state)
        return run

    def _round(
        self, last: Round, experiment: Experiment, fixed: Mapping[str, Any], size: int | None = None
    ) -> Round:
        """`last` while what is left of it can still be run, or else the next, of `size` trials."""
        translation = Translation(experiment, self._device)
        fixed = translation.check_fixed(fixed)
        if last.left and all(
            fixed.items() <= parameters.items()
            and experiment.search_space.check_membership(parameters)
            for parameters, _ in last.left
        ):
            return last
        unattached = [state.plan[state.issued - 1] for state in self._in_call]
        study, pending = self._objective(translation), translation.pending(unattached)
        key = (study, translation.key, last, pending, fixed, size)
        if self._last_plan is None or self._last_plan[0] != key:
            owed = last.carry if last.carry and translation.is_modelled(last.carry[0]) else None
            carry = owed and (translation.condition(owed[0]), owed[1])
            plan = study.plan(last.number + 1, pending, carry, fixed, size)
            work = [(translation.parameters(c), n) for c, n in zip(plan.conditions, plan.counts)]
            owed = plan.carry and (translation.parameters(plan.carry[0]), plan.carry[1])
            self._last_plan = key, Round(last.number + 1, _split(work, size or 0), 0, owed)
        return self._last_plan[1]

    def _objective(self, translation: Translation) -> Study:
        """A minimized metric keeps its own sign, so that estimates are in the user's terms."""
        if list(translation.weights.values()) == [-1]:
            return self._study(translation, dict.fromkeys(translation.weights, 1.0), False)
        return self._study(translation, translation.weights, True)

    def _study(
        self, translation: Translation, weights: Mapping[str, float], maximize: bool
    ) -> Study:
        """Kept, with its fitted model, until the data or the search space change."""
        observations = translation.observations(weights)
        slot, known = (*weights.items(), maximize, translation.key), self._studies
        # As text, because the variance of a single replicate is NaN.
        if slot not in known or repr(known[slot].observations) != repr(observations):
            known[slot] = Study(translation.encoding, self._options, maximize, observations)
        return known[slot]

    def _adapter(self, experiment: Experiment) -> ReplicateAdapter | None:
        try:
            translation = Translation(experiment, self._device)
            objective = self._objective(translation)
        except (AxError, InputError):  # Ax asks while it saves, when an error would empty the file
            return None
        if not objective.observations:
            return None
        metrics = {
            name: self._study(translation, {name: 1.0}, objective.goal.maximize)
            for name in translation.weights
        }
        return ReplicateAdapter(translation, objective, metrics)

    def _arguments(self) -> dict[str, Any]:
        own = {"name": self.name, "device": self._device}
        return {
            **own,
            "transition_criteria": list(self.transition_criteria),
            **self._options.flat(),
        }


def _split(work: list[Work], size: int) -> tuple[Work, ...]:
    """At least `size` trials, by sharing the largest counts between trials of one arm.

    Ax fixes the number of trials before it shows the node `fixed_parameters`.
    """
    while len(work) < size and max(n for _, n in work) > 1:
        row = max(range(len(work)), key=lambda index: work[index][1])
        parameters, n = work[row]
        work[row : row + 1] = [(parameters, n - n // 2), (parameters, n // 2)]
    return tuple(work)


def options_of(node: BTSREDNode) -> Options:
    return node._options  # noqa: SLF001


def read(node: BTSREDNode, experiment: Experiment) -> tuple[Translation, Study]:
    """The package's way to the experiment as the node sees it, and to its model."""
    translation = Translation(experiment, node._device)  # noqa: SLF001
    return translation, node._objective(translation)  # noqa: SLF001


register(BTSREDNode, BTSREDNode._arguments)  # noqa: SLF001
