"""The report: one HTML file with no scripts and no links to anything outside."""

import base64
import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import matplotlib
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from bts_red.campaign.campaign import Campaign, study_of
from bts_red.report import plots
from bts_red.report.summaries import cross_validate, response_name
from bts_red.tables.writing import write_file


def write_report(
    campaign: Campaign,
    path: str | os.PathLike[str],
    *,
    factors: Sequence[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the recommendation and all four plots to `path`.

    Args:
        campaign: A campaign with at least one result.
        path: The HTML file.
        factors: The one or two factors of `plot_surface`.
        overwrite: Replace the file if it exists.
    """
    study = study_of(campaign)
    best = study.recommend()
    figures = {
        "surface": plots.plot_surface(campaign, factors),
        "progress": plots.plot_progress(campaign),
        "tradeoff": plots.plot_tradeoff(campaign),
        "validation": plots.plot_cross_validation(campaign),
    }
    templates = Environment(loader=PackageLoader("bts_red.report", "."), autoescape=True)
    page = templates.get_template("page.jinja").render(
        response=response_name(campaign),
        goal=study.goal,
        best=best,
        # Enough digits to show the first two of the standard error.
        digits=max(3, len(f"{abs(best.mean) / best.sem:.0f}") + 1),
        condition=dict(zip(study.space.names, best.condition)),
        replicates=sum(o.n for o in study.observations if o.condition == best.condition),
        status=campaign.status(),
        warning=cross_validate(study).warning,
        images={name: _embed(figure) for name, figure in figures.items()},
    )
    write_file(page.encode(), Path(path), overwrite)


def _embed(figure: Figure) -> str:
    """SVG inside an `img`, where nothing can run. The browser draws the text, in any script."""
    content = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
