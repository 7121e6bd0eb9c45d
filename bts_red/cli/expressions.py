"""Limits and markers as they are typed on a command line."""

import re
from collections.abc import Sequence

import click

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_COMPARISON = re.compile(rf"(.+?)\s*(>=|<=|==|≥|≤|=|>|<)\s*({_NUMBER})")
# MARKER=VALUE, where either side may hold a <= or a >=.
MARKER_PAIR = re.compile(r"(.+?)=\s*((?:[<>]=)?[^=]+)")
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
