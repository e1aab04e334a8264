"""A parameter that is an Equinox module, or another pytree."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import mgarchjax as mg
from mgarchjax.declarations.parameters import Layout

USD = mg.datasets.load("ecb_fx")["USD"][:1000]


def network():
    return eqx.nn.MLP(1, "scalar", 2, 1, activation=jnp.tanh, key=jax.random.key(0))


class Neural(mg.Model):
    def parameters(self, dim):
        return {"net": mg.Parameter(start=network(), lower=-3, upper=3)}

    def step(self, params, state, shock):
        weight = 0.2 * jax.nn.sigmoid(params["net"](shock / jnp.sqrt(state[0])))
        return state + weight * (shock[:, None] ** 2 - state)


class Grouped(mg.Model):
    """GARCH, with its weights in a dictionary."""

    def parameters(self, dim):
        return {
            "omega": mg.Parameter("column", start=0.01, lower=0, unit=(2,)),
            "weights": mg.Parameter(start={"news": 0.03, "old": [np.array([0.96])]}, lower=0),
        }

    def step(self, params, state, shock):
        weights = params["weights"]
        return (params["omega"] + weights["news"] * shock**2 + weights["old"][0] * state[0])[None]


def test_a_dictionary_of_weights_is_fitted_like_the_same_weights_apart():
    fit, garch = mg.fit(Grouped(), USD), mg.fit(mg.GARCH(), USD)
    assert list(fit.params.index[2:]) == ["weights.news", "weights.old.0[0]"]
    assert_allclose(fit.params, garch.params, rtol=1e-4)
    assert fit.theta["weights"]["old"][0] == fit.params["weights.old.0[0]"]


def test_a_module_needs_no_flattening_even_if_it_is_first_built_within_a_trace():
    model, x, net = Neural(mean="zero"), USD.to_numpy()[:60], network()
    variances = jax.jit(lambda x: mg.filter(model, {"net": net}, x).covariance)(x)[:, 0, 0]

    (inner, shift), (outer, level) = ((np.ravel(each.weight), each.bias) for each in net.layers)
    expected = [np.mean(x**2)]
    for shock in x[:-1]:
        output = outer @ np.tanh(inner * shock / expected[-1] ** 0.5 + shift) + level[0]
        expected.append(expected[-1] + 0.2 / (1 + np.exp(-output)) * (shock**2 - expected[-1]))
    assert_allclose(variances, expected, rtol=1e-12)

    params = mg.to_params(model, {"net": net}, x)
    assert params["net.layers.0.weight[1,0]"] == net.layers[0].weight[1, 0]
    theta = mg.to_theta(model, params, x)
    assert isinstance(theta["net"], eqx.nn.MLP)
    gradient = jax.jit(jax.grad(lambda theta: mg.loglik(model, theta, x)))(theta)
    assert_allclose(ravel_pytree(gradient)[0], mg.scores(model, params, x).sum(0))
    with pytest.raises(mg.ModelError, match="must hold arrays of shapes"):
        mg.loglik(model, {"net": net.layers[0]}, x)


def test_the_settings_of_a_module_are_kept_and_not_estimated():
    class Scaled(eqx.Module):
        weight: jax.Array
        power: int = 2
        gain: float = 0.5
        kind: str = "even"

    layout = Layout({"part": mg.Parameter(start=Scaled(jnp.ones((1, 2))))}, [], 1)
    assert layout.labels(["y"]) == ["part.weight[0,0]", "part.weight[0,1]"]
    part = jax.jit(layout.unflatten)(jnp.array([3.0, 4.0]))["part"]
    assert_array_equal(part.gain * part.weight**part.power, [[4.5, 8]])
    assert part.kind == "even"


@pytest.mark.parametrize(
    ("start", "message"), [({"n": 1}, "no floats"), ({"n": np.arange(2)}, "arrays of floats")]
)
def test_a_tree_that_cannot_be_estimated_is_refused(start, message):
    with pytest.raises(mg.ModelError, match=message):
        Layout({"part": mg.Parameter(start=start)}, [], 1)
