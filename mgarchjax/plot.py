"""Plots of fits, rolling runs and baselines.

Each function returns a Matplotlib figure, which a notebook shows and `savefig` writes. Where there
are too many series to draw, it shows a summary or a subset and says which.
"""

from mgarchjax.report.heavy_tails import contours, profile_path
from mgarchjax.report.plots import (
    breaches,
    copula_margins,
    correlations,
    criteria,
    cross_correlogram,
    generating_variable,
    loss_differences,
    parameters,
    qq,
    returns,
    sample_correlations,
    volatilities,
)

__all__ = [
    "breaches",
    "contours",
    "copula_margins",
    "correlations",
    "criteria",
    "cross_correlogram",
    "generating_variable",
    "loss_differences",
    "parameters",
    "profile_path",
    "qq",
    "returns",
    "sample_correlations",
    "volatilities",
]
