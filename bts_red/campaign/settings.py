"""What a campaign is set up with, checked, and in the plain form in which it is stored."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bts_red._checks import InputError, check_number, check_option
from bts_red.factors.factor import Factor, check_name
from bts_red.factors.inference import infer_factor
from bts_red.study.options import Options
from bts_red.tables.cells import label
from bts_red.tables.table import Table


def make_settings(
    factors: Mapping[str, Mapping[str, Any]] | None,
    candidates: pd.DataFrame | Table | None,
    response: str | Mapping[str, float],
    maximize: bool,
    constraints: Sequence[Mapping[str, Any]],
    options: Mapping[str, Any],
) -> dict[str, Any]:
    check_option("maximize", maximize, (True, False))
    if not isinstance(factors or {}, Mapping) or (not factors and candidates is None):
        raise InputError(f"`factors` must map names to their settings, got {factors!r}.")
    if not isinstance(constraints, list | tuple):
        raise InputError(f"`constraints` must be a list, got {constraints!r}.")
    specs, rows = _plain(factors or {}), None
    if candidates is not None:
        specs, rows = _read_candidates(candidates, specs)
    weights = {response: 1.0} if isinstance(response, str) else response
    if not isinstance(weights, Mapping) or not weights:
        raise InputError(f"`response` must be a name, or names with weights, got {response!r}.")
    names = [*specs, *weights]
    for name in names:
        check_name("The name of a factor or response", name)
    if len(set(map(label, names))) < len(names):
        raise InputError(f"Factors and responses must have distinct names, got {names}.")
    for name, spec in specs.items():
        for value in Factor.parse(name, spec).values or ():
            check_name(f"A level of {name!r}", str(value))
    return {
        "factors": specs,
        "candidates": rows,
        "constraints": _plain(constraints),
        "response": {k: check_number(f"response.{k}", w, -np.inf) for k, w in weights.items()},
        "maximize": maximize,
        "options": Options.parse(options).flat(),
    }


def _read_candidates(
    candidates: pd.DataFrame | Table, specs: dict[str, Any]
) -> tuple[dict[str, Any], list[Any]]:
    """Every column is a factor, inferred unless `specs` describes it."""
    table = (
        candidates if isinstance(candidates, Table) else Table.of_frame(candidates, "candidates")
    )
    if len(table) == 0:
        raise InputError("`candidates` must have at least one row, got none.")
    given = {table.position(name): name for name in specs}
    factors, columns = {}, []
    for position, header in enumerate(table.header):
        if header:
            name = given.get(position, header)
            factors[name] = specs.get(name) or infer_factor(pd.Series(table.factor(name)))
            columns.append(Factor.parse(name, factors[name]).read(table))
            table.require(name, np.array([value is None for value in columns[-1]]))
    return factors, list(dict.fromkeys(zip(*columns)))


def _plain(value: Any) -> Any:
    """`value` in JSON's types."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray | pd.Series):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
