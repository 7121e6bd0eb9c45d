"""From bytes to text, in whichever encoding a spreadsheet program chose."""

import codecs
from collections.abc import Sequence
from pathlib import Path

from bts_red.tables.sheet import (
    TableError,
)

_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]


def decode(
    path: Path, content: bytes, names: Sequence[str], encoding: str | None, notes: list[str]
) -> str:
    start = content[:400]
    if encoding is None:
        if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif start.count(0) > len(start) / 5:
            encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise TableError(f"--encoding {encoding!r} is not a known encoding.") from error
    except UnicodeError as error:
        if encoding is None:
            _refuse_mixed_text(path, content)
        guess = None if encoding else _guess_code_page(content, names)
        if guess is None:
            raise TableError(
                f"{path} is not {encoding or 'readable'} text ({error}). "
                "Save it as UTF-8 CSV, or give --encoding."
            ) from error
        notes.append(
            f"{path} is not UTF-8; read it as {guess}. If names look wrong, give --encoding."
        )
        text = content.decode(guess)
    if "\0" in text:
        raise TableError(f"{path} is not a CSV, TSV or XLSX file: it holds binary data.")
    return text.lstrip("\ufeff")


def _refuse_mixed_text(path: Path, content: bytes) -> None:
    """Read as a code page, UTF-8 with a few stray bytes would garble every other accent."""
    text = content.decode("utf-8", "replace")
    stray = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 3 * stray:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise TableError(f"{path}, line {line}: a character is not UTF-8. Retype it.")


def _guess_code_page(content: bytes, names: Sequence[str]) -> str | None:
    """The Windows code page that spells the most `names`; among equals, the likeliest."""
    from charset_normalizer import from_bytes

    texts = {}
    for page in _CODE_PAGES:
        try:
            texts[page] = content.decode(page)[:100_000].casefold()
        except UnicodeError:
            continue
    spelled = {page: sum(name.casefold() in text for name in names) for page, text in texts.items()}
    pages = [page for page in texts if spelled[page] == max(spelled.values())]
    # Western text has single accented letters. Detection is poor on a few of those, and good on
    # other scripts, which give runs of high bytes.
    high = "".join("x" if byte > 127 else " " for byte in content[:100_000])
    if len(pages) > 1 and "xxx" in high:
        match = from_bytes(content[:100_000], cp_isolation=pages).best()
        if match is not None:
            return match.encoding
    return pages[0] if pages else None
