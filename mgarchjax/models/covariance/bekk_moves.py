"""Moves from one peak of the full BEKK likelihood toward another.

They act on whitened returns, so that they do not depend on units. Each changes the signs or the
directions of A or B, which a climb seldom does, and then sets C to restore the sample's covariance.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import RandomState

from mgarchjax.declarations.parameters import Params
from mgarchjax.models.covariance.bekk_starts import turn

_MOST_PERSISTENCE = 0.995
_LEAST_INTERCEPT = 0.003
# Each peak is this much less likely to be moved from than the one above it.
_NEXT_PEAK = 0.7
Pair = tuple[np.ndarray, np.ndarray]
NAMES = []


def _direction(random: RandomState, dim: int) -> np.ndarray:
    vector = random.standard_normal(dim)
    return np.outer(vector, vector) / (vector @ vector)

def _size(m): return np.linalg.norm(m) / len(m) ** 0.5

def flip_a(a, b, random):
    left, values, right = np.linalg.svd(a)
    k = random.randint(len(a))
    values = np.maximum(values, 0.3 * _size(a)); values[k] *= -1
    return left * values @ right, b
def reflect_a_right(a, b, random): return a - 2 * a @ _direction(random, len(a)), b
def reflect_a_left(a, b, random): return a - 2 * _direction(random, len(a)) @ a, b
def _component(b, random):
    values, vectors = np.linalg.eig(b)
    k = np.argsort(np.abs(values))[random.randint(len(b))]
    p = np.outer(vectors[:, k], np.linalg.pinv(vectors)[k])
    return values[k], p
def _real(v, m): return m.real * (2 if v.imag else 1)
def reflect_a_along_b(a, b, random):
    v, p = _component(b, random)
    return a - 2 * a @ (p.real if not v.imag or len(a) == 2 else 2 * p.real), b
def fresh_a(a, b, random): return _size(a) * turn(random, len(a), 1.5, random.rand() < .5), b
def flip_b(a, b, random):
    v, p = _component(b, random)
    return a, b - 2 * _real(v, v * p)
def redraw_b(a, b, random):
    v, p = _component(b, random)
    return a, b + _real(v, (random.uniform(-.6, .99) * v / abs(v) - v) * p)
def shrink_b(a, b, random): return a, b - random.uniform(.1, 1) * b @ _direction(random, len(a))
def reflect_b(a, b, random): return a, b - 2 * b @ _direction(random, len(a))
def turn_b(a, b, random): return a, b @ turn(random, len(a), random.uniform(.1, 1), False)
def fresh_b(a, b, random): return a, random.choice([.75, .9, .97]) * turn(random, len(a), random.choice([.05, .3]), False)
def jolt(a, b, random): return a + .1 * random.standard_normal(a.shape), b + .05 * random.standard_normal(a.shape)
def fresh(a, b, random):
    s, m, t = [(.04, .93, .05), (.1, .75, .1), (.015, .98, 0), (.05, .55, .4)][random.randint(4)]
    return s**.5 * turn(random, len(a), .8, random.rand() < .5), m**.5 * turn(random, len(a), t, False)
def fresh_mirror(a, b, random):
    return .22 * turn(random, len(a), .8, random.rand() < .5), .92 * turn(random, len(a), .2, True)
def wild(a, b, random):
    return .25 * turn(random, len(a), 1.5, random.rand() < .5), .85 * turn(random, len(a), 2, random.rand() < .5)
def swap(a, b, random): return a, b

MOVES = dict.fromkeys([flip_a, reflect_a_right, reflect_a_left, reflect_a_along_b, fresh_a, flip_b, redraw_b, shrink_b, reflect_b, turn_b, fresh_b, jolt, fresh, fresh_mirror, wild, swap], 1.0)


def moved(
    peaks: Sequence[Params], terms: Sequence[str], covariance: np.ndarray, random: RandomState
) -> Params:
    """A new start. `terms` names the matrices, of which those of the memory begin with B."""
    dim, root = len(covariance), np.linalg.cholesky(covariance)
    unroot = np.linalg.inv(root)
    ranks = (random.geometric(1 - _NEXT_PEAK, 2) - 1) % len(peaks)
    peak, other = (peaks[rank] for rank in ranks)
    weights = np.array(list(MOVES.values()))
    move = list(MOVES)[random.choice(len(MOVES), p=weights / weights.sum())]
    NAMES.append((move.__name__, ranks[0]))
    white = {name: root.T @ peak[name] @ unroot.T for name in terms}
    shock, memory = (
        random.choice([name for name in terms if (name[0] == "B") == wanted] or [""])
        for wanted in (False, True)
    )
    if move is swap:
        white[shock] = root.T @ peaks[(ranks[0] + 1 + ranks[1]) % len(peaks)][shock] @ unroot.T
    white[shock], changed = move(white[shock], white.get(memory, np.eye(dim)), random)
    if memory:
        white[memory] = changed

    # Falls come on few days, so their terms add little.
    lasting = [matrix for name, matrix in white.items() if name[0] != "G"]
    carried = sum(matrix.T @ matrix for matrix in lasting)
    operator = sum(np.kron(matrix, matrix) for matrix in lasting) if "C" in peak else carried
    shrink = min(_MOST_PERSISTENCE / np.abs(np.linalg.eigvals(operator)).max(), 1)
    start = {name: shrink**0.5 * unroot.T @ matrix @ root.T for name, matrix in white.items()}
    if "C" in peak:
        values, vectors = np.linalg.eigh(np.eye(dim) - shrink * carried)
        intercept = vectors * np.maximum(values, _LEAST_INTERCEPT) @ vectors.T
        start["C"] = (root @ np.linalg.cholesky(intercept))[np.tril_indices(dim)]
    return {**peak, **start}
