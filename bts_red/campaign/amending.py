"""Changes in mid-course: to the settings, and to which results count."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from bts_red._checks import InputError
from bts_red._words import show
from bts_red.campaign.journal import State
from bts_red.campaign.records import flaws_of, outcome_of
from bts_red.campaign.settings import DEFAULTS, make_settings, plain
from bts_red.factors.factor import KINDS, Factor
from bts_red.factors.literals import NONE, spelled
from bts_red.study.design import Design
from bts_red.tables.cells import find, label
from bts_red.tables.wells import parse_well

_MAY_BE_NONE = (
    "n_min",
    "n_max",
    "num_rounds",
    "max_conditions",
    "block",
    "block_size",
    "candidates",
    "plate",
    "covariates",
    "out_of",
    "target",
    "cost",
)


def amended(state: State, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The settings with `changes`. TOML has no null, so False also takes a setting away."""
    old, space = state.settings, state.design.space
    changes = {k: None if v is False and k in _MAY_BE_NONE else v for k, v in changes.items()}
    given = {key: old[key] for key in DEFAULTS} | old["options"]
    if old["candidates"] is not None:
        given["candidates"] = pd.DataFrame(old["candidates"], columns=space.names, dtype=object)
    if "effective_noise" in changes and old["options"]["n_min"] == (
        1 if old["options"]["effective_noise"] == "auto" else 2
    ):
        given["n_min"] = None  # it was the default of the old rule
    if "objectives" in changes:
        given |= {"response": None, "maximize": True, "target": None}
    if "response" in changes:
        given["objectives"] = None
        given["maximize"] = state.design.targets.objectives.get(
            str(changes["response"]), old["maximize"]
        )
        if str(changes["response"]) != state.design.targets.main:
            given["target"] = state.design.targets.aims.get(str(changes["response"]))
    if changes.get("target") is not None:
        given["maximize"] = True
    given |= changes
    given["read_as"] = (old["read_as"] or {}) | _mapping("read_as", changes.get("read_as", {}))
    given["read_as"] = {
        k: v for k, v in given["read_as"].items() if v is not None and v is not False
    }
    given["factors"] = _factors(state, changes.get("factors", {}))
    if isinstance(changes.get("family"), Mapping):  # it changes response by response
        design = state.design
        families = {name: design.options.family_of(name) for name in design.targets.responses}
        kept = {name: family for name, family in families.items() if family != "auto"}
        given["family"] = _merged("family", kept, changes["family"])
    given["limits"] = _merged("limits", old["limits"] or {}, changes.get("limits", {}))
    settings = make_settings(given, state.columns)
    # Stored rows list their values by place, so the factors that they know stay first.
    names = list(dict.fromkeys([*given["factors"], *settings["factors"]]))
    if settings["candidates"] is not None:
        order = [list(settings["factors"]).index(name) for name in names]
        settings["candidates"] = [[row[j] for j in order] for row in settings["candidates"]]
    settings["factors"] = {name: settings["factors"][name] for name in names}
    _check_against_records(state, Design.parse(settings), settings["columns"])
    return {"first_columns": len(state.columns)} | old | settings


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """For each setting that changed, what it was and what it is."""

    def flat(settings: Mapping[str, Any]) -> dict[str, Any]:
        rows = settings["candidates"]
        return {
            **{key: settings[key] for key in DEFAULTS if key != "limits"},
            "candidates": rows and [list(row) for row in rows],
            **settings["options"],
            **{
                f"{key}.{name}": v
                for key in ("factors", "limits")
                for name, v in (settings[key] or {}).items()
            },
        }

    before, after = flat(old), flat(new)
    keys = [key for key in before | after if before.get(key) != after.get(key)]
    return {key: [before.get(key), after.get(key)] for key in keys}


def exclude(state: State, ids: Iterable[str] | str, reason: str | None, undo: bool) -> int:
    """Leave results out, or take them back. It returns how many changed."""
    if not undo and not (isinstance(reason, str) and label(reason) and reason.isprintable()):
        raise InputError(
            f"`reason` must say on one line why the results are left out, got {reason!r}."
        )
    current, changed = state.current, {}
    logged = (details.get("were", {}) for _, _, details in state.transaction.changes())
    before = {name: status for were in logged for name, status in were.items()}
    for given in ids if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]:
        name = label(given).upper()
        record = current.get(name) or current.get(f"{name}-{state.settings.get('tag')}")
        if record is None or not (record.counts or record.status == "excluded"):
            raise InputError(f"`ids` has {given!r}, for which this campaign has no result.")
        if undo and record.status == "excluded":
            status = outcome_of(
                record.response,
                state.design.targets,
                state.columns,
                before.get(record.id, "failed"),
            )
            changed[record.id] = record._replace(status=status, reason=None)
        elif not undo and (record.status, record.reason) != ("excluded", reason):
            changed[record.id] = record._replace(status="excluded", reason=reason)
    state.transaction.save(changed.values())
    if changed:
        were = {name: current[name].status for name in changed if current[name].counts}
        details = {"ids": list(changed), "reason": reason, "were": were}
        state.transaction.add_change("include" if undo else "exclude", details)
    return len(changed)


def _mapping(name: str, changes: Any) -> dict[str, Any]:
    if not isinstance(changes, Mapping):
        raise InputError(f"`{name}` must map names to their settings, got {changes!r}.")
    return dict(plain(changes))


