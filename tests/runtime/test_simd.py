import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mgarchjax.numerics import linalg
from mgarchjax.runtime.simd import side_by_side

RANDOM = np.random.default_rng(0)


def test_the_logarithm_is_right_to_the_last_digits():
    x = np.concatenate([np.exp(RANDOM.uniform(-700, 700, 2000)), RANDOM.uniform(0.5, 2, 2000)])
    x[:4] = 1, 1 + 1e-15, 1 - 1e-15, 2**0.5
    logarithm = jax.jit(lambda x: side_by_side(jnp.log, x))
    np.testing.assert_allclose(logarithm(x), np.log(x), rtol=1e-15, atol=0)
    special = logarithm(np.array([0, -0.0, -1, np.inf, -np.inf, np.nan]))
    np.testing.assert_array_equal(special, [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan])


def test_forward_mode_reaches_the_lanes_and_what_the_function_closes_over():
    x, change = RANDOM.uniform(0.5, 2, (2, 3, 5))
    real = np.arange(5) < 4

    def mapped(scale, x):
        return side_by_side(lambda own, real: jnp.log(scale * own).sum() * real, x, real)

    value, moved = jax.jit(lambda x: jax.jvp(mapped, (2.0, x), (0.5, change)))(x)
    np.testing.assert_allclose(value, np.log(2 * x).sum(0) * real, rtol=1e-14)
    np.testing.assert_allclose(moved, (0.25 + change / x).sum(0) * real, rtol=1e-14)


@pytest.mark.parametrize("size", [3, 7, 13])
def test_inverses_agree_with_numpy_and_an_indefinite_matrix_spoils_no_other(size):
    roots = RANDOM.standard_normal((9, size, 2 * size)) * np.geomspace(1e-3, 1e3, size)[:, None]
    matrices = roots @ roots.transpose(0, 2, 1)
    # Two negative pivots, whose product is positive.
    matrices[0] = np.diag([-1.0, -1.0, *np.ones(size - 2)])
    inverses, logdets = jax.jit(lambda last: side_by_side(linalg.inverse_logdet, last))(
        np.moveaxis(matrices, 0, -1)
    )
    np.testing.assert_allclose(np.moveaxis(inverses, -1, 0), np.linalg.inv(matrices), rtol=1e-9)
    np.testing.assert_allclose(logdets[1:], np.linalg.slogdet(matrices[1:])[1], rtol=1e-12)
    assert np.isnan(logdets[0])


def test_any_function_gives_what_it_gives_one_at_a_time():
    weights = RANDOM.standard_normal((3, 3))

    def function(matrix, x):
        total = lax.scan(lambda carry, row: (jnp.tanh(carry + row), None), x, matrix)[0]
        picked = matrix.T[jnp.argmax(x)] + jnp.pad(x[1:], (1, 0), constant_values=x[2])
        joined = jnp.concatenate([weights[0], jnp.pad(x, 1), (matrix @ weights).ravel()])
        return {"moving": (total * picked, jnp.where(joined > 0, joined, x[0])), "still": weights}

    arguments = RANDOM.standard_normal((3, 3, 3)), RANDOM.standard_normal((3, 3))
    together = jax.jit(lambda *args: side_by_side(function, *args))(*arguments)
    alone = jax.jit(function)
    for lane in range(3):
        expected = alone(*(each[..., lane] for each in arguments))
        for got, wanted in zip(*map(jax.tree.leaves, (together, expected)), strict=True):
            np.testing.assert_allclose(got[..., lane], wanted, rtol=1e-13)
