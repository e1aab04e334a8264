"""A fit as a table of text."""

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mgarchjax.estimation.result import Fit

_NARROWEST = 72


def summary_text(fit: "Fit", kind: str) -> str:
    uncertainty = fit._uncertainty(kind)
    params = fit.params
    errors = np.sqrt(uncertainty.covariance.diagonal())
    is_fixed = np.isfinite(fit._plan.fixed)
    label_width = max([_NARROWEST - 46, *(len(label) for label in params.index)])
    width = label_width + 46

    facts = [
        ("Method", fit.method, "Log-likelihood", f"{fit.loglik:.4f}"),
        ("Rows", fit.nobs, "AIC", f"{fit.aic:.4f}"),
        ("Columns", fit._plan.dim, "BIC", f"{fit.bic:.4f}"),
        ("Parameters", fit.num_params, "Persistence", _number(fit.persistence, ".6f")),
    ]
    lines = [*textwrap.wrap(repr(fit.model), width), "=" * width]
    lines += [f"{a:<12}{b!s:>18}{c:>{width - 48}}{d:>18}" for a, b, c, d in facts]
    lines += [
        "-" * width,
        f"{'':<{label_width}}{'estimate':>14}{'std. error':>14}{'z':>9}{'P>|z|':>9}",
    ]
    for (label, value), error, fixed in zip(params.items(), errors, is_fixed, strict=True):
        z = value / error if error > 0 else math.nan
        shown = "fixed" if fixed else _number(error, ".4g")
        pvalue = _number(math.erfc(abs(z) / math.sqrt(2)), ".3f")
        lines.append(
            f"{label:<{label_width}}{value:>14.6g}{shown:>14}{_number(z, '.2f'):>9}{pvalue:>9}"
        )
    lines.append("=" * width)

    notes = [
        f"Status: {fit.status}.",
        f"Standard errors: {kind}.",
        *uncertainty.reasons(fit._labels),
    ]
    theta = fit._plan.layout.unflatten(fit._estimates.theta)
    notes += fit.model.mean_model.warnings(theta, fit._plan.dim) + fit.model.notes(theta)
    if not isinstance(fit._plan.estimator, str):
        notes += fit._plan.estimator.notes(fit._estimator_report)
    if fit.model.checks_stationarity and fit.persistence >= 1:
        notes.append("The persistence (spectral radius) is not below 1: not covariance stationary.")
    if fit.nobs > fit._estimation_rows:
        notes.append(f"Estimated on the first {fit._estimation_rows} rows, and filtered on since.")
    for note in notes:
        lines += textwrap.wrap(note, width, subsequent_indent="  ")
    return "\n".join(lines)


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"
