"""Compare the copula families on the residuals of GARCH margins."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mgarchjax.analysis.copula_fit import checked_columns, fit_to_scores, ranked
from mgarchjax.data.panel import Panel, Table
from mgarchjax.declarations.description import check_choice
from mgarchjax.errors import DataError, ModelError
from mgarchjax.models.copula.families import FAMILIES
from mgarchjax.models.univariate.garch import GARCH
from mgarchjax.numerics.student import t_to_laplace, unit_variance
from mgarchjax.runs.fitting import fit
from mgarchjax.runtime.tracing import enable_x64

_MARGINS = ("normal", "t", "ranks")
_COLUMNS = ["loglik", "aic", "parameter", "nu", "kendall_tau", "lower_tail", "upper_tail", "status"]


def compare_families(
    returns: Table,
    *,
    margins: str | Sequence[str] = _MARGINS,
    families: str | Sequence[str] = FAMILIES,
) -> pd.DataFrame:
    """One row for each kind of margin and family of copula, as in Jondeau's lecture.

    Each asset gets a GARCH(1,1) with a constant mean. `loglik` and `aic` are the copula's alone,
    so they compare families under one kind of margin. `parameter` is ρ or θ. The "empirical" rows
    hold the residuals' own correlation and Kendall's tau. Figures for pairs are averaged over them.

    Args:
        margins: Any of "normal", "t", and "ranks" for the ranks of the normal margins' residuals.
        families: Any of "gaussian", "t", "clayton" and "gumbel".
    """
    margins, families = (
        _chosen("margins", margins, _MARGINS),
        _chosen("families", families, FAMILIES),
    )
    panel = checked_columns(returns)
    rows: dict[tuple[str, str], dict[str, object]] = {}
    for margin in margins:
        residuals, nu = _filtered(panel, "t" if margin == "t" else "normal")
        scores = ranked(residuals) if margin == "ranks" else _probabilities(residuals, nu)
        rows |= {(margin, family): _family_row(scores, family) for family in families}
        frame = pd.DataFrame(residuals.values)
        rows[margin, "empirical"] = {
            "parameter": _over_pairs(frame.corr()),
            "kendall_tau": _over_pairs(frame.corr("kendall")),
            "status": "",
        }
    index = pd.MultiIndex.from_tuples(rows, names=["margins", "copula"])
    return pd.DataFrame(list(rows.values()), index, _COLUMNS)


def _chosen(name: str, given: Any, choices: Sequence[str]) -> list[str]:
    chosen = list(given) if isinstance(given, list | tuple) else [given]
    if not chosen:
        raise ModelError(f"{name} is empty. Choose among {', '.join(map(repr, choices))}.")
    for each in chosen:
        check_choice(f"Each of {name}", each, choices)
    return chosen


def _filtered(panel: Panel, dist: str) -> tuple[Panel, np.ndarray]:
    """The standardised residuals, and each column's degrees of freedom."""
    fits = [
        fit(GARCH(dist=dist), pd.Series(column, name=name))
        for name, column in zip(panel.names, panel.values.T, strict=True)
    ]
    residuals = np.hstack([each.std_residuals.to_numpy() for each in fits])
    nu = np.array([[each.params.get("nu", np.inf) for each in fits]])
    return replace(panel, values=residuals), nu


def _probabilities(residuals: Panel, nu: np.ndarray) -> Panel:
    with enable_x64(True):
        scores = t_to_laplace(residuals.values / unit_variance(nu), nu)
        return replace(residuals, values=np.asarray(scores))


def _family_row(scores: Panel, family: str) -> dict[str, object]:
    try:
        result = fit_to_scores(scores, family)
    except DataError as refusal:
        return {"status": str(refusal)}
    with enable_x64(True):
        copula = result.copula
        measures = map(_over_pairs, (copula.kendall_tau(), *copula.tail_dependence()))
    return {
        "loglik": result.loglik,
        "aic": result.aic,
        "parameter": result.params.drop("nu", errors="ignore").mean(),
        "nu": result.params.get("nu", np.nan),
        **dict(zip(("kendall_tau", "lower_tail", "upper_tail"), measures, strict=True)),
        "status": result.status,
    }


def _over_pairs(measure: ArrayLike) -> float:
    values = np.asarray(measure)
    return float(values[np.triu_indices(len(values), 1)].mean() if values.ndim else values)
