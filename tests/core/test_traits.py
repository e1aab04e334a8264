import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import mgarchjax as mg
from mgarchjax.core import filtering
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Sample
from mgarchjax.core.traits import Guarantees, trait
from mgarchjax.models.correlation.correlations import DynamicCorrelation


@pytest.mark.parametrize(
    ("model", "dim"),
    [
        (mg.GARCH(2, 2, o=1), 1),
        (DynamicCorrelation(asymmetric=True), 2),
        (DynamicCorrelation(corrected=True), 2),
        (mg.BEKK(kind="diagonal", asymmetric=True), 2),
        (mg.BEKK(), 2),
        (mg.DVEC(), 2),
        (mg.VEC(), 2),
    ],
    ids=repr,
)
def test_a_step_says_that_it_is_linear_in_its_state_exactly_when_it_is(model, dim):
    random, layout = np.random.default_rng(0), layout_of(model, dim)
    returns = random.standard_normal((20, dim))

    @jax.jit
    def slopes(vector):
        sample = Sample.of(returns, returns[:, :0], 20)
        params = filtering.prepare(model, layout.unflatten(vector), sample)[0]
        state, unravel = ravel_pytree(filtering.first_state(model, params))
        slope = jax.jacfwd(
            lambda at, shock: ravel_pytree(model.step(params, unravel(at), shock))[0]
        )
        return slope(state, -abs(returns[0])), slope(2 * state, returns[1])

    first, second = slopes(random.uniform(0.1, 0.2, layout.size))
    entry = np.arange(len(first)) % dim**2
    entrywise = not first[entry[:, None] != entry].any()
    assert trait(model, Guarantees).linear_in_state == (entrywise and np.allclose(first, second))
