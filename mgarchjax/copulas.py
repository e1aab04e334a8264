"""Copulas as distributions, the Student t functions behind them, and measures of dependence in
data.
"""

from mgarchjax.analysis.copula_fit import CopulaFit
from mgarchjax.analysis.copula_table import compare_families
from mgarchjax.distributions.copulas import (
    ClaytonCopula,
    Copula,
    GaussianCopula,
    GumbelCopula,
    StudentCopula,
)
from mgarchjax.evaluation.descriptive import exceedance_correlations
from mgarchjax.numerics.student import t_cdf, t_quantile

__all__ = [
    "ClaytonCopula",
    "Copula",
    "CopulaFit",
    "GaussianCopula",
    "GumbelCopula",
    "StudentCopula",
    "compare_families",
    "exceedance_correlations",
    "t_cdf",
    "t_quantile",
]
