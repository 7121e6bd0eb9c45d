"""A campaign's settings from a TOML file, however an editor may have saved it."""

import re
import tomllib
from pathlib import Path
from typing import Any

import click

from bts_red.cli import shared

_MAX_BYTES = 2**20


def read_settings(path: Path) -> dict[str, Any]:
    from bts_red.tables.decoding import decode
    from bts_red.tables.reading import read_table

    with path.open("rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES:
        raise click.ClickException(f"{path} is past the limit of 1 MB for a settings file.")
    notes: list[str] = []
    text = re.sub(r"\r\n?", "\n", decode(path, content, (), None, notes))
    text = re.sub("[\u200b\ufeff\x1a]", "", re.sub("[\xa0\u2007\u202f\u3000]", " ", text))
    shared.say(note.replace("give --encoding", "save it as UTF-8") for note in notes)
    try:
        given = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ' Use straight quotes, as in "area".' if re.search("[“”„‘’]", text) else ""
        raise click.ClickException(f"{path} is not valid UTF-8 TOML: {error}.{hint}") from error
    for key in sorted({"path", "device", "self"} & set(given)):
        raise click.ClickException(f"{path}: `{key}` is not a setting of a campaign.")
    if given.get("candidates", False) is not False:
        given["candidates"] = read_table(path.parent / str(given["candidates"]), [])
        shared.say(given["candidates"].notes)
    return given
