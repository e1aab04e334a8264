"""Starting points for the full BEKK model, whose likelihood has many local optima.

A and B act through their squares, so a search seldom carries an eigenvalue across zero, and each
pattern of signs has local optima of its own. These starts therefore turn and reflect the usual
ones.
"""

from functools import cache
from typing import NamedTuple

import numpy as np


class Start(NamedTuple):
    """The sums of the squares of A and of B, and how each is turned on whitened returns."""

    shocks: float
    memory: float
    shock_turn: np.ndarray
    memory_turn: np.ndarray


class _Recipe(NamedTuple):
    shocks: float
    memory: float
    shock_angle: float = 0.0
    memory_angle: float = 0.0
    reflect_shocks: bool = False
    reflect_memory: bool = False


_PLAIN = _Recipe(0.04, 0.93)
_MILD = (
    _Recipe(0.04, 0.93, 0.5, 0.05, reflect_shocks=True),
    _Recipe(0.1, 0.75, 0.3, 0.1),
    _Recipe(0.015, 0.98, 1.0),
    _Recipe(0.1, 0.75, 0.5, 0.05, reflect_shocks=True),
    _Recipe(0.05, 0.55, 0.7, 0.4),
)
_REFLECTED_MEMORY = (
    _Recipe(0.05, 0.85, reflect_shocks=True, reflect_memory=True),
    _Recipe(0.05, 0.85, reflect_memory=True),
)


@cache
def full_starts(dim: int) -> list[Start]:
    # Past two columns a reflected B takes three times the steps, so those starts come last.
    cycle = (*_MILD, *_REFLECTED_MEMORY)
    recipes = (
        (_PLAIN, *cycle, *cycle, _MILD[0])
        if dim <= 2
        else (_PLAIN, *_MILD, *cycle, *_REFLECTED_MEMORY, _MILD[0])
    )
    # The legacy generator's stream is frozen, so the starts are the same under every NumPy.
    random = np.random.RandomState(dim)
    return [
        Start(
            recipe.shocks,
            recipe.memory,
            turn(random, dim, recipe.shock_angle, recipe.reflect_shocks),
            turn(random, dim, recipe.memory_angle, recipe.reflect_memory),
        )
        for recipe in recipes
    ]


def turn(random: np.random.RandomState, dim: int, angle: float, reflect: bool) -> np.ndarray:
    """An orthogonal matrix: Cayley's rotation by about `angle`, and perhaps a reflection."""
    identity = np.eye(dim)
    noise = random.uniform(-angle, angle, (dim, dim))
    skew = (noise - noise.T) / 2
    normal = random.standard_normal(dim)
    mirror = identity - 2 * reflect * np.outer(normal, normal) / (normal @ normal)
    return np.linalg.solve(identity - skew, identity + skew) @ mirror
