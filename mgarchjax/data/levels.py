"""Telling prices from returns, whatever their units."""

import numpy as np

# Not 1: a few prices at or below zero are faults in a price series, not a sign of returns.
_POSITIVE_SHARE = 0.95


def is_mostly_positive(series: np.ndarray) -> bool:
    return bool(np.count_nonzero(series > 0) >= _POSITIVE_SHARE * len(series))


def is_persistent(series: np.ndarray) -> bool:
    """Whether the series stays about as close to its last value as a random walk does."""
    centred = series - series.mean()
    steps = centred[1:] - centred[:-1]
    # The Durbin-Watson ratio is near 2 for returns, and rarely over 60 / T for a random walk.
    limit = min(max(80 / len(series), 0.2), 1.0)
    return bool(steps @ steps < limit * (centred @ centred))


def looks_like_prices(series: np.ndarray) -> bool:
    return is_mostly_positive(series) and is_persistent(series)
