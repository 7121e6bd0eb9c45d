"""Categories that are None or a tuple.

In a condition, None means that a factor has no value, and a cell of a sheet cannot hold a tuple.
So such a category goes by its Python literal, "None" or "(64, 64)", in conditions, files and
sentences. It becomes itself again in frames, and in the call of the user's function.
"""

import ast
import math
from typing import Any

import numpy as np

from bts_red.tables.cells import is_number, label

NONE = "None"
_MAX_LENGTH = 1000  # of a text that is tried as a literal


def is_literal(value: Any) -> bool:
    """Whether a category goes by its literal. JSON and TOML hold a tuple as a list."""
    return value is None or isinstance(value, list | tuple)


def is_category(value: Any) -> bool:
    """Whether it is a name, a finite number or None, or a tuple of such values."""
    if isinstance(value, list | tuple):
        return all(map(is_category, value))
    if is_number(value):
        return math.isfinite(value)
    return value is None or isinstance(value, str | bool)


def as_tuples(value: Any) -> Any:
    """`value` with tuples for lists, and with Python's own types for NumPy's."""
    if isinstance(value, list | tuple):
        return tuple(map(as_tuples, value))
    return value.item() if isinstance(value, np.generic) else value


def spelled(value: Any) -> Any:
    """The text of None or of a tuple. Any other value stays as it is."""
    return label(repr(as_tuples(value))) if is_literal(value) else value


def parse_tuple(text: str) -> tuple[Any, ...] | None:
    """The tuple that `text` spells, however it is spaced or bracketed, or None."""
    try:
        value = ast.literal_eval(text) if len(text) <= _MAX_LENGTH else None
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return None
    return as_tuples(value) if isinstance(value, list | tuple) else None
