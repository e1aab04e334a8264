"""A backtest of several models, gathered once for the terminal, the tables and the report."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mgarchjax.data.wording import label
from mgarchjax.report.tables import moments_table, write_csv
from mgarchjax.results.out_of_sample import OutOfSample
from mgarchjax.results.rolling import Rolling

_RANKING_HEADINGS = {
    "dm_statistic": "DM",
    "dm_pvalue": "DM p",
    "mcs_pvalue": "MCS p",
    "in_mcs": "in set",
    "not_converged": "not converged",
    "failed": "no forecast",
}
_RISK_HEADINGS = {
    "dates": "dates",
    "breaches": "breaches",
    "expected": "expected",
    "kupiec_pvalue": "Kupiec p",
    "independence_pvalue": "independence p",
    "conditional_coverage_pvalue": "coverage p",
}


@dataclass(frozen=True, eq=False)
class Study:
    """`comparison` is from `compare`. `risk` and `coverage` are for one step ahead, at `level`."""

    setting: str
    runs: dict[str, OutOfSample]
    comparison: pd.DataFrame
    portfolio: str
    level: float
    risk: dict[str, pd.DataFrame]
    coverage: pd.DataFrame

    @property
    def loss(self) -> str:
        return self.comparison.attrs["loss"]

    @property
    def horizon(self) -> int:
        return self.comparison.attrs["horizon"]

    @property
    def ranking_title(self) -> str:
        ahead = "one step" if self.horizon == 1 else f"{self.horizon} steps"
        last = label(next(iter(self.runs.values())).dates[-1])
        return (
            f"Ranking by {self.loss}, {ahead} ahead, over {self.comparison.attrs['dates']:,} "
            f"dates up to {last}. Smaller is better."
        )

    @property
    def ranking(self) -> pd.DataFrame:
        """The comparison for reading: fewer losses, and counts of faults only if there are any."""
        table = self.comparison
        losses = [name for name in (self.loss, "QLIKE", "MSE", "LogScore") if name in table]
        faults = [name for name in ("not_converged", "failed") if table[name].any()]
        tests = list(_RANKING_HEADINGS)[:4] if len(table) > 1 else []
        return table[[*dict.fromkeys(losses), *tests, *faults]].rename(columns=_RANKING_HEADINGS)

    @property
    def ranking_notes(self) -> list[str]:
        notes = []
        if len(self.runs) > 1:
            notes.append(
                f"DM: Diebold-Mariano test against {self.comparison.attrs['benchmark']}. "
                "MCS: the 90% model confidence set."
            )
        notes += [
            f"{name} forecasts a dispersion, not a covariance: judge it by LogScore."
            for name, run in self.runs.items()
            if isinstance(run, Rolling) and run.model.dist == "politis"
        ]
        return notes

    @property
    def risk_title(self) -> str:
        return (
            f"{100 * self.level:g}% value at risk of {self.portfolio}, one step ahead. "
            "A small p rejects the model."
        )

    @property
    def risk_summary(self) -> pd.DataFrame:
        return self.coverage[list(_RISK_HEADINGS)].rename(columns=_RISK_HEADINGS)

    def write_tables(self, folder: Path) -> None:
        write_csv(self.comparison, folder / "comparison.csv")
        write_csv(self.coverage, folder / "risk-tests.csv")
        for name, run in self.runs.items():
            ahead = run.forecasts(self.horizon)
            tables = {
                "forecasts": moments_table(
                    ahead.mean, ahead.covariance, run._panel.names, ahead.dates
                ),
                "losses": run.losses_by_date(horizon=self.horizon),
                "risk": self.risk[name],
            }
            if isinstance(run, Rolling):
                tables["parameters"] = pd.concat(
                    [run.params, run.loglik, run.converged, run.status], axis=1
                )
            for kind, table in tables.items():
                write_csv(table, folder / f"{kind}-{name}.csv")
