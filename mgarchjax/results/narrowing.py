"""A window's fit among the assets of its universe alone."""

from dataclasses import replace

import numpy as np

from mgarchjax.methods.options import make_plan
from mgarchjax.results.fit import Fit


def among(members: np.ndarray, fit: Fit) -> Fit:
    """The same estimates and filter, without the columns that the window did not take."""
    if members.all():
        return fit
    whole, model, kept = fit._panel, fit.model, ~fit._plan.of_absent(members)
    names = tuple(np.array(whole.names)[members].tolist())
    panel = replace(
        whole, values=whole.values[:, members], names=names, columns=whole.columns[members]
    )
    if isinstance(margins := getattr(model, "margins", None), tuple):
        model = replace(model, margins=[margins[each] for each in np.flatnonzero(members)])  # type: ignore[call-arg]
    plan = make_plan(model, panel, fit._exog, fit._plan.estimator)
    places = {label: place for place, label in enumerate(fit._labels) if kept[place]}
    order = [places[label] for label in plan.layout.labels(names + fit._exog.names)]
    old = fit._estimates
    estimates = replace(
        old, theta=old.theta[order], units=old.units[order], status=old.status[order]
    )
    plan = replace(plan, fixed=fit._plan.fixed[order])
    return replace(fit, _plan=plan, _panel=panel, _estimates=estimates)
