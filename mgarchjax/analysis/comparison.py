"""Rank rolling runs by their losses, and test whether the differences are real."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mgarchjax.data.panel import Table
from mgarchjax.data.wording import label, named, quoted
from mgarchjax.errors import DataError, InputError
from mgarchjax.evaluation.comparison import diebold_mariano, model_confidence_set
from mgarchjax.results.out_of_sample import OutOfSample
from mgarchjax.results.predictions import LOG_SCORE, loss_name, report_left_out
from mgarchjax.results.rolling import Rolling

Runs = Mapping[Any, OutOfSample] | Iterable[OutOfSample]


def compare(
    runs: Runs,
    *,
    loss: str = "QLIKE",
    horizon: int = 1,
    realized: Table | None = None,
    benchmark: Hashable = None,
    size: float = 0.1,
    seed: int = 0,
) -> pd.DataFrame:
    """One row for each run, best first, over the dates on which every run has a forecast.

    The columns are the mean of each loss, and then, for `loss`:

        dm_statistic, dm_pvalue   Diebold and Mariano's test against `benchmark`; positive is worse
        mcs_pvalue, in_mcs        Hansen, Lunde and Nason's model confidence set
        not_converged, failed     the refits that did not converge, and the dates without a forecast

    Args:
        runs: Results of `mg.rolling` or `mg.baseline` for the same dates, in a list or a dict.
        horizon, realized: As for `losses_by_date`.
        benchmark: A run's name. By default the best run.
        size: The confidence set holds the best model with probability 1 − size.
        seed: For the bootstrap of the confidence set.
    """
    by_name, loss = comparable(runs), checked_loss(loss, horizon)
    tables = {
        name: run.losses_by_date(horizon=horizon, realized=realized)
        for name, run in by_name.items()
    }
    series = pd.DataFrame({name: table[loss] for name, table in tables.items()})
    failed = series.isna().sum()
    kept = series.notna().all(axis=1).to_numpy()
    report_left_out(kept, series.index)
    series = series[kept]
    if len(unbounded := series.columns[np.isinf(series).any()]):
        raise DataError(
            f"The {loss} of {named(unbounded)} is infinite on some dates, as it is for a "
            "covariance forecast of zero. Rank by another loss, such as QLIKE."
        )

    result = pd.DataFrame({name: table[kept].mean() for name, table in tables.items()}).T
    benchmark = result[loss].idxmin() if benchmark is None else checked_name(benchmark, by_name)
    tests = {
        name: diebold_mariano(series[name], series[benchmark], horizon=horizon)
        for name in by_name
        if name != benchmark
    }
    confidence = model_confidence_set(series, seed=seed, size=size, horizon=horizon)
    result = result.assign(
        dm_statistic=pd.Series({name: test.statistic for name, test in tests.items()}, dtype=float),
        dm_pvalue=pd.Series({name: test.pvalue for name, test in tests.items()}, dtype=float),
        mcs_pvalue=confidence.pvalues,
        in_mcs=confidence.included,
        not_converged=[
            int((~run.converged).sum()) if isinstance(run, Rolling) else 0
            for run in by_name.values()
        ],
        failed=failed,
    )
    result = result.sort_values(loss, kind="stable").rename_axis("model")
    result.attrs = {"loss": loss, "horizon": horizon, "benchmark": benchmark, "dates": len(series)}
    return result


def checked_loss(loss: str, horizon: int) -> str:
    name = loss_name(loss)
    if name == LOG_SCORE and horizon != 1:
        raise InputError(
            "The log score is known one step ahead only. Use a horizon of 1, or QLIKE."
        )
    return name


def checked_name(name: Hashable, runs: Mapping[str, object]) -> str:
    if str(name) not in runs:
        raise InputError(f"The benchmark must be one of the runs, {named(runs)}, not {name!r}.")
    return str(name)


def comparable(runs: Runs) -> dict[str, OutOfSample]:
    """The runs by name, once it is sure that they forecast the same returns."""
    if not isinstance(runs, Iterable) or isinstance(runs, str):
        raise InputError("Pass the runs as a list, or as a dict by name.")
    results = list(runs.values() if isinstance(runs, Mapping) else runs)
    if not results:
        raise InputError("There are no runs to compare.")
    for run in results:
        if not isinstance(run, OutOfSample):
            raise InputError(
                f"Only results of mg.rolling and mg.baseline can be compared, not a "
                f"{type(run).__name__}. To compare fits in sample, use mg.select."
            )
    names = list(map(str, runs)) if isinstance(runs, Mapping) else [run.name for run in results]
    by_name = dict(zip(_numbered(names), results, strict=True))
    first, *others = by_name
    for other in others:
        _check_same_targets((first, other), by_name[first], by_name[other])
    return by_name


def _numbered(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return unique


def _check_same_targets(names: tuple[str, str], first: OutOfSample, second: OutOfSample) -> None:
    pair = f"{quoted(names[0])} and {quoted(names[1])}"
    if first._panel.names != second._panel.names:
        raise DataError(
            f"{pair} have different columns: {named(first._panel.names)} against "
            f"{named(second._panel.names)}. Run both on the same returns."
        )
    if not first.dates.equals(second.dates):
        spans = (
            f"{len(run.dates):,} from {label(run.dates[0])} to {label(run.dates[-1])}"
            for run in (first, second)
        )
        raise DataError(
            f"{pair} forecast different dates: {' against '.join(spans)}. Use the same window, or "
            "drop leading rows so that both first windows end on the same date."
        )
    same = np.isclose(first.forecasts().returns, second.forecasts().returns, rtol=1e-9, atol=0)
    if not same.all():
        raise DataError(
            f"{pair} were run on different returns, first on "
            f"{label(first.dates[same.all(axis=1).argmin()])}. Run both on the same returns."
        )
