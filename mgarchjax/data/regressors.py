"""Check regressors against the returns that they go with."""

import numpy as np
import pandas as pd

from mgarchjax.data.frames import as_frame
from mgarchjax.data.panel import Panel, Table, as_panel
from mgarchjax.errors import DataError

_NO_COLUMNS = pd.Index([])


def as_regressors(exog: Table) -> Panel:
    """Unlike returns, a regressor may be true or false."""
    frame = as_frame(exog).infer_objects()
    dummies = [name for name, dtype in frame.dtypes.items() if dtype.kind == "b"]
    return as_panel(frame.astype(dict.fromkeys(dummies, float)) if dummies else frame)


def regressors_for(panel: Panel, exog: Table | None) -> Panel:
    """The regressors of each row of `panel`; a panel without columns if there are none."""
    if exog is None:
        return Panel(panel.values[:, :0], (), panel.index, _NO_COLUMNS)
    regressors = as_regressors(exog)
    if len(regressors.values) != len(panel.values):
        raise DataError(
            f"exog has {len(regressors.values)} rows and the returns have {len(panel.values)}. "
            "Give one row of regressors for each row of returns."
        )
    check_dates(regressors, panel)
    if has_names(exog):
        return regressors
    names = tuple(f"x{column + 1}" for column in range(len(regressors.names)))
    return Panel(regressors.values, names, regressors.index, pd.Index(names))


def check_dates(regressors: Panel, panel: Panel) -> None:
    dated = all(isinstance(each.index, pd.DatetimeIndex) for each in (panel, regressors))
    if dated and not regressors.index.equals(panel.index):
        row = int(np.argmax(regressors.index.astype(str) != panel.index.astype(str)))
        raise DataError(
            f"exog is dated {regressors.index[row]} where the returns are dated "
            f"{panel.index[row]}. Align them first, with exog.reindex(returns.index)."
        )


def as_rows(values: Table, like: Panel) -> Table:
    """A Series or vector that is one row of a table `like`, as a table. Anything else as it is."""
    several = len(like.names) > 1
    if isinstance(values, pd.Series):
        return pd.DataFrame([values]) if several or values.index.equals(like.columns) else values
    return np.reshape(values, (1, -1)) if np.ndim(values) == several else values


def has_names(values: Table) -> bool:
    return hasattr(values, "columns") or bool(getattr(values, "name", None))


def check_identified(exog: Panel, intercept: bool) -> None:
    columns = np.hstack([np.ones((len(exog.values), int(intercept))), exog.values])
    norms = np.linalg.norm(columns, axis=0)
    remainders = np.abs(np.diagonal(np.linalg.qr(columns, mode="r")))
    for name, remainder, norm in zip(
        exog.names, remainders[intercept:], norms[intercept:], strict=False
    ):
        if remainder <= 1e-7 * norm:
            raise DataError(
                f"The regressor {name!r} is constant or collinear with the earlier ones. Drop it."
            )


def in_column_order(new: Panel, names: tuple[str, ...], named: bool, what: str) -> np.ndarray:
    """The values of later rows, in the columns of the fit."""
    if named and set(new.names) == set(names):
        return new.values[:, [new.names.index(name) for name in names]]
    if named or len(new.names) != len(names):
        raise DataError(
            f"{what} must have the {len(names)} columns of the fit ({', '.join(names[:8])}), "
            f"not {len(new.names)} ({', '.join(new.names[:8])})."
        )
    return new.values


def later_regressors(known: Panel, exog: Table | None, rows: int) -> np.ndarray:
    """The regressors of the `rows` rows after the sample."""
    if exog is None and not known.names:
        return np.zeros((rows, 0))
    if exog is None:
        raise DataError(f"The fit has regressors: pass their next {rows} rows as exog=.")
    if not known.names:
        raise DataError("The fit has no regressors, so exog= has no use here.")
    exog = as_rows(exog, known)
    later = as_regressors(exog)
    if len(later.values) != rows:
        raise DataError(
            f"exog must have {rows} rows, one for each row ahead, not {len(later.values)}."
        )
    return in_column_order(later, known.names, has_names(exog), "exog")
