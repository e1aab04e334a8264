"""Check the fitting options, and turn them into a plan that a fit and a rolling run share."""

import contextlib
import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mgarchjax.data.panel import Panel
from mgarchjax.errors import ModelError
from mgarchjax.estimation.methods import Estimator, resolve_method
from mgarchjax.estimation.optax_solver import OptaxSolver
from mgarchjax.estimation.search import Solver
from mgarchjax.models.contract import Model, check_model, check_size
from mgarchjax.models.layouts import layout_of
from mgarchjax.models.stages import LikelihoodStage, Stage
from mgarchjax.numerics.description import check_count
from mgarchjax.numerics.parameters import Layout
from mgarchjax.numerics.quasi_newton import minimise

_FEWEST_ROWS = 30


@dataclass(frozen=True, eq=False)
class Plan:
    """`start` and `fixed` have one entry a parameter, which is NaN where nothing was given."""

    model: Model
    estimator: str | Estimator
    dim: int
    regressors: int
    stages: tuple[Stage, ...]
    solver: Solver
    start: np.ndarray
    starts: int | None
    fixed: np.ndarray

    @property
    def method(self) -> str:
        return self.estimator if isinstance(self.estimator, str) else self.estimator.name

    @property
    def layout(self) -> Layout:
        return layout_of(self.model, self.dim, self.regressors)

    @property
    def fewest_rows(self) -> int:
        return max(_FEWEST_ROWS, self.dim + self.regressors + 1, 2 * self.layout.size // self.dim)


def make_plan(
    model: Model,
    panel: Panel,
    exog: Panel,
    *,
    method: object,
    optimizer: Any,
    start: Any,
    starts: int | None,
    fixed: Any,
) -> Plan:
    check_model(model)
    dim, regressors = len(panel.names), len(exog.names)
    estimator = resolve_method(model, method)
    stages = stages_of(model, estimator, dim, regressors)
    if starts is not None:
        check_count("starts", starts, least=1)
    layout = layout_of(model, dim, regressors)
    if isinstance(getattr(start, "model", None), Model):
        start = _shared_with(start.params, layout.labels(panel.names + exog.names))
    return Plan(
        model,
        estimator,
        dim,
        regressors,
        stages,
        minimise if optimizer is None else OptaxSolver(optimizer),
        labelled_vector("start", start, layout, panel, exog),
        starts,
        labelled_vector("fixed", fixed, layout, panel, exog),
    )


@lru_cache(maxsize=256)
def stages_of(
    model: Model, method: str | Estimator, dim: int, regressors: int
) -> tuple[Stage, ...]:
    described = model.stages(method, dim) if isinstance(method, str) else method.stages(model, dim)
    stages = []
    for stage in described:
        size = (
            stage_layout(stage, dim, regressors).size if isinstance(stage, LikelihoodStage) else 1
        )
        check_size(model, dim, size)
        if size:
            stages.append(stage)
    return tuple(stages)


def stage_layout(stage: LikelihoodStage, dim: int, regressors: int) -> Layout:
    return layout_of(stage.model, 1 if stage.columns else dim, 0 if stage.transform else regressors)


def _shared_with(params: Any, labels: list[str]) -> dict[str, float]:
    """Another fit's estimates of the parameters that this model has too."""
    shared = {label: params[label] for label in labels if label in params.index}
    if not shared:
        raise ModelError("The fit given as start has no parameter in common with this model.")
    return shared


def labelled_vector(
    option: str, values: Any, layout: Layout, panel: Panel, exog: Panel
) -> np.ndarray:
    vector = np.full(layout.size, np.nan)
    if values is None:
        return vector
    if not isinstance(values, Mapping) and not hasattr(values, "to_dict"):
        raise ModelError(f"{option} must map labels to values, as in {{'alpha1[DAX]': 0.05}}.")
    labels = layout.labels(panel.names + exog.names)
    positions = {label: position for position, label in enumerate(labels)}
    for label, value in values.items():
        if label not in positions:
            close = difflib.get_close_matches(str(label), labels, n=3) or labels[:3]
            raise ModelError(
                f"{option} names {label!r}, which is not a parameter of this model. "
                f"Its labels include {', '.join(close)}."
            )
        with contextlib.suppress(TypeError, ValueError):
            vector[positions[label]] = float(value)
        if not np.isfinite(vector[positions[label]]):
            raise ModelError(f"{option} gives {label} the value {value!r}, not a finite number.")
    _check_limits(option, vector, layout, labels)
    return vector


def _check_limits(option: str, vector: np.ndarray, layout: Layout, labels: list[str]) -> None:
    """Refuse values that break a limit whatever the other parameters are."""
    has_unit = layout.units(np.full(len(labels) + layout.dim, 2.0)) != 1
    lower, upper = layout.declared("lower"), layout.declared("upper")
    for limit in layout.limits:
        positions, weights = limit.positions, limit.sign * limit.weights
        given = np.isfinite(vector[positions])
        most_helpful = np.where(weights > 0, upper[positions], lower[positions])
        best = weights @ np.where(given, vector[positions], most_helpful)
        # Only the sign is checked where the bound moves with each sample's scale.
        signed = has_unit[positions].any()
        bound = 0.0 if signed else limit.bound
        if given.any() and best < limit.sign * bound - 1e-9:
            raise ModelError(
                f"With these values of {option}, {limit.expression(labels)} is "
                f"{'negative' if bound == 0 and limit.sign == 1 else 'out of range'}: "
                f"its {limit.side} bound is {bound:.7g}."
            )
