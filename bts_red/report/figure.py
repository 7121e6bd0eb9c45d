"""A figure that needs no pyplot, and the style that all plots share."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, RED, GREY = "#1f6fb2", "#d1402f", "#8a8f98"
# Hollow, and larger than any other marker, so that it hides none.
RING: dict[str, Any] = {
    "s": 420,
    "facecolors": "none",
    "edgecolors": RED,
    "linewidths": 2,
    "zorder": 5,
}


class NotebookFigure(Figure):
    """A notebook shows a plain `Figure` only once pyplot has been used. This one shows itself."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png")
        return content.getvalue()


def new_figure() -> tuple[Figure, Axes]:
    figure = NotebookFigure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: Any) -> str:
    """Users' names are drawn as they are, never as mathtext."""
    return str(text).replace("$", r"\$")
