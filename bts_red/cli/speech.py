"""Messages in the words of the command line, and where they go."""

import logging
import re
from collections.abc import Iterable

import click

_OF_TOML = ("init", "amend")  # their settings are keys, which have the library's names


def spelled(text: str, command: click.Command | None) -> str:
    """With flags and commands in place of the library's arguments and methods."""
    parameters = () if command is None or command.name in _OF_TOML else command.params
    flags = {
        p.name: max(p.opts, key=len) if isinstance(p, click.Option) else p.human_readable_name
        for p in parameters
    }
    flags["amend"] = "`bts-red amend`"
    text = re.sub(r"`\w+` \((--(?:[^()]|\([^()]*\))*)\)", r"\1", text)
    return re.sub(r"`(\w+)(\.[^`]*)?`", lambda found: _flag(found, flags), text)


def say(lines: Iterable[str]) -> None:
    context = click.get_current_context(silent=True)
    for line in lines:
        click.echo(spelled(line, context.command if context else None), err=True)


class Saying(logging.Handler):
    """Passes on what the library logs."""

    def emit(self, record: logging.LogRecord) -> None:
        say([record.getMessage()])


def _flag(found: re.Match[str], flags: dict[str, str]) -> str:
    if found[1] not in flags:
        return found[0]
    return flags[found[1]] + (found[2] or "").replace(".", " ", 1)
