"""Which models contain which, and the parameters at which a larger one equals a smaller one."""

import dataclasses
from typing import NamedTuple

import numpy as np

from mgarchjax.models.bekk import BEKK
from mgarchjax.models.conditional import CCC, DCC
from mgarchjax.models.contract import Model
from mgarchjax.models.dvec import DVEC
from mgarchjax.models.lagged import lag_names
from mgarchjax.models.layouts import layout_of
from mgarchjax.models.means import ConstantMean, Mean, ZeroMean
from mgarchjax.models.varma import LaggedMean
from mgarchjax.models.vec import VEC
from mgarchjax.numerics.parameters import Layout, Params

CovarianceModel = BEKK | DVEC | VEC

_SCALAR, _DIAGONAL, _FULL, _ANY_LINEAR_MAP = range(4)
_SHAPES = {
    "scalar": _SCALAR,
    "diagonal": _DIAGONAL,
    "vector": _DIAGONAL,
    "matrix": _DIAGONAL,
    "full": _FULL,
}
# Raising one of these adds parameters, and at zero they change nothing.
_GROWING = {"p", "q", "o", "asymmetric", "dynamic"}
_COMPARED_APART = {"mean", "dist", "margins"}


class _Lag(NamedTuple):
    """One lag's map X ↦ Σₖ Mₖ′XMₖ: the shape of the M, and how many there are."""

    shape: int
    terms: float


def _lags(model: CovarianceModel, dim: int) -> dict[str, _Lag]:
    if isinstance(model, DVEC):
        return {
            name: _Lag(_SHAPES[form], dim if form == "matrix" else 1)
            for name, form in model.forms.items()
        }
    names = lag_names("A", model.p) + lag_names("B", model.q)
    if isinstance(model, VEC):
        return dict.fromkeys(names, _Lag(_ANY_LINEAR_MAP, np.inf))
    names += lag_names("G", model.p * model.asymmetric)
    return dict.fromkeys(names, _Lag(_SHAPES[model.kind], model.k))


def contains(large: Model, small: Model, dim: int) -> bool:
    """Whether `small` is a special case of `large`, or a limit of it.

    `contains_exactly` leaves out the limits.
    """
    laws_nest = small.dist in (large.dist, "normal")
    means_nest = _mean_contains(large.mean_model, small.mean_model)
    return laws_nest and means_nest and _recursion_contains(large, small, dim)


def contains_exactly(large: Model, small: Model, dim: int) -> bool:
    """Whether `large` can match every likelihood of `small`.

    The t law only comes near the normal, as `nu` is bounded, and DCC only near CCC, as its
    constant correlation is a target and not a parameter.
    """
    limit = (small.dist, large.dist) == ("normal", "t") or (type(small), type(large)) == (CCC, DCC)
    return not limit and contains(large, small, dim)


def adds_terms(large: Model, small: Model, dim: int) -> bool:
    """Whether `large` has lags, terms or tails that `small` lacks. They cannot be negative."""
    if large.dist != small.dist:
        return True
    if isinstance(large, CovarianceModel) and isinstance(small, CovarianceModel):
        had = _lags(small, dim)
        return not isinstance(large, VEC) and any(
            name not in had or lag.terms > had[name].terms
            for name, lag in _lags(large, dim).items()
        )
    wide, narrow = (layout_of(model, dim).columns for model in (large, small))
    return any(
        len(wide[name]) > len(narrow.get(name, ()))
        for name, parameter in large.parameters(dim).items()
        if np.isfinite(parameter.lower).all() and not any(parameter.unit)
    )


def _mean_contains(large: Mean, small: Mean) -> bool:
    if large == small or isinstance(small, ZeroMean):
        return True
    if not isinstance(large, LaggedMean):
        return False
    if not isinstance(small, LaggedMean):
        return isinstance(small, ConstantMean)
    return large.p >= small.p and large.q >= small.q and small.separable >= large.separable


def _recursion_contains(large: Model, small: Model, dim: int) -> bool:
    if isinstance(large, CovarianceModel) and isinstance(small, CovarianceModel):
        room = _lags(large, dim)
        return (
            large.init == small.init
            and small.targeting >= large.targeting
            and getattr(large, "shrinkage", None) == getattr(small, "shrinkage", None)
            and all(
                name in room and room[name].shape >= lag.shape and room[name].terms >= lag.terms
                for name, lag in _lags(small, dim).items()
            )
        )
    if isinstance(small, CCC) and isinstance(large, DCC):
        options_nest = large.init == small.init and not small.diagonal
    else:
        options_nest = type(large) is type(small) and all(
            _option_contains(field.name, getattr(large, field.name), getattr(small, field.name))
            for field in dataclasses.fields(large)
        )
    return options_nest and all(
        wide.dist == narrow.dist and _recursion_contains(wide, narrow, 1)
        for wide, narrow in zip(margins_of(large, dim), margins_of(small, dim), strict=True)
    )


