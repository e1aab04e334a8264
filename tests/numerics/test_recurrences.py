import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from mgarchjax.numerics.recurrences import solve_recurrence


def in_a_loop(slopes, inputs):
    def one_row(last, row):
        return ((row[0] * last).sum(1) + row[1],) * 2

    slopes = jax.numpy.broadcast_to(slopes, (len(inputs), *slopes.shape[1:]))
    return lax.scan(one_row, 0 * inputs[0], (slopes, inputs))[1]


@pytest.mark.parametrize(
    ("rows", "unknowns", "varying"), [(1, 1, False), (8, 5, False), (77, 1, True), (21, 2, True)]
)
def test_the_solution_and_its_gradient_are_those_of_a_loop(rows, unknowns, varying):
    random = np.random.default_rng(rows)
    slopes = random.uniform(-1, 1, (rows if varying else 1, unknowns, unknowns, 3)) / unknowns
    inputs, weights = random.standard_normal((2, rows, unknowns, 3))

    def with_gradient(solve):
        solution, pull_back = jax.vjp(solve, slopes, inputs)
        return solution, *pull_back(weights)

    actual = jax.jit(lambda: with_gradient(solve_recurrence))()
    for mine, expected in zip(actual, with_gradient(in_a_loop), strict=True):
        assert_allclose(mine, expected, atol=1e-13)


def test_a_later_row_reaches_no_earlier_one():
    solve, inputs = jax.jit(solve_recurrence), np.ones((100, 1, 1))
    slopes, spoiled = np.full((1, 1, 1, 1), 0.9), inputs.copy()
    spoiled[67:] = np.nan
    assert_array_equal(solve(slopes, spoiled)[:67], solve(slopes, inputs)[:67])
