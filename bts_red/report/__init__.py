"""Plots of a campaign, and a report that holds them all.

Each plot function returns a matplotlib `Figure` that pyplot does not track.
"""

from bts_red.report.page import write_report
from bts_red.report.plots import plot_cross_validation, plot_front, plot_progress, plot_tradeoff
from bts_red.report.surface import plot_surface

__all__ = [
    "plot_cross_validation",
    "plot_front",
    "plot_progress",
    "plot_surface",
    "plot_tradeoff",
    "write_report",
]
