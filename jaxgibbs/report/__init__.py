"""Plots and the ArviZ export. They take arrays and plain records, never a `Fit`.

Each plot returns a pyplot figure: show it with `plt.show()`, or save it and then `plt.close` it.
"""

from jaxgibbs.report.arviz_export import to_arviz
from jaxgibbs.report.convergence_plots import (
    plot_autocorrelation,
    plot_correlation_intervals,
    plot_density,
    plot_joint,
    plot_rank,
    plot_rhat,
    plot_total_variation,
    plot_trace,
)
from jaxgibbs.report.gap_plots import (
    ColumnValues,
    plot_correlation_matrix,
    plot_distributions,
    plot_imputed_against_true,
    plot_missing_patterns,
)
from jaxgibbs.report.tipping_plots import plot_tipping_point

__all__ = [
    "ColumnValues",
    "plot_autocorrelation",
    "plot_correlation_intervals",
    "plot_correlation_matrix",
    "plot_density",
    "plot_distributions",
    "plot_imputed_against_true",
    "plot_joint",
    "plot_missing_patterns",
    "plot_rank",
    "plot_rhat",
    "plot_tipping_point",
    "plot_total_variation",
    "plot_trace",
    "to_arviz",
]
