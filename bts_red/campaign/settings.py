"""What a campaign is set up with, checked, and in the plain form in which it is stored."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bts_red._checks import InputError
from bts_red._names import MAX_COVARIATES
from bts_red._words import show
from bts_red.factors.factor import Factor, check_name
from bts_red.factors.inference import infer_factor, with_zero_level
from bts_red.factors.literals import NONE, spelled
from bts_red.study.design import Design
from bts_red.study.options import Options
from bts_red.tables.cells import find, fold, label
from bts_red.tables.layout import free_name
from bts_red.tables.markers import check_read_as
from bts_red.tables.table import Table

# What a campaign has besides its factors and the options of the method, and the default of each.
DEFAULTS: dict[str, Any] = {
    "candidates": None,
    "constraints": [],
    "response": None,
    "maximize": True,
    "objectives": None,
    "limits": {},
    "controls": [],
    "block": None,
    "block_size": None,
    "plate": None,
    "covariates": [],
    "out_of": None,
    "target": None,
    "read_as": {},
}


def make_settings(given: Mapping[str, Any], columns: Sequence[str] = ()) -> dict[str, Any]:
    """From a campaign's arguments. The response `columns` that it has stored keep their places."""
    factors, candidates = given.get("factors"), given.get("candidates")
    if not isinstance(factors or {}, Mapping) or (not factors and candidates is None):
        raise InputError(f"`factors` must map names to their settings, got {factors!r}.")
    specs, rows = plain(factors or {}), None
    if candidates is not None:
        specs, rows = _read_candidates(candidates, specs)
    settings = {key: plain(given.get(key, default)) for key, default in DEFAULTS.items()}
    if isinstance(settings["constraints"], str):
        settings["constraints"] = [settings["constraints"]]
    if not isinstance(settings["constraints"], list):
        raise InputError(f"`constraints` must be a list, got {settings['constraints']!r}.")
    settings["covariates"] = _names(settings["covariates"])
    settings["block"] = _block_names(settings["block"])
    check_read_as(settings["read_as"])
    options = {
        key: plain(value) for key, value in given.items() if key not in ("factors", *DEFAULTS)
    }
    settings |= {"factors": specs, "candidates": rows, "options": Options.parse(options).flat()}
    design = Design.parse(settings)
    design.options.check_families(design.targets.responses)
    if settings["response"] is not None:
        settings["response"] = dict(design.targets.responses[design.targets.main])
    for name in design.targets.limits:
        if name in specs:
            raise InputError(
                f"`limits` names {name!r}, which is a factor and no response. Give it a range or "
                "use `constraints`."
            )
    settings["columns"] = list(dict.fromkeys([*columns, *design.targets.columns]))
    names = [*specs, *settings["columns"]]
    for name in design.companions:
        if find(name, names):
            raise InputError(
                f"{name!r} is a factor or a response, so it cannot also be in "
                f"`{'covariates' if name in design.covariates else 'out_of'}`."
            )
    names += design.companions
    if design.block_size is not None and settings["block"] is None:
        settings["block"] = free_name("block" if design.plate is None else "plate", names)
    names += design.with_blocks(settings["block"]).seat_columns
    for name in names:
        check_name("The name of a factor, response or block", name)
    if len(set(map(label, names))) < len(names):
        raise InputError(f"Factors, responses and blocks must have distinct names, got {names}.")
    for factor in design.space.factors:
        for value in factor.values or ():
            check_name(f"A level of {factor.name!r}", str(value))
    return settings


def upgraded(settings: Mapping[str, Any], version: int) -> dict[str, Any]:
    """The settings of an older format as today's. Format 1 took every value as it stood."""
    if version > 2:
        return DEFAULTS | dict(settings)
    if version == 1:
        options = {**settings["options"], "robust": False}
        settings = {
            **settings,
            "options": options,
            "columns": list(settings["response"]),
        }
    return {**DEFAULTS, **settings, "options": Options.parse(settings["options"]).flat()}


def warn_of_controls(design: Design) -> None:
    """Warn of each control that has its own value of a factor that is set once for each round."""
    for control in design.controls:
        for name in (name for name in design.options.per_round if name in control.values):
            logging.getLogger("bts_red").warning(
                f"A control has {name} = {show(control.values[name])}, and keeps that in every "
                f"round, although `per_round` gives all other runs of a round one {name}. For it "
                f"to follow the round, leave {name} out of the control."
            )


def _names(given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else given or []
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise InputError(f"`covariates` must list names of columns, got {given!r}.")
    if len(names) > MAX_COVARIATES:
        raise InputError(
            f"`covariates` has {len(names)} names, past the limit of {MAX_COVARIATES}."
        )
    return list(names)


def _block_names(given: Any) -> str | list[str] | None:
    """One name is stored as text, however it was given."""
    if given is None or isinstance(given, str):
        return given
    if not (isinstance(given, list) and all(isinstance(name, str) for name in given)):
        raise InputError(f"`block` must be the name of a column, or a list of them, got {given!r}.")
    if len(set(map(fold, given))) < len(given):
        raise InputError(f"`block` names a column twice: {given!r}.")
    return given if len(given) > 1 else next(iter(given), None)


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
            if not (spec := specs.get(name)):
                spec = _inferred(table, name)
            factors[name] = spec
            values = (factor := Factor.parse(name, spec)).read(table)
            if factor.has_none and not factor.conditional:
                values = [NONE if value is None else value for value in values]
            table.require(name, np.array([v is None for v in values]) & ("when" not in spec))
            columns.append(values)
    return factors, list(dict.fromkeys(zip(*columns)))


def _inferred(table: Table, name: str) -> dict[str, Any]:
    """The settings of a factor that has only its column of candidates to describe it."""
    cells = table.cells(name)
    if any(isinstance(cell, list | tuple) for cell in cells):
        table.require(name, np.array([not label(cell) for cell in cells]))
        distinct = {label(spelled(cell)): plain(cell) for cell in cells}
        return {"categories": [distinct[text] for text in sorted(distinct)]}
    column = pd.Series(table.factor(name))
    return with_zero_level(infer_factor(column), column)


def plain(value: Any) -> Any:
    """`value` in JSON's types."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray | pd.Series):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
