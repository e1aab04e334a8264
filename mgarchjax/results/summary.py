"""A fit as a table of text."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

_NARROWEST = 72


def summary_text(
    title: str,
    facts: Sequence[tuple[str, object, str, str]],
    params: pd.Series,
    errors: np.ndarray,
    is_fixed: np.ndarray,
    notes: Sequence[str],
) -> str:
    """`facts` holds two names and their values for each line above the estimates."""
    label_width = max([_NARROWEST - 46, *(len(label) for label in params.index)])
    width = label_width + 46
    lines = [*textwrap.wrap(title, width), "=" * width]
    lines += [f"{a:<12}{b!s:>18}{c:>{width - 48}}{d:>18}" for a, b, c, d in facts]
    lines += [
        "-" * width,
        f"{'':<{label_width}}{'estimate':>14}{'std. error':>14}{'z':>9}{'P>|z|':>9}",
    ]
    for (label, value), error, fixed in zip(params.items(), errors, is_fixed, strict=True):
        z = value / error if error > 0 else math.nan
        shown = "fixed" if fixed else number_text(error, ".4g")
        pvalue = number_text(math.erfc(abs(z) / math.sqrt(2)), ".3f")
        lines.append(
            f"{label:<{label_width}}{value:>14.6g}{shown:>14}{number_text(z, '.2f'):>9}{pvalue:>9}"
        )
    lines.append("=" * width)
    for note in notes:
        lines += textwrap.wrap(note, width, subsequent_indent="  ")
    return "\n".join(lines)


def number_text(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"
