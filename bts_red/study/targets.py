"""Which responses are modelled, which are optimized, and which are limited. It needs no torch."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bts_red._checks import InputError, check_integer, check_number, check_option
from bts_red._names import MAX_OBJECTIVES
from bts_red._words import show

_ENDS = ("max", "min")
_WORDING = {
    "min": "the mean of {} at least {}",
    "max": "the mean of {} at most {}",
    "max_sd": "the sd of {} at most {}",
}


@dataclass(frozen=True)
class Targets:
    """A response is a weighted sum of measured columns, most often of just one.

    Attributes:
        responses: Each one's weights. Objectives come first.
        objectives: For each, whether it is maximized.
        limits: For some responses, any of `min`, `max` and `max_sd`.
        thresholds: For some objectives, the worst value of interest.
        aims: For some objectives, the value to hit.
        out_of: If the first objective counts successes, the column of the trials, or their number.
    """

    responses: Mapping[str, Mapping[str, float]]
    objectives: Mapping[str, bool]
    limits: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    thresholds: Mapping[str, float] = field(default_factory=dict)
    aims: Mapping[str, float] = field(default_factory=dict)
    out_of: str | int | None = None

    @classmethod
    def parse(
        cls,
        response: Any,
        maximize: bool,
        objectives: Any,
        limits: Any,
        target: Any = None,
        out_of: Any = None,
    ) -> Targets:
        """Read the arguments of a campaign."""
        check_option("maximize", maximize, (True, False))
        if (response is None) == (objectives is None):
            received = "neither" if response is None else "both"
            raise InputError(f"Give exactly one of `response` and `objectives`, got {received}.")
        if objectives is None:
            weights = {response: 1.0} if isinstance(response, str) else response
            if not isinstance(weights, Mapping) or not weights:
                raise InputError(
                    f"`response` must be a name, or names with weights, got {response!r}."
                )
            weights = {k: check_number(f"response.{k}", w, -math.inf) for k, w in weights.items()}
            responses, directions = {sum_name(weights): weights}, {sum_name(weights): maximize}
            aims = {} if target is None else {sum_name(weights): _aim("target", target, maximize)}
        else:
            if target is not None:
                raise InputError("`target` goes with `response`. In `objectives`, give a number.")
            directions = _directions(objectives, maximize)
            responses = {name: {name: 1.0} for name in directions}
            aims = {k: _aim(f"objectives.{k}", v) for k, v in objectives.items() if v not in _ENDS}
        if not isinstance(limits or {}, Mapping):
            raise InputError(f"`limits` must map responses to their limits, got {limits!r}.")
        checked = {name: check_limit(name, limit) for name, limit in (limits or {}).items()}
        others = {name: {name: 1.0} for name in checked if name not in responses}
        targets = cls(responses | others, directions, checked, aims=aims, out_of=out_of)
        if out_of is not None:
            _check_out_of(targets)
        return targets

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for weights in self.responses.values() for name in weights))

    @property
    def main(self) -> str:
        return next(iter(self.objectives))

    def merit(self, name: str, means: np.ndarray) -> np.ndarray:
        """Means of a response, turned so that higher is better."""
        if name in self.aims:
            return np.asarray(-np.abs(means - self.aims[name]))
        return means if self.objectives.get(name, True) else -means

    def describe(self, name: str) -> str:
        """What a response's estimates are of."""
        return "share" if self.out_of and name == self.main else f"mean {name}"

    def describe_limit(self, name: str, kind: str) -> str:
        """The limit of one `kind` (`min`, `max` or `max_sd`) on the response `name`, in words."""
        return _WORDING[kind].format(name, show(self.limits[name][kind]))

    def describe_limits(self) -> str:
        return " and ".join(
            self.describe_limit(name, kind) for name, limit in self.limits.items() for kind in limit
        )


def sum_name(weights: Mapping[str, float]) -> str:
    terms = [str(name) if w == 1 else f"{w:g} × {name}" for name, w in weights.items()]
    return " + ".join(terms).replace("+ -", "− ")


def check_limit(name: str, limit: Any) -> dict[str, float]:
    if not (isinstance(limit, Mapping) and set() < set(limit) <= set(_WORDING)):
        raise InputError(
            f"The limit on {name!r} must have `min`, `max` or `max_sd`, got {limit!r}."
        )
    checked = {
        kind: check_number(
            f"limits.{name}.{kind}", bound, 0 if kind == "max_sd" else -math.inf, above=True
        )
        for kind, bound in limit.items()
    }
    if checked.get("min", -math.inf) > checked.get("max", math.inf):
        raise InputError(
            f"The limit on {name!r} has a `min` of {show(checked['min'])}, above its `max` of "
            f"{show(checked['max'])}."
        )
    return checked


def _directions(objectives: Any, maximize: bool) -> dict[str, bool]:
    if not (isinstance(objectives, Mapping) and 2 <= len(objectives) <= MAX_OBJECTIVES):
        raise InputError(
            f"`objectives` must map 2 to {MAX_OBJECTIVES} names to 'max', 'min' or a number, got "
            f"{objectives!r}. For one, give `response`."
        )
    if not maximize:
        raise InputError("`maximize` does not apply to `objectives`: give each its own direction.")
    for name, direction in objectives.items():
        if isinstance(direction, str):
            check_option(f"objectives.{name}", direction, _ENDS)
    return {name: direction != "min" for name, direction in objectives.items()}


def _aim(name: str, value: Any, maximize: bool = True) -> float:
    if not maximize:
        raise InputError("`target` is a value to hit, so it does not go with minimizing.")
    return check_number(name, value, -1e150, 1e150)


def _check_out_of(targets: Targets) -> None:
    if not isinstance(targets.out_of, str):
        check_integer("out_of", targets.out_of)
    name = targets.main
    if targets.responses[name] != {name: 1.0}:
        raise InputError(f"`out_of` needs a response that is one column, got {name!r}.")
    for value in (*targets.limits.get(name, {}).values(), targets.aims.get(name, 0)):
        if not 0 <= value <= 1:
            raise InputError(
                f"With `out_of`, {name!r} is a share, so its target and limits must lie from 0 to "
                f"1, got {show(value)}."
            )
