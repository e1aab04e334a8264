import jax.numpy as jnp
import numpy as np
import pytest

import mgarchjax as mg

RETURNS = mg.datasets.load("eustocks").to_numpy()[200:260, :2]


class Sound(mg.Model):
    def parameters(self, dim):
        return {
            "floor": mg.Parameter("column", start=0.05, lower=0, unit=(2,)),
            "a": mg.Parameter(start=0.05, lower=0),
            "b": mg.Parameter(start=0.9, lower=0),
        }

    def news(self, shock):
        return jnp.outer(shock, shock)

    def step(self, params, state, shock):
        floor = params["floor"] * jnp.eye(len(shock))
        return floor + params["a"] * self.news(shock) + params["b"] * state


def declaring(**parameters):
    return {"parameters": lambda self, dim: Sound.parameters(self, dim) | parameters}


def branching(self, shock):
    return jnp.outer(shock, shock) * (2 if shock[0] < 0 else 1)


def stepping(change):
    return {"step": lambda *row: change(Sound.step(*row))}


@pytest.mark.parametrize(
    "model",
    [Sound(), pytest.param(mg.DCC(dist="t", asymmetric=True), marks=pytest.mark.slow)],
    ids=repr,
)
def test_a_sound_model_has_no_fault(model):
    check = mg.check_model(model, RETURNS)
    assert repr(check) == f"{model!r}: no fault found."
    assert check.ok


QUICK = [
    (declaring(a=0.05), "error", "Declare it as mg.Parameter"),
    (declaring(a=mg.Parameter(lower=0.1)), "declaration", "a is past its lower bound"),
    ({"constraints": lambda *_: [mg.Constraint({"c": 1}, upper=1)]}, "declaration", "'c'"),
    ({"news": branching}, "error", "`step`, at line"),
    (stepping(jnp.diag), "shape", "`step` gives the shape [2], and needs [2, 2]"),
    ({"covariance": lambda self, params, state: state[0]}, "shape", "`covariance` gives"),
    (stepping(lambda state: state.astype("float32")), "dtype", "`step` gives float32"),
    ({"initial_state": lambda *_: jnp.eye(2, dtype=int)}, "dtype", "`initial_state` gives int64"),
    ({"news": lambda _, e: -9 * jnp.outer(e, e)}, "covariance", "not positive definite"),
    (declaring(floor=mg.Parameter("column", start=0.05)), "unit", "'floor' needs unit=(2,)"),
]
SLOW = [
    ({"news": lambda _, e: jnp.outer(e, abs(e))}, "covariance", "not symmetric"),
    ({"news": lambda _, e: jnp.eye(2) * jnp.sqrt(0 * e[0])}, "gradient", "mu[y1] is not finite"),
    (declaring(spare=mg.Parameter()), "gradient", "spare is zero"),
    ({"news": lambda _, e: jnp.outer(jnp.tanh(e), jnp.tanh(e))}, "unit", "depends on the data's"),
    ({"news": lambda _, e: jnp.outer(jnp.cumsum(e), jnp.cumsum(e))}, "speed", "`step` uses cumsum"),
]


@pytest.mark.parametrize(
    ("methods", "kind", "message"),
    [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW)],
)
def test_each_fault_is_named(methods, kind, message):
    check = mg.check_model(type("Faulty", (Sound,), methods)(), RETURNS)
    assert not check.ok
    assert check.faults[0].kind == kind
    assert message in check.faults[0].message
    assert message in repr(check)


def test_bad_returns_are_not_blamed_on_the_model():
    with pytest.raises(mg.DataError, match="constant"):
        mg.check_model(Sound(), np.ones((60, 2)))
