"""A backtest as one HTML file, which needs no other file, no network and no script."""

from base64 import b64encode
from collections.abc import Iterator
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from mgarchjax.data.wording import label, listed
from mgarchjax.report import plots
from mgarchjax.report.figures import plot_risk_tables
from mgarchjax.report.figures_layout import png_of
from mgarchjax.report.study import Study
from mgarchjax.report.tables import cells
from mgarchjax.results.predictions import LOSS_NAMES
from mgarchjax.results.rolling import Rolling
from mgarchjax.version import __version__

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
.verdict { background: #eef5fb; border-left: 4px solid #0b62a4; padding: .6rem 1rem }
.note { color: #555; font-size: 13px }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .7rem; text-align: left; border-bottom: 1px solid #e4e4e4 }
th { border-bottom-color: #777 }
.number { text-align: right }
img { display: block; max-width: 100%; margin: 1.2rem 0 }
summary { cursor: pointer; padding: .4rem 0; font-weight: 600 }
"""


def report_page(study: Study) -> str:
    head = [
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Backtest of covariance forecasts</title><style>{_STYLE}</style></head><body>",
    ]
    return "\n".join([*head, *_sections(study), "</body></html>\n"])


def _sections(study: Study) -> Iterator[str]:
    best = study.comparison.index[0]
    yield _text("h1", "Backtest of covariance forecasts")
    yield _text("p", study.setting)
    yield _text("p", _verdict(study), "verdict")

    yield _text("h2", "Ranking")
    yield _text("p", study.ranking_title)
    yield _table(study.ranking)
    yield from (_text("p", note, "note") for note in study.ranking_notes)
    if len(study.runs) > 1:
        benchmark = study.comparison.attrs["benchmark"]
        yield _image(
            plots.loss_differences(
                study.runs, loss=study.loss, horizon=study.horizon, benchmark=benchmark
            )
        )
    yield _text("h3", "Every loss")
    yield _table(study.comparison[[name for name in LOSS_NAMES if name in study.comparison]])
    yield _text("p", "HMAE and HMSE are ruled by covariances that are forecast near zero.", "note")

    yield _text("h2", "Value at risk")
    yield _text("p", study.risk_title)
    yield _table(study.risk_summary)
    yield _text(
        "p",
        "Kupiec tests the number of breaches, independence tests whether they come together, and "
        "coverage tests both.",
        "note",
    )
    yield _image(plot_risk_tables(study.risk, study.level))

    yield _text("h2", "Each model")
    for name in study.comparison.index:
        run = study.runs[name]
        yield f"<details{' open' if name == best else ''}>"
        yield _text("summary", f"{name}: {run.name}")
        if isinstance(run, Rolling):
            yield _text("p", _convergence(run))
            yield _image(plots.parameters(run))
        yield _image(plots.volatilities(run))
        if run.mean.shape[1] > 1:
            yield _image(plots.correlations(run))
        yield "</details>"
    yield _text("p", f"Made by mgarchjax {__version__}.", "note")


def _verdict(study: Study) -> str:
    table, sentences = study.comparison, []
    if len(table) > 1:
        sentences.append(f"{table.index[0]} has the lowest {study.loss}.")
        rivals = table.index[1:][table["in_mcs"].to_numpy()[1:]]
        sentences.append(
            f"The 90% confidence set also holds {listed(rivals)}."
            if len(rivals)
            else "No other model is in the 90% confidence set."
        )
    passed = study.coverage.index[study.coverage["conditional_coverage_pvalue"] >= 0.05]
    sentences.append(
        f"At the 5% level the coverage test does not reject the value at risk of {listed(passed)}."
        if len(passed)
        else "At the 5% level the coverage test rejects every model's value at risk."
    )
    return " ".join(sentences)


def _convergence(run: Rolling) -> str:
    faults = run.status[~run.converged]
    text = f"{run.converged.sum():,} of {len(run.converged):,} refits converged."
    if len(faults):
        text += f" The window that ends at {label(faults.index[0])} is {faults.iloc[0]}."
    return text


def _text(tag: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def _table(table: pd.DataFrame) -> str:
    rows, numeric = cells(table)
    lines = [
        "".join(
            _text("td" if place else "th", cell, "number" if right else "")
            for cell, right in zip(row, numeric, strict=True)
        )
        for place, row in enumerate(rows)
    ]
    return f'<div class="wide"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def _image(figure: Figure) -> str:
    data = b64encode(png_of(figure)).decode()
    return f'<img alt="{escape(figure.get_suptitle())}" src="data:image/png;base64,{data}">'
