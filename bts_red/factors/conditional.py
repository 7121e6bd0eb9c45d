"""Factors that apply only when others have certain values."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from bts_red._checks import InputError
from bts_red.factors.factor import Factor

Parents = Mapping[int, Mapping[int, Sequence[Any]]]  # each one's parents' values, parents first


def parse_parents(specs: Mapping[str, Mapping[str, Any]], factors: Sequence[Factor]) -> Parents:
    """Read each factor's `when`."""
    names, parents = list(specs), dict[int, dict[int, list[Any]]]()
    for child, name in enumerate(names):
        if (when := specs[name].get("when")) is None:
            continue
        if not (isinstance(when, Mapping) and when):
            raise InputError(f"`{name}.when` must map factors to their values, got {when!r}.")
        for parent in (parent for parent in when if parent not in names):
            raise InputError(f"`{name}.when` names {parent!r}, which is not one of {names}.")
        parents[child] = {
            (j := names.index(parent)): _values(name, factors[j], given)
            for parent, given in when.items()
        }
    try:
        return {j: parents[j] for j in TopologicalSorter(parents).static_order() if j in parents}
    except CycleError as error:
        cycle = " and ".join(dict.fromkeys(repr(names[j]) for j in error.args[1]))
        raise InputError(
            f"`when` has a cycle, in which none of {cycle} could ever apply."
        ) from error


def _values(name: str, parent: Factor, given: Any) -> list[Any]:
    values = [
        parent.check(value) for value in (given if isinstance(given, list | tuple) else [given])
    ]
    listed = parent.axis.size < float("inf")
    if not (values and listed and all(parent.value(parent.number(v)) == v for v in values)):
        raise InputError(
            f"`{name}.when` must list values that {parent.name!r} can take, which needs "
            f"categories, levels or steps; got {given!r}."
        )
    return values
