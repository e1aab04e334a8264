"""Append later rows to a fit's data."""

from typing import Any

import numpy as np
import pandas as pd

from mgarchjax.data.panel import Panel, as_panel
from mgarchjax.errors import DataError
from mgarchjax.estimation.regressors import has_names, in_column_order, later_regressors


def extended(panel: Panel, exog: Panel, rows: Any, later_exog: Any) -> tuple[Panel, Panel]:
    if len(panel.names) > 1 and np.ndim(rows) == 1:
        # With several columns, a Series or a vector is one row.
        rows = pd.DataFrame([rows]) if isinstance(rows, pd.Series) else np.asarray(rows)[None]
    new = as_panel(rows)
    named = has_names(rows) and len(panel.names) > 1
    values = np.vstack([panel.values, in_column_order(new, panel.names, named, "The new rows")])
    regressors = np.vstack([exog.values, later_regressors(exog, later_exog, len(new.values))])
    index = _joined_index(panel.index, new.index, labelled=hasattr(rows, "iloc"))
    return (
        Panel(values, panel.names, index, panel.columns),
        Panel(regressors, exog.names, index, exog.columns),
    )


def _joined_index(old: pd.Index, new: pd.Index, labelled: bool) -> pd.Index:
    dated = [isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) for index in (old, new)]
    if all(dated):
        if new[0] <= old[-1]:
            raise DataError(
                f"The new rows start on {new[0]}, and the fit already runs to {old[-1]}. "
                "Pass only later rows."
            )
        return old.append(new)
    if old.dtype.kind == "i" and not (labelled and new.dtype.kind == "i" and new[0] > old[-1]):
        return old.append(pd.RangeIndex(old[-1] + 1, old[-1] + 1 + len(new)))
    if dated[0]:
        # Rows without dates keep their place, and no date is made up for them.
        return old.append(pd.Index([pd.NaT] * len(new), dtype=old.dtype))
    return old.append(new)
