"""A check that the columns which are pooled as replicates look like replicates."""

import re
from collections.abc import Sequence

import numpy as np

from bts_red.tables.cells import fold
from bts_red.tables.names import as_option, split_level

# True replicates get a false warning once in a thousand tables.
_SIGNIFICANCE = 0.001
# Headers such as pH6, pH7 and pH8 are evidence of their own, so the usual level is enough.
_SIGNIFICANCE_OF_LEVELS = 0.05
# What stands before the number of a replicate, or of the block that it was in.
_REPLICATE = re.compile(
    r"r|rep|repl|replicate|repeat|run|trial|sample|plant|pot|plot|plate|block|well|seed|fold"
    r"|y|value|result|reading|measurement"
)


def pooling_warnings(names: Sequence[str], values: np.ndarray) -> list[str]:
    """A warning if columns differ more than replicates would.

    Args:
        names: The headers of the columns.
        values: A row for each condition and a column for each name, with NaN where none is known.
    """
    filled = ~np.isnan(values).all(0)
    names, values = [name for name, kept in zip(names, filled) if kept], values[:, filled]
    if len(names) < 2:
        return []
    centres = np.nanmedian(values, 0)
    if not (_lie_apart(values, centres) or _differ_by_column(values, _name_levels(names))):
        return []
    first, second = names[centres.argmax()], names[centres.argmin()]
    return [
        f"Warning: {first!r} and {second!r} do not look like replicates, yet were pooled as such. "
        "They look like levels of a factor: if so, stack the columns, with `melt` "
        f"(--stack {as_option(names)}). If they are different measurements, give one as "
        "--response and the other a --limit, or give each as an --objective."
    ]


def _lie_apart(values: np.ndarray, centres: np.ndarray) -> bool:
    """Whether one column is always far above another, as a height is above a mass."""
    low, high = values[:, centres.argmin()], values[:, centres.argmax()]
    low, high = (column[~np.isnan(low + high)] for column in (low, high))
    if len(low) < 3 or np.mean(high > low) < 0.95:
        return False
    scaled = centres.max() > 4 * centres.min() > 0
    return bool(scaled or high.min() - low.max() > min(np.ptp(low), np.ptp(high)))


def _differ_by_column(values: np.ndarray, named_as_levels: bool) -> bool:
    """The F test for columns in a two-way analysis of variance, with the rows as blocks.

    Positive values are also tested as logarithms, since a factor may multiply the results.
    """
    from scipy.special import fdtrc

    values = values[~np.isnan(values).any(1)]
    rows, columns = values.shape
    if rows < 2:
        return False
    for scaled in [values, np.log(values)] if (values > 0).all() else [values]:
        centred = scaled - scaled.mean(1, keepdims=True)
        effects, freedom = centred.mean(0), (rows - 1) * (columns - 1)
        between = rows * effects.var(ddof=1)
        within = ((centred - effects) ** 2).sum() / freedom
        # Columns that differ by a constant leave no residual, which is how rounded or made-up
        # replicates look. Only the headers can tell those from levels.
        if within <= 1e-20 * between or between == 0:
            if named_as_levels and between > 0:
                return True
            continue
        # If each row has a best level of its own, the columns' means can be equal. The cells of a
        # row then differ more than the rows do.
        if named_as_levels and within > columns * scaled.mean(1).var(ddof=1):
            return True
        chance = fdtrc(columns - 1, freedom, between / within)
        # Many rows make a slight shift significant, so its variance must also exceed the noise's.
        large = (between - within) / rows > within
        if (
            chance < _SIGNIFICANCE_OF_LEVELS
            if named_as_levels
            else chance < _SIGNIFICANCE and large
        ):
            return True
    return False


def _name_levels(names: Sequence[str]) -> bool:
    """Whether the headers differ in a number that does not just count the replicates."""
    stems, numbers, units = zip(*map(split_level, names))
    if not all(numbers) or len({fold(stem) for stem in stems}) > 1:
        return False
    ordered = sorted(float(number.replace(",", ".")) for number in numbers)
    counting = ordered in (list(range(len(names))), list(range(1, len(names) + 1)))
    return not (counting or _REPLICATE.fullmatch(fold(stems[0]))) and len(set(units)) == 1
