"""How a round's budget was spent, in sentences. It needs no torch."""

from collections import Counter
from collections.abc import Sequence

from bts_red._words import counted
from bts_red.factors.space import Condition
from bts_red.study.design import Design

_MANY_SINGLES = 10


def spending_notes(
    design: Design, runs: Sequence[Condition], total: float | None = None
) -> list[str]:
    """Why a round has fewer runs than its budget, or so many conditions."""
    budget, counts, notes = design.options.allocator, Counter(runs), []
    total, setup = total or budget.budget, budget.setup_cost * len(counts)
    if design.options.cost is not None:
        spent = float(design.costs(runs).sum())
        notes.append(
            f"Of the budget of {total:g}, {counted(len(runs), 'run')} cost {spent:.4g}"
            + f", and setting up their conditions {setup:g}" * bool(setup)
            + "."
        )
    elif (controls := design.budget(total)[1] * sum(c.n for c in design.controls)) or len(
        runs
    ) < total:
        parts = [
            counted(len(runs), "run") + (f" ({controls} of them controls)" if controls else "")
        ]
        if setup:
            parts.append(
                f"{setup:g} for setting up {counted(len(counts), 'condition')} at "
                f"{budget.setup_cost:g} each"
            )
        if (left := total - len(runs) - setup) >= 1:
            parts.append(
                f"{left:g} unspent, which the limits on counts and conditions leave no use for"
            )
        notes.append(f"The budget of {total} goes to {', and '.join(parts)}.")
    singles = sum(n == 1 for n in counts.values())
    if singles >= _MANY_SINGLES and 2 * singles > len(counts):
        notes.append(
            f"{singles} of the {len(counts)} conditions have one run each. For fewer conditions, "
            "give `setup_cost` (what one costs to prepare, in runs), `n_min` (the fewest runs of "
            "each) or `max_conditions`."
        )
    return notes
