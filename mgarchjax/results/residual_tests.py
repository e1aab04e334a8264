"""Tables that describe returns, and that test what a model has left in its residuals."""

from dataclasses import astuple

import numpy as np
import pandas as pd

from mgarchjax.data.panel import Table, as_panel
from mgarchjax.evaluation import descriptive, diagnostics
from mgarchjax.evaluation.result import HypothesisTest

ALL_COLUMNS = "(all)"


def describe(returns: Table) -> pd.DataFrame:
    """Each asset's moments, range and Jarque-Bera test, with a row for each asset."""
    panel = as_panel(returns)
    return pd.DataFrame(descriptive.describe(panel.values), index=panel.columns)


def diagnostic_table(
    scaled: np.ndarray,
    whitened: np.ndarray,
    names: tuple[str, ...],
    lags: int,
    mean_lags: int,
    mean_coefficients: int,
) -> pd.DataFrame:
    """Tests of residuals over their own volatility (`scaled`), and over a root of H (`whitened`).

    The mean's lags and their coefficients come off the degrees of freedom for the raw residuals.
    """
    by_column = {
        "Ljung-Box": lambda column: diagnostics.ljung_box(column, lags, fitted=mean_lags),
        "Ljung-Box, squared": lambda column: diagnostics.ljung_box(
            column, lags, transform="squared"
        ),
        "ARCH-LM": lambda column: diagnostics.arch_lm(column, lags),
        "Jarque-Bera": descriptive.jarque_bera,
    }
    tests: dict[tuple[str, str], HypothesisTest] = {
        (title, name): test(column)
        for title, test in by_column.items()
        for name, column in zip(names, scaled.T, strict=True)
    }
    if len(names) > 1:
        joint = {
            "Hosking": diagnostics.hosking(whitened, lags, fitted=mean_coefficients),
            "Hosking, absolute": diagnostics.hosking(whitened, lags, transform="absolute"),
            "Hosking, squared": diagnostics.hosking(whitened, lags, transform="squared"),
            "Engle-Sheppard": diagnostics.engle_sheppard(scaled, lags),
            "Engle-Sheppard, whitened": diagnostics.engle_sheppard(whitened, lags),
        }
        tests |= {(title, ALL_COLUMNS): test for title, test in joint.items()}
    index = pd.MultiIndex.from_tuples(tests, names=["test", "series"])
    table = pd.DataFrame(map(astuple, tests.values()), index, ["statistic", "pvalue", "df"])
    return table[["statistic", "df", "pvalue"]]
