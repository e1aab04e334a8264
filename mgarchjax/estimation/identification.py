"""Parameters about which the data say too little for the usual standard error."""

import re
from functools import lru_cache

import numpy as np

from mgarchjax.core.sample import Sample
from mgarchjax.declarations.parameters import Layout

#: A regressor must be on for this many rows, or the residuals there, being fitted, are too small.
FEWEST_EVENTS = 10
# The stems of the labels of a recursion's memory, and of the weights of the shocks that feed it.
_FED_BY = {"beta": ("alpha", "gamma"), "b": ("a", "g")}
# The squared distance from zero, in standard errors, of weights that are more than noise.
_CLEAR_OF_ZERO = 4.0


@lru_cache(maxsize=256)
def recursions(layout: Layout) -> list[tuple[list[int], list[int]]]:
    """Where each recursion's memory lies, and its shocks' weights, without which it has none."""
    places: dict[tuple[str, tuple[int, ...]], list[int]] = {}
    for name, parameter in layout.parameters.items():
        if match := re.fullmatch(r"([a-z]+)[1-9]\d*", parameter.label or name):
            for position, columns in zip(layout.positions(name), layout.columns[name], strict=True):
                places.setdefault((match[1], tuple(columns)), []).append(int(position))
    pairs = (
        (memory, [each for feed in _FED_BY[stem] for each in places.get((feed, columns), ())])
        for (stem, columns), memory in places.items()
        if stem in _FED_BY
    )
    return [(memory, shocks) for memory, shocks in pairs if shocks]


def switched_off(layout: Layout, fixed: np.ndarray) -> np.ndarray:
    """The memory of each recursion whose shocks all have a weight that is fixed at zero."""
    off = np.zeros(layout.size, bool)
    for memory, shocks in recursions(layout):
        off[memory] = (fixed[shocks] == 0).all()
    return off


def unfed_memories(
    layout: Layout, slots: np.ndarray, points: np.ndarray, curvature: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """In each window, the memories among `slots` whose shocks may have no weight.

    A search then picks the memory that best fits the noise, and it looks precise. So the weights
    are judged at that memory, which is about a likelihood ratio against no dynamics. `curvature` is
    that of `slots`.
    """
    unfed = np.zeros(points.shape, bool)
    place_of = {slot: place for place, slot in enumerate(slots.tolist())}
    for memory, shocks in recursions(layout):
        if not place_of.keys() >= {*memory, *shocks}:
            continue
        tested = np.array([place_of[each] for each in shocks if free[each]], int)
        others = np.array(
            [
                place
                for slot, place in place_of.items()
                if free[slot] and slot not in memory + shocks
            ],
            int,
        )
        weights = points[:, slots[tested], None]
        cross = curvature[:, others[:, None], tested] @ weights
        cutoff = np.finfo(float).eps * len(others)
        adjusted = np.linalg.pinv(curvature[:, others[:, None], others], cutoff) @ cross
        own = weights.mT @ curvature[:, tested[:, None], tested] @ weights
        in_noise = np.abs(own - cross.mT @ adjusted)[:, 0] < _CLEAR_OF_ZERO
        held_on = points[:, shocks][:, ~free[shocks]].any(1, keepdims=True)
        unfed[:, memory] = in_noise & ~held_on & free[memory]
    return unfed


def of_rare_events(layout: Layout, samples: Sample) -> np.ndarray:
    """In each window, the coefficients of regressors that seldom leave their usual value."""
    rare = np.zeros((len(samples.exog), layout.size), bool)
    if count := samples.exog.shape[-1]:
        involved = layout.involves(layout.dim + count)[:, layout.dim :]
        for window, (padded, weights) in enumerate(zip(samples.exog, samples.weights, strict=True)):
            exog = np.asarray(padded)[weights > 0]
            events = np.count_nonzero(exog != np.median(exog, 0), axis=0)
            rare[window] = (involved & (events > 0) & (events < FEWEST_EVENTS)).any(1)
    return rare
