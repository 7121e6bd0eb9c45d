"""Warnings for options that are given more than once, where only the last value counts."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress

import click

from bts_red.cli.expressions import MARKER_PAIR, parse_limits

# These take NAME=VALUE, and use every value that is given for a name.
_ACCUMULATING = ("where",)


def repeat_warnings(command: click.Command, arguments: Sequence[str]) -> Iterator[str]:
    """A warning for each setting to which the `arguments` give several different values.

    A new option needs no entry here: one that takes a single value is checked as a whole, and
    one with a "=" in its metavar is checked for each name.

    Args:
        command: The command, or the group, whose options are checked.
        arguments: What follows its name on the command line.
    """
    for option, values in _given_values(command, arguments):
        settings = defaultdict(list)
        for text in values:
            settings[_setting(option, text)].append(text)
        for texts in settings.values():
            if len({re.sub(r"\s", "", text) for text in texts}) > 1:
                yield overridden(max(option.opts, key=len), texts)


def overridden(flag: str, values: Sequence[str]) -> str:
    """The warning that, of these `values` of the option `flag`, only the last counts."""
    return (
        f"Warning: {flag} was given more than once, as {' and '.join(map(repr, values))}. "
        f"Only the last, {values[-1]!r}, counts."
    )


def _given_values(
    command: click.Command, arguments: Sequence[str]
) -> list[tuple[click.Option, Sequence[str]]]:
    """Click keeps only an option's last value, so parse again with options that keep them all."""
    options = [option for option in command.params if isinstance(option, click.Option)]
    # With is_flag=False, click would make the value optional and take "-1" for an option.
    copies: list[click.Parameter] = [
        click.Option(
            [*option.opts, str(option.name)], is_flag=option.is_flag or None, multiple=True
        )
        for option in options
    ]
    context = click.Command(command.name, params=copies).make_context(
        command.name,
        list(arguments),
        resilient_parsing=True,  # The real command reports what is wrong.
        allow_interspersed_args=command.allow_interspersed_args,
    )
    return [(o, context.params.get(str(o.name)) or ()) for o in options if not o.is_flag]


def _setting(option: click.Option, text: str) -> Hashable:
    """What one use of an option sets. A later use with an equal result replaces it."""
    if not option.multiple:
        return None
    if option.name == "limits":
        with suppress(click.BadParameter):
            ((name, limit),) = parse_limits([text]).items()
            return name.casefold(), *limit
    if "=" not in (option.metavar or "") or option.name in _ACCUMULATING:
        return text
    marker = MARKER_PAIR.fullmatch(text) if option.name == "read_as" else None
    return (marker[1] if marker else text.rpartition("=")[0]).strip().casefold()
