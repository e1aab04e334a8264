"""Multivariate GARCH estimation in JAX: exact derivatives and fast rolling refits.

Names are imported when first used, so that `mgarchjax --help` does not wait for JAX.
"""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mgarchjax import copulas as copulas
    from mgarchjax import datasets as datasets
    from mgarchjax import implied as implied
    from mgarchjax import plot as plot

__version__ = "0.1.0"

_EXPORTS = {
    "backtest.baselines": ["baseline"],
    "backtest.comparison": ["compare"],
    "backtest.refits": ["rolling"],
    "backtest.result": ["Rolling"],
    "backtest.subsampling": ["subsample"],
    "backtest.subsampling_result": ["Subsampling"],
    "backtest.storage": ["load"],
    "data.reading": ["read_returns"],
    "distributions.politis": ["Politis"],
    "errors": [
        "ConvergenceWarning",
        "DataError",
        "DataWarning",
        "InferenceWarning",
        "InputError",
        "MGARCHWarning",
        "ModelError",
        "StationarityWarning",
        "StorageError",
    ],
    "estimation.copula_fit": ["fit_copula"],
    "estimation.dc_profile": ["DCProfile"],
    "estimation.dispersion": ["rolling_dispersion"],
    "estimation.fitting": ["fit"],
    "estimation.hypotheses": ["likelihood_ratio_test", "spillover_test", "wald_test"],
    "estimation.likelihood": ["hessian", "loglik", "scores"],
    "estimation.pearson": ["Pearson"],
    "estimation.residual_tests": ["describe"],
    "estimation.result": ["Fit", "Forecast"],
    "estimation.selection": ["select"],
    "models.bekk": ["BEKK"],
    "models.conditional": ["CCC", "DCC"],
    "models.contract": ["Model"],
    "models.copula_garch": ["CopulaGARCH"],
    "models.dvec": ["DVEC"],
    "models.garch": ["GARCH"],
    "models.melar": ["MElAR"],
    "models.varma": ["VAR", "VARMA"],
    "models.vec": ["VEC"],
    "numerics.cache": ["enable_compilation_cache"],
    "numerics.parameters": ["Constraint", "Parameter"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
_SUBMODULES = ["copulas", "datasets", "implied", "plot"]

__all__ = sorted([*_HOMES, *_SUBMODULES])


def _imported(module: str) -> Any:
    # Importing JAX and pandas leaves no garbage, yet the collector would keep looking for some.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return import_module(f"{__name__}.{module}")
    finally:
        if collecting:
            gc.enable()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return _imported(name)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(_imported(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
