"""By how much a value may miss a constraint, and still count as meeting it. It needs no torch."""

from typing import Any

# A spreadsheet keeps 15 digits, and a short sum of doubles loses less than that.
ROUNDING = 1e-14
# A share that was typed with ten digits, as 0.3333333333 is, still adds up with the others.
TYPING = 1e-9
# The largest error in one value that typing excuses. Without it, a limit in the billions could be
# missed by whole units.
NEGLIGIBLE = 1e-6


def tolerance(size: Any, cap: Any = NEGLIGIBLE, share: float = TYPING) -> Any:
    """A `share` of `size`, but at most `cap`, and never less than floating point's own error.

    Args:
        size: The summed absolute values of a constraint's terms, as a NumPy or torch array.
        cap: The largest miss that is negligible, in the same units.
        share: The relative error that is excused up to that.
    """
    return (share * size).clip(max=cap).clip(min=ROUNDING * size)
