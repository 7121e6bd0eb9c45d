"""From the runs to what each part buys."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.ablation.parts import PARTS
from benchmarks.ablation.trial import WHOLE, problems_of
from benchmarks.regret.scores import Scores, geometric_mean
from benchmarks.regret.tables import as_markdown


def write_tables(scores: Scores, parts: list[str], has_data: bool) -> str:
    """A row for each part, and then one for each part on each problem."""
    groups = {part: problems_of(part, has_data) for part in parts}
    summary = [
        {"part": part, "without it": PARTS[part].without}
        | _loss(scores, part, own, "where it is for")
        | _loss(scores, part, others, "elsewhere")
        for part, (own, others) in groups.items()
    ]
    return as_markdown({"What each part buys": summary, "By problem": _by_problem(scores, groups)})


def _by_problem(
    scores: Scores, groups: dict[str, tuple[list[str], list[str]]]
) -> Iterator[dict[str, Any]]:
    for part, (own, others) in groups.items():
        for name in (*own, *others):
            changed = (scores.curves(name, part) != scores.curves(name, WHOLE)).any(axis=1).mean()
            yield {
                "part": part,
                "problem": name,
                **_loss(scores, part, [name], "without it"),
                "runs that differ": f"{changed:.0%}",
            }


def _loss(scores: Scores, part: str, names: list[str], label: str) -> dict[str, str]:
    """Regret and time without the `part` over those with it, and the change in coverage."""
    if not names:
        return {}
    # Seeds x problems. The runs with and without the part are paired by their seed.
    coverage = np.column_stack(
        [
            scores.entries(name, part, "holds").mean(1)
            - scores.entries(name, WHOLE, "holds").mean(1)
            for name in names
        ]
    )
    error = coverage.std(ddof=min(coverage.size - 1, 1)) / coverage.size**0.5
    times = [
        scores.average(n, part, "seconds") / scores.average(n, WHOLE, "seconds") for n in names
    ]
    return {
        f"regret {label}": str(geometric_mean(scores.ratios(part, WHOLE, names))),
        f"coverage {label}": f"{100 * coverage.mean():+.1f} ± {100 * error:.1f}",
        f"time {label}": f"{np.exp(np.log(times).mean()):.2f}",
    }
