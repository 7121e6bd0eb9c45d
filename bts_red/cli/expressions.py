"""Limits, objectives and constraints as they are typed on a command line."""

import re
from collections.abc import Sequence
from typing import Any

import click

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_COMPARISON = re.compile(rf"(.+?)\s*(>=|<=|==|≥|≤|=|>|<)\s*({_NUMBER})")
_KINDS = {">": "min", "≥": "min", "<": "max", "≤": "max", "=": "equals"}


def parse_limits(given: Sequence[str]) -> dict[str, dict[str, float]]:
    limits: dict[str, dict[str, float]] = {}
    for text in given:
        match = _COMPARISON.fullmatch(text.strip())
        kind = match and _KINDS[match[2][0]]
        spread = match and re.fullmatch(r"sd\((.+)\)", match[1])
        if not match or kind == "equals" or (spread and kind != "max"):
            raise click.BadParameter(
                f"{text!r} is not NAME>=X, NAME<=X or sd(NAME)<=X.", param_hint="--limit"
            )
        name, key = (spread[1].strip(), "max_sd") if spread else (match[1], str(kind))
        limits.setdefault(name, {})[key] = float(match[3])
    return limits


def parse_constraint(text: str, factors: Sequence[str]) -> dict[str, Any]:
    """`a + 2*b <= 10`, or `at most 2 of a, b, c`. Names are looked up, as they may hold signs."""
    spelled = {name.casefold(): name for name in factors}
    problem = click.BadParameter(
        f"{text!r} is not like 'a + 2*b <= 10' or 'at most 2 of a,b,c', on the factors "
        f"{list(factors)}.",
        param_hint="--constraint",
    )
    if few := re.fullmatch(r"at most (\d+) of (.+)", text.strip(), re.I):
        names = [spelled.get(name.strip().casefold()) for name in few[2].split(",")]
        if None in names:
            raise problem
        return {"at_most": int(few[1]), "of": names}
    if not (match := _COMPARISON.fullmatch(text.strip())):
        raise problem
    options = "|".join(map(re.escape, sorted(factors, key=len, reverse=True)))
    term = re.compile(rf"\s*([-+])\s*(?:({_NUMBER})\s*\*?\s*)??({options})(?=\s*([-+]|$))", re.I)
    left, weights = match[1] if match[1][0] in "+-" else f"+{match[1]}", dict[str, float]()
    while left:
        if not (found := term.match(left)):
            raise problem
        name, left = spelled[found[3].casefold()], left[found.end() :]
        weights[name] = weights.get(name, 0) + float(f"{found[1]}1") * float(found[2] or 1)
    return {"weights": weights, _KINDS[match[2][0]]: float(match[3])}
