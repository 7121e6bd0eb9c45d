"""Numbers in a factor's column that may only be names, as when treatments are numbered."""

import re

import numpy as np
import pandas as pd

from bts_red._words import listed, show
from bts_red.tables.cells import words_of

# The last word of a header that names a thing, and not an amount.
_LABEL = re.compile(
    r"trt|tmt|treat|treatment|group|condition|arm|variety|cultivar|cv|genotype|geno|strain|clone"
    r"|line|entry|accession|species|variant|type|kind|class|category|method|recipe|formulation"
    r"|medium|catalyst|solvent|supplier|operator|machine|site|lot|id|code|label"
)
# A word that shows a header to name an amount.
_AMOUNT = re.compile(
    r"dose|conc|concentration|amount|rate|level|ph|temp|temperature|time|size|count|n|num|depth"
    r"|width|length|speed|percent|(day|hour|minute|week|layer|epoch|cycle|step)s?"
)
# Codes are handed out in sequence, so those in use fill at least about a third of their range.
_WIDEST_SPACING = 3
# A longer run of whole numbers with a few gaps is more likely a sample of an integer factor.
_MOST_CODES = 12


def code_warnings(column: pd.Series) -> list[str]:
    """A warning if a `column` that is read as amounts has the name or the numbers of codes."""
    if not pd.api.types.is_numeric_dtype(column):
        return []
    name, values = str(column.name), np.unique(column.to_numpy(float))
    # With one value, or two in a row, amounts and categories give the same conditions.
    if len(values) < 2 or (len(values) == 2 and values[1] - values[0] == 1):
        return []
    words, gaps = words_of(name), np.diff(values)
    named = bool(words) and _LABEL.fullmatch(words[-1])
    if not named and (
        any(map(_AMOUNT.fullmatch, [*words, "".join(words)])) or not _is_broken_sequence(values)
    ):
        return []
    whole = (values == values.round()).all()
    example = f", such as {show(values[gaps.argmax()] + 1)}," if whole and gaps.max() > 1 else ""
    risk = (
        f"values between them{example} may be suggested"
        if example or not whole
        else "neighbours are taken to be alike"
    )
    return [
        f"Warning: the numbers in {name!r} ({listed(list(map(show, values)), separator=', ')}) "
        f"look like codes, but were read as amounts, so {risk}. If they only name things, give "
        f"--categorical {name!r}."
    ]


def _is_broken_sequence(values: np.ndarray) -> bool:
    """Whether these rising numbers count up with a few left out, and are no series of doses."""
    gaps = np.diff(values)
    if len(values) > _MOST_CODES or values[0] < 0 or (values != values.round()).any():
        return False
    doubling = set(values) <= {0, 1, 2, 4, 8, 16}
    one_two_five = set(values) <= {0, 1, 2, 5, 10}
    dense = gaps.min() == 1 < gaps.max() and gaps.mean() <= _WIDEST_SPACING
    return bool(dense and not (doubling or one_two_five))
