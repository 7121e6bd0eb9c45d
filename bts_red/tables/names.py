"""The names of columns, as headers spell them and as options list them."""

import re
import shlex
from collections.abc import Sequence

from bts_red.tables.cells import label

_LEVEL = re.compile(r"(\D*?)[ _=:]*((?:(?<![^\W_])-)?\d+(?:[.,]\d+)?) ?(\D*)")


def split_level(header: str) -> tuple[str, str, str]:
    """The text before a header's one number, the number, and the text after it.

    "pH 6" gives ("pH", "6", ""). A header with no number, or with several, gives three blanks.
    """
    found = _LEVEL.fullmatch(label(header))
    return (found[1].rstrip("-"), found[2], found[3]) if found else ("", "", "")


def as_option(names: Sequence[str]) -> str:
    """The `names` as one argument that can be pasted into a command line."""
    return shlex.quote(",".join(f'"{name}"' if "," in name else name for name in names))
