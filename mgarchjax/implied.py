"""What a model implies, for a fit or for given parameter values."""

from mgarchjax.estimation.implied import (
    arch_stationarity_bound,
    autocorrelation_of_squares,
    is_strictly_stationary,
    kurtosis,
    lyapunov_exponent,
    moment,
    volatility_impulse_response,
)
from mgarchjax.estimation.process import Process

__all__ = [
    "Process",
    "arch_stationarity_bound",
    "autocorrelation_of_squares",
    "is_strictly_stationary",
    "kurtosis",
    "lyapunov_exponent",
    "moment",
    "volatility_impulse_response",
]