def _merged(name: str, old: Mapping[str, Any], changes: Any) -> dict[str, Any]:
    """Named entries change key by key."""
    merged = dict(old)
    for key, change in _mapping(name, changes).items():
        if isinstance(change, Mapping):
            both = {**old.get(key, {}), **change}
            change = {
                k: v for k, v in both.items() if v is not None and (v is not False or k == "past")
            }
        merged[key] = change
    return {key: value for key, value in merged.items() if value not in (None, False, {})}


def _factors(state: State, changes: Any) -> dict[str, Any]:
    old = state.settings["factors"]
    changes = _with_literals(state, _mapping("factors", changes))
    specs = _merged("factors", old, changes)
    if gone := [name for name in old if name not in specs]:
        raise InputError(
            f"The factor {gone[0]!r} cannot be removed, since results depend on it. Hold it at one "
            "value instead."
        )
    for j, name in enumerate(old):
        if not isinstance(changes.get(name), Mapping):
            continue
        if kind := next((k for k in KINDS if k in changes[name] and k not in old[name]), None):
            specs[name] = {key: value for key, value in specs[name].items() if key in KINDS[kind]}
        first = "when" in old[name] and "past" not in old[name]
        if state.records and not first and specs[name].get("past") != old[name].get("past"):
            raise InputError(f"`{name}.past` cannot change: it is the value that stored runs had.")
        if isinstance(offered := specs[name].get("categories"), list):
            used = {
                label(c[j]): c[j]
                for r in state.records
                for c in (r.condition, r.proposed)
                if c and c[j] is not None
            }
            kept, factor = {label(spelled(v)) for v in offered}, state.design.space.factors[j]
            used = {key: plain(factor.as_given(v)) for key, v in used.items() if key not in kept}
            specs[name] = {k: v for k, v in specs[name].items() if k != "retired"}
            specs[name] |= {"retired": list(used.values())} if used else {}
    return specs


def _with_literals(state: State, changes: dict[str, Any]) -> dict[str, Any]:
    """The `changes` to factors, with what None and the text of a tuple mean in them settled.

    Text that spells a known category is that category, since TOML has no None. And a `past` of
    None is that category where there is one, so it does not take the key away.
    """
    known = {factor.name: factor for factor in state.design.space.factors}
    for name, change in changes.items():
        for kind in {"categories", "levels"} & set(change if isinstance(change, dict) else ()):
            if not isinstance(values := change[kind], list):
                continue
            if name in known:
                change[kind] = [
                    plain(known[name].as_given(v)) if isinstance(v, str) else v for v in values
                ]
            elif None in values and change.get("past", False) is None:
                change["past"] = NONE
    return changes


def _check_against_records(state: State, design: Design, columns: list[str]) -> None:
    old, records = state.design.space.factors, state.records
    for j, factor in enumerate(design.space.factors if records else ()):
        if j < len(old) and factor != old[j]:
            for value in {c[j] for r in records for c in (r.condition, r.proposed) if c} - {None}:
                _check_value(factor, value)
    added = [None if f.conditional else f.past for f in design.space.factors[len(old) :]]
    for condition in {(*record.condition, *added) for record in records}:
        for name in design.space.lacking(design.space.settled(condition)):
            new = "new " * (name not in state.design.space.names)
            raise InputError(
                f"The {new}factor {name!r} needs `past`, the value that earlier runs had."
            )
    _check_details(state, design, columns)
    _check_blocks(state, design)
    done = [record for record in records if record.status == "done"]
    for name in design.targets.objectives:
        places = [columns.index(column) for column in design.targets.responses[name]]
        if any(
            r.response and all(j < len(r.response) and r.response[j] is not None for j in places)
            for r in done
        ):
            return
    if done:
        raise InputError(
            f"No stored result has {' or '.join(map(repr, design.targets.objectives))}, so all of "
            "them would stop counting. Add a response under `limits` or `objectives`, or start a "
            "new campaign."
        )


def _check_details(state: State, design: Design, columns: list[str]) -> None:
    sizes = {each.targets.out_of for each in (state.design, design)}
    if (
        len(sizes) == 2
        and all(isinstance(n, int) for n in sizes)
        and any(r.has_values for r in state.records)
    ):
        raise InputError(
            "`out_of` cannot become another number: stored counts would be read as shares of it. "
            "If the first was a slip, take it away, and then give the right one."
        )
    for record in state.current.values():
        for name, cause in flaws_of(record, design, columns, covariates=False):
            raise InputError(f"`out_of` does not fit the stored {record.id}, in {name!r}: {cause}")
        well, was, plate = (record.extra or {}).get("well"), state.design.plate, design.plate
        if (
            plate
            and (place := parse_well(well))
            and (was not in (None, plate) or not plate.holds(place))
        ):
            raise InputError(
                f"`plate` cannot become {plate}: stored runs lie on plates of another shape, as "
                f"{record.id} does in {well}. Start a new campaign, and tell it their results."
            )


def _check_blocks(state: State, design: Design) -> None:
    """A stored run holds its first block apart from the others, so that one must stay first."""
    old = state.design
    moved = find(old.block, design.crossed) or find(design.block, old.crossed)
    if moved and any(record.block for record in state.records):
        raise InputError(
            f"`block` must keep {old.block!r} first, since stored runs have it as their block "
            "within a round. List further blocks after it."
        )


def _check_value(factor: Factor, value: Any) -> None:
    if factor.is_numeric:
        readable = not isinstance(value, str | bool) and (
            value > 0 or not factor.axis.log or value in factor.placed
        )
    else:
        readable = label(value) in map(label, factor.values or ())
    if not readable:
        raise InputError(
            f"Stored runs have {factor.name} = {show(value)}, which the new settings of that "
            "factor could not place. Keep that value among its levels, and keep a scale that holds "
            "it."
        )
