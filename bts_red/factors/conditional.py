"""Factors that apply only when others have certain values."""

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from bts_red._checks import InputError
from bts_red.factors.axis import Axis
from bts_red.factors.factor import Factor
from bts_red.factors.literals import spelled
from bts_red.tables.cells import label

Span = tuple[float, float]  # the numbers that are nearest to one value of a factor
Parents = Mapping[int, Mapping[int, Sequence[Span]]]  # each one's parents' values, parents first


def parse_parents(specs: Mapping[str, Mapping[str, Any]], factors: Sequence[Factor]) -> Parents:
    """Read each factor's `when`."""
    names, parents = list(specs), dict[int, dict[int, list[Span]]]()
    for child, name in enumerate(names):
        if (when := specs[name].get("when")) is None:
            continue
        if not (isinstance(when, Mapping) and when):
            raise InputError(f"`{name}.when` must map factors to their values, got {when!r}.")
        for parent in (parent for parent in when if parent not in names):
            raise InputError(f"`{name}.when` names {parent!r}, which is not one of {names}.")
        parents[child] = {
            (j := names.index(parent)): _spans(name, factors[j], given)
            for parent, given in when.items()
        }
    try:
        return {j: parents[j] for j in TopologicalSorter(parents).static_order() if j in parents}
    except CycleError as error:
        cycle = " and ".join(dict.fromkeys(repr(names[j]) for j in error.args[1]))
        raise InputError(
            f"`when` has a cycle, in which none of {cycle} could ever apply."
        ) from error


def _spans(name: str, parent: Factor, given: Any) -> list[Span]:
    several = isinstance(given, list | tuple)
    if several and spelled(given) in parent.literals:
        # A tuple that is a category means itself, unless each of its parts is one too.
        known = set(map(label, parent.values or ()))
        several = bool(given) and all(label(spelled(part)) in known for part in given)
    values = [parent.check(value) for value in (given if several else [given])]
    listed = parent.axis.size < float("inf")
    if not (values and listed and all(parent.value(parent.number(v)) == v for v in values)):
        raise InputError(
            f"`{name}.when` must list values that {parent.name!r} can take, which needs "
            f"categories, levels or steps; got {given!r}."
        )
    return [_around(parent.axis, parent.number(value)) for value in values]


def _around(axis: Axis, number: float) -> Span:
    """A run that missed its step or level still counts as that one."""
    below = above = axis.step or 1.0
    if axis.levels is not None and len(axis.levels) > 1:
        place = int(np.abs(np.subtract(axis.levels, number)).argmin())
        gaps = np.diff(axis.levels)
        below, above = gaps[max(place - 1, 0)], gaps[min(place, len(gaps) - 1)]
        below = min(below, number) if axis.log and number else below
    return float(number - below / 2), float(number + above / 2)


def can_meet(factors: Iterable[int], parents: Parents) -> bool:
    """Whether some run has all these factors."""
    needed, waiting = dict[int, set[Span]](), list(factors)
    for child in waiting:
        for j, spans in parents.get(child, {}).items():
            waiting += [j] * (j not in waiting)
            needed[j] = needed.get(j, set(spans)) & set(spans)
    return all(needed.values())
