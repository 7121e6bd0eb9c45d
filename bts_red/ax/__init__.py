"""BTS-RED as a generation node for Ax. Import this before loading a saved client that uses it."""

try:
    import ax  # noqa: F401
except ImportError as error:
    raise ImportError(
        "bts_red.ax needs Ax, which comes with the `ax` extra: install bts_red[ax]."
    ) from error

from bts_red.ax.answers import AxRecommendation, notes, potential_gain, ranking, recommend
from bts_red.ax.client import complete_replicates, get_next_batch, replicate_count
from bts_red.ax.node import BTSREDNode

__all__ = [
    "AxRecommendation",
    "BTSREDNode",
    "complete_replicates",
    "get_next_batch",
    "notes",
    "potential_gain",
    "ranking",
    "recommend",
    "replicate_count",
]
