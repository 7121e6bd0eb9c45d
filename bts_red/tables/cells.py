"""What one cell says: a number, a label, or nothing."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

_WORDS = ("na", "n/a", "n.a.", "#n/a", "nan", "nd", "n.d.", "n.d", "null", "failed", "missed")
MISSING = frozenset(("", "-", "--", "–", "—", *_WORDS))
# A spreadsheet runs text that starts with one of these, so CSV output guards it with a quote.
FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@])")
DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d)?"
    r"|(\d{1,2}[-./ ]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
    r"(?(4)|[-./ ]+\d+).*",
    re.IGNORECASE,
)
# What a spreadsheet shows for a formula that went wrong.
ERROR = re.compile(
    r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!|[A-ZÄÖÜ¡¿/]{2,}[!?]|NV)|Err:\d+"
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{group} '’][0-9]{{3}})+(\{mark}[0-9]*)?")
    for mark, group in ((".", ","), (",", "."))
}


class Percent(float):
    """A number that its workbook shows as a percentage, a hundred times what it stores."""


def is_number(cell: Any) -> bool:
    """Whether the cell is stored as a number, rather than spelled as one."""
    return isinstance(cell, Real) and not isinstance(cell, bool | np.bool_)


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return DATE.fullmatch(cell.strip()) is not None
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta)


def label(cell: Any) -> str:
    """The cell as text, without stray or invisible spaces; 2.0 reads as "2"."""
    if cell is None or (is_number(cell) and math.isnan(cell)):
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\u200b\u2060\ufeff]", "", text))
    return " ".join(text.split())


def fold(cell: Any) -> str:
    """The form in which two spellings of one name are equal."""
    return unicodedata.normalize("NFKC", label(cell)).casefold()


def words_of(name: str) -> list[str]:
    """The folded words of a name, which spaces, punctuation or capital letters set apart."""
    return re.findall(r"[^\W_]+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))


def find(name: Any, known: Iterable[Any]) -> list[int]:
    """Where `name` stands among `known`: its exact matches, or failing those its loose ones."""
    known = list(known)
    for form in (label, fold):
        wanted = form(name)
        if hits := [index for index, other in enumerate(known) if form(other) == wanted]:
            return hits
    return []


def parse_number(text: str, mark: str) -> float | None:
    """The number that `text` spells with this decimal `mark`, or None."""
    text = text if text.isascii() else text.replace("−", "-").translate(_FULL_WIDTH)
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^0-9+\-{mark}]", "", text)
    elif mark == "," and "." in text:
        return None
    text = text.replace(mark, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def looks_numeric(cell: Any) -> bool:
    return is_number(cell) or any(parse_number(label(cell), mark) is not None for mark in ".,")
