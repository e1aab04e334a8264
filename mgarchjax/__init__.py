"""Multivariate GARCH estimation in JAX: exact derivatives and fast rolling refits.

Names are imported when first used, so that `mgarchjax --help` does not wait for JAX.
"""

import gc
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mgarchjax.version import __version__ as __version__

if TYPE_CHECKING:
    from mgarchjax import copulas as copulas
    from mgarchjax import datasets as datasets
    from mgarchjax import implied as implied
    from mgarchjax import plot as plot

_EXPORTS = {
    "results.baselines": ["baseline"],
    "analysis.comparison": ["compare"],
    "runs.many": ["fit_many"],
    "runs.refits": ["rolling"],
    "results.rolling": ["Rolling"],
    "analysis.subsampling": ["subsample"],
    "analysis.subsampling_result": ["Subsampling"],
    "results.loading": ["load"],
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
        "PrecisionWarning",
        "StationarityWarning",
        "StorageError",
    ],
    "analysis.copula_fit": ["fit_copula"],
    "methods.dc_profile": ["DCProfile"],
    "analysis.dispersion": ["rolling_dispersion"],
    "analysis.distribution_tests": ["goodness_of_fit"],
    "runs.fitting": ["fit"],
    "analysis.hypotheses": ["likelihood_ratio_test", "spillover_test", "wald_test"],
    "pure.likelihood": ["hessian", "loglik", "scores"],
    "pure.paths": ["filter", "forecast", "simulate"],
    "pure.estimating": ["estimate"],
    "pure.reparameterising": ["unconstrained"],
    "pure.conversion": ["to_params", "to_theta"],
    "pure.checking": ["check_model"],
    "methods.pearson": ["Pearson"],
    "results.residual_tests": ["describe"],
    "results.fit": ["Fit", "Forecast"],
    "analysis.selection": ["select"],
    "models.covariance.bekk": ["BEKK"],
    "models.correlation.conditional": ["CCC", "DCC"],
    "models.univariate.aparch": ["APARCH"],
    "models.univariate.egarch": ["EGARCH"],
    "models.correlation.deco": ["DECO"],
    "models.covariance.gogarch": ["GOGARCH"],
    "core.contract": ["Model"],
    "models.copula.copula_garch": ["CopulaGARCH"],
    "models.covariance.dvec": ["DVEC"],
    "models.univariate.garch": ["GARCH"],
    "models.covariance.melar": ["MElAR"],
    "models.varma": ["VAR", "VARMA"],
    "models.covariance.vec": ["VEC"],
    "runtime.cache": ["enable_compilation_cache"],
    "declarations.parameters": ["Constraint", "Parameter"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
_SUBMODULES = ["copulas", "datasets", "implied", "plot"]

__all__ = sorted([*_HOMES, *_SUBMODULES])


def _imported(module: str) -> ModuleType:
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