def _option_contains(name: str, large: int, small: int) -> bool:
    if name in _GROWING:
        return large >= small
    if name in ("targeting", "diagonal"):
        return large <= small
    return name in _COMPARED_APART or large == small


def margins_of(model: Model, dim: int) -> tuple[Model, ...]:
    margins = getattr(model, "margins", ())
    return margins if isinstance(margins, tuple) else (margins,) * dim


def embed(
    large: Model,
    small: Model,
    vector: np.ndarray,
    dim: int,
    regressors: int,
    intercept: np.ndarray | None = None,
) -> np.ndarray:
    """The parameters of `large` that give the model `small` at `vector`.

    `intercept` is the matrix that `small` targets, which is needed if `large` estimates it.
    """
    wide, narrow = layout_of(large, dim, regressors), layout_of(small, dim, regressors)
    theta = wide.unflatten(np.zeros(wide.size))
    if intercept is not None:
        _set_intercept(theta, wide, intercept)
    if "nu" in theta:
        theta["nu"] = np.asarray(wide.parameters["nu"].upper)
    given = narrow.unflatten(vector)
    converted: dict[str, np.ndarray] = {}
    covariances = isinstance(large, CovarianceModel) and isinstance(small, CovarianceModel)
    if covariances and not isinstance(small, VEC):
        for lag in _lags(small, dim):  # type: ignore[arg-type]
            converted |= _from_terms(large, lag, _terms(small, given, lag, dim))
    for name in theta.keys() & given.keys() - converted.keys():
        places = {tuple(each): place for place, each in enumerate(wide.columns[name].tolist())}
        flat = theta[name].flatten()
        if wide.shapes[name] == narrow.shapes[name]:
            flat[:] = np.ravel(given[name])
        else:
            flat[[places[tuple(each)] for each in narrow.columns[name].tolist()]] = given[name]
        theta[name] = flat
    return np.concatenate([np.ravel(values) for values in (theta | converted).values()])


def _set_intercept(theta: dict[str, np.ndarray], layout: Layout, intercept: np.ndarray) -> None:
    for name, parameter in layout.parameters.items():
        if name == "C":
            values, vectors = np.linalg.eigh(intercept)
            theta[name] = _triangular_root((vectors * np.sqrt(np.maximum(values, 0))).T)
        elif (parameter.label or name) == "omega":
            theta[name] = np.diagonal(intercept)[layout.columns[name][:, 0]]


def _triangular_root(rows: np.ndarray) -> np.ndarray:
    """The entries of the lower triangular L with LL′ = rows′rows, which may be singular."""
    dim = rows.shape[1]
    upper = np.linalg.qr(np.vstack([rows, np.zeros((dim, dim))])).R
    return upper.T[np.tril_indices(dim)]


def _term_names(model: Model, lag: str) -> list[str]:
    return [lag, *(f"{lag}_{term}" for term in range(2, getattr(model, "k", 1) + 1))]


def _terms(model: Model, theta: Params, lag: str, dim: int) -> np.ndarray:
    """The matrices Mₖ of one lag of a BEKK or DVEC model."""
    if isinstance(model, DVEC) and model.forms[lag] == "matrix":
        root = np.zeros((dim, dim))
        root[np.tril_indices(dim)] = theta[lag]
        return root.T[:, None, :] * np.eye(dim)
    roots = [theta[name] for name in _term_names(model, lag)]
    return np.stack([root if root.ndim == 2 else root * np.eye(dim) for root in roots])


def _from_terms(model: Model, lag: str, terms: np.ndarray) -> dict[str, np.ndarray]:
    """The parameters that give one lag the map X ↦ Σₖ Mₖ′XMₖ."""
    dim = terms.shape[-1]
    if isinstance(model, VEC):
        rows, columns = np.tril_indices(dim)
        effects = np.einsum("tik,tjl->ijkl", terms, terms)[..., rows, columns]
        # An entry off the diagonal stands for itself and for its mirror image.
        return {lag: effects[rows, columns] + (rows != columns)[:, None] * effects[columns, rows]}
    diagonals = np.diagonal(terms, axis1=1, axis2=2)
    form = model.forms[lag] if isinstance(model, DVEC) else model.kind  # type: ignore[attr-defined]
    if form == "matrix":
        return {lag: _triangular_root(diagonals)}
    roots = {_FULL: terms, _DIAGONAL: diagonals, _SCALAR: diagonals[:, 0]}[_SHAPES[form]]
    return dict(zip(_term_names(model, lag), roots, strict=False))
