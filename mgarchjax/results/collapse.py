"""Say so when a fit has converged on returns that make its variances collapse or swell."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mgarchjax.core.contract import Model
from mgarchjax.data.degeneracies import Degeneracy, Kind, Spans, degeneracies
from mgarchjax.data.panel import Panel
from mgarchjax.data.wording import label, quoted
from mgarchjax.errors import DataWarning, warn
from mgarchjax.estimation.plan import Plan, Stage
from mgarchjax.estimation.schedule import Schedule
from mgarchjax.estimation.stages import LikelihoodStage
from mgarchjax.estimation.status import some_of

_ADVICE = {
    Kind.COARSE_TICKS: (
        "With so many zeros the fitted volatility can collapse, and the risk is understated. Use "
        "finer prices or returns over longer periods, or drop the asset."
    ),
    Kind.HALT: (
        "A halted or filled price looks riskless, so its fitted volatility collapses. Drop those "
        "observations or the asset, or make them NaN and pass missing='skip'."
    ),
    Kind.DOMINANT_RETURN: (
        "Such a return decides a variance that is fitted under the normal distribution. If it is a "
        "split or an error, correct it. Otherwise use dist='t', and in a model with margins "
        "margins=GARCH(dist='t')."
    ),
}


class Flaw(NamedTuple):
    """A degeneracy in words. `windows` lists the fits that it spoils."""

    kind: Kind
    text: str
    rows: range
    windows: np.ndarray


def flaws_of_fit(plan: Plan, panel: Panel, estimation_rows: int) -> list[Flaw]:
    spans = Spans(*np.array([[0], [estimation_rows], [len(panel.values)]]))
    return _flaws(plan, panel, spans, np.ones((1, plan.dim), bool))


def flaws_of_refits(
    plan: Plan, panel: Panel, schedule: Schedule, members: np.ndarray
) -> list[Flaw]:
    """`members` says which assets each window takes."""
    spans = Spans(schedule.firsts, schedule.ends, schedule.ends + schedule.rows_ahead - 1)
    return _flaws(plan, panel, spans, members)


def _flaws(plan: Plan, panel: Panel, spans: Spans, members: np.ndarray) -> list[Flaw]:
    gaussian = _gaussian_columns(plan.stages, plan.dim) & np.isnan(plan.fixed).any()
    return [
        Flaw(each.kind, _in_words(each, panel), each.rows, windows)
        for each in degeneracies(panel.values, spans, gaussian)
        if len(windows := each.windows[members[each.windows, each.column]])
    ]


@lru_cache(maxsize=256)
def _gaussian_columns(stages: tuple[Stage, ...], dim: int) -> np.ndarray:
    """The columns whose own returns no stage fits under heavy tails."""
    gaussian = np.ones(dim, bool)
    for stage in stages:
        if isinstance(stage, LikelihoodStage) and stage.transform is None:
            normal = stage.model.dist == "normal" and any(
                margin.dist == "normal" for margin in _margins_of(stage.model)
            )
            gaussian[list(stage.columns or range(dim))] &= normal
    return gaussian


def _margins_of(model: Model) -> tuple[Model, ...]:
    margins = getattr(model, "margins", model)
    return margins if isinstance(margins, tuple) else (margins,)


def _in_words(degeneracy: Degeneracy, panel: Panel) -> str:
    kind, column, rows, size, _ = degeneracy
    name, (first, last) = quoted(panel.names[column]), map(label, panel.index[[rows[0], rows[-1]]])
    if panel.index.dtype.kind in "iu":
        first, last = f"row {first}", f"row {last}"
    if kind is Kind.COARSE_TICKS:
        return (
            f"the price of {name} stands still on {size:.0%} of the observations from {first} to "
            f"{last}"
        )
    if kind is Kind.HALT:
        return (
            f"the price of {name} stands still for the {size:,} observations from {first} to {last}"
        )
    return f"the return of {name} at {first} is {size:,.0f} standard deviations"


def in_doubt(statuses: Sequence[str], flaws: Sequence[Flaw]) -> list[str]:
    """Each window's status, with the flaws that spoil it."""
    texts: dict[int, list[str]] = {}
    for flaw in flaws:
        for window in flaw.windows.tolist():
            texts.setdefault(window, []).append(flaw.text)
    return [
        f"{status}; in doubt, as {some_of(texts[window], '; ')}" if window in texts else status
        for window, status in enumerate(statuses)
    ]


def advice(flaws: Sequence[Flaw]) -> list[str]:
    return [text for kind, text in _ADVICE.items() if any(flaw.kind is kind for flaw in flaws)]


def warn_of_flaws(subject: str, flaws: Sequence[Flaw]) -> None:
    """One warning for them all."""
    sentences = []
    for kind, remedy in _ADVICE.items():
        if texts := some_of([flaw.text for flaw in flaws if flaw.kind is kind], "; "):
            sentences += [f"{texts[0].upper()}{texts[1:]}.", remedy]
    if sentences:
        message = f"{subject} in doubt. {' '.join(sentences)}"
        warn(message, DataWarning)


def warn_of_windows(
    flaws: Sequence[Flaw], windows: range, what: str, which: Callable[[int], str]
) -> None:
    """One warning for the fits in `windows`, for the caller of the public function."""
    flaws = [flaw for flaw in flaws if flaw.windows[-1] >= windows.start]
    if flaws:
        spoiled = np.unique(np.concatenate([flaw.windows for flaw in flaws]))
        spoiled = spoiled[spoiled >= windows.start]
        first = which(int(spoiled[0]))
        subject = f"{len(spoiled)} of {len(windows)} {what}, the first {first} (see .status), are"
        warn_of_flaws(subject, flaws)
