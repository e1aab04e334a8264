"""Parameters about which the data say too little for the usual standard error."""

import re
from collections.abc import Iterator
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
    layout: Layout, slots: np.ndarray, point: np.ndarray, curvature: np.ndarray, free: np.ndarray
) -> Iterator[list[int]]:
    """The memories among `slots` whose shocks may have no weight. `curvature` is that of `slots`.

    A search then picks the memory that best fits the noise, and it looks precise. So the weights
    are judged at that memory, which is about a likelihood ratio against no dynamics.
    """
    place_of = {slot: place for place, slot in enumerate(slots.tolist())}
    for memory, shocks in recursions(layout):
        if not place_of.keys() >= {*memory, *shocks} or point[shocks][~free[shocks]].any():
            continue
        tested = np.array([place_of[each] for each in shocks if free[each]], int)
        others = np.flatnonzero(free[slots] & ~np.isin(slots, [*memory, *shocks]))
        cross, weights = curvature[np.ix_(others, tested)], point[slots[tested]]
        adjusted = np.linalg.lstsq(curvature[np.ix_(others, others)], cross @ weights)[0]
        own = weights @ curvature[np.ix_(tested, tested)] @ weights
        if abs(own - cross @ weights @ adjusted) < _CLEAR_OF_ZERO:
            yield memory


def of_rare_events(layout: Layout, sample: Sample) -> np.ndarray:
    """The coefficients of regressors that leave their usual value on only a few rows."""
    rare, exog = np.zeros(layout.size, bool), np.asarray(sample.exog)[sample.weights > 0]
    if exog.size:
        events = np.count_nonzero(exog != np.median(exog, 0), axis=0)
        involved = layout.involves(layout.dim + len(events))[:, layout.dim :]
        rare = (involved & (events > 0) & (events < FEWEST_EVENTS)).any(1)
    return rare
