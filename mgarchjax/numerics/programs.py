"""Compile functions once, in float64, and on a CPU as one native loop.

XLA runs a loop on a CPU as many small calls a step, which costs more than the arithmetic of a
variance recursion. A call that carries the attribute `xla_cpu_small_call` is instead compiled
whole, loops included. `one_kernel` sets it on code that XLA's whole-call emitter is known to
handle. Everything else, and every other device, is compiled in the ordinary way.
"""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, update_wrapper
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

from mgarchjax.numerics import cache

Result = TypeVar("Result")

_CPU_OPTIONS = {
    # The whole-call emitter cannot call into the YNNPACK library.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The first turns vectorised sums into scalar ones. The second competes with our own threads.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
_FUSIBLE = frozenset(
    """
    abs add add_any and argmax argmin atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    closed_call concatenate cond convert_element_type copy cos custom_jvp_call digamma div
    dynamic_slice dynamic_update_slice empty eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad polygamma pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic sign sin slice split sqrt square squeeze stack stop_gradient sub tanh
    tile transpose unstack while xla_metadata_value xor
    """.split()  # noqa: SIM905
)
_LANES = "lanes"
_MOST_KEPT = 64
# The attribute is XLA's own and may change, so it is set only under the releases that were tested.
_NEWEST_TESTED_JAX = (0, 12)

_fusing: ContextVar[bool] = ContextVar("fusing", default=False)
_in_lanes: ContextVar[bool] = ContextVar("in_lanes", default=False)


def fusing() -> bool:
    """Whether the code being traced may become one kernel, and so should avoid library calls."""
    return _fusing.get()


def _fuses_on_cpu() -> bool:
    choice = os.environ.get("MGARCHJAX_FUSE")
    return choice != "0" if choice else jax.__version_info__[:2] <= _NEWEST_TESTED_JAX


def _fusible(jaxpr: Jaxpr) -> bool:
    return all(
        equation.primitive.name in _FUSIBLE
        and all(_fusible(inner) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def _opened(
    function: Callable[[], Result],
) -> tuple[Jaxpr, list[Any], Callable[[list[Any]], Result]]:
    """Trace a closure. Return its jaxpr, the arrays that it reads, and itself as their function."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    traced = [
        place for place, each in enumerate(closed.consts) if isinstance(each, jax.core.Tracer)
    ]
    read = [place for place in traced if closed.consts[place].size]

    def of_inputs(inputs: list[Any]) -> Result:
        consts = list(closed.consts)
        for place in traced:
            given = place in read
            consts[place] = inputs[read.index(place)] if given else jnp.zeros_like(consts[place])
        outputs = jax.core.eval_jaxpr(closed.jaxpr, consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return closed.jaxpr, [closed.consts[place] for place in read], of_inputs


def one_kernel(function: Callable[..., Result], *args: Any) -> Result:
    """Call `function`, as one CPU kernel if it can be one. Do not differentiate through this."""
    if not fusing():
        return function(*args)
    jaxpr, inputs, of_inputs = _opened(lambda: function(*args))
    if not _fusible(jaxpr):
        return of_inputs(inputs)

    # XLA aborts on an input that the call never reads. So a barrier keeps constants from being
    # folded in, and the result depends on a tally that reads every input.
    @jax.jit
    def call(inputs: list[jax.Array]) -> tuple[Result, jax.Array]:
        tally = sum(((each.ravel()[0] != 0).astype(int) for each in inputs), jnp.zeros((), int))
        return lax.optimization_barrier((of_inputs(inputs), tally))

    outputs, tally = call(lax.optimization_barrier(inputs))
    tally = set_xla_metadata(tally, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(lambda each: jnp.where(tally >= 0, each, jnp.zeros_like(each)), outputs)


def when(condition: jax.Array, compute: Callable[[], Result], otherwise: Result) -> Result:
    """Like `lax.cond`, but under `vmap` it still skips the work if no lane needs it."""
    if not _in_lanes.get():
        return lax.cond(condition, compute, lambda: otherwise)
    needed = lax.pmax(condition.astype(int), _LANES) > 0
    computed = lax.cond(needed, compute, lambda: otherwise)
    return jax.tree.map(partial(jnp.where, condition), computed, otherwise)


def across_lanes(function: Callable[..., Result], *args: Any) -> Result:
    """`vmap` over the first axis of every argument, in a way that `when` knows about."""
    if len(jax.tree.leaves(args)[0]) == 1:
        # With one lane, `vmap` would only add a select to every loop.
        alone = function(*jax.tree.map(lambda leaf: leaf[0], args))
        return jax.tree.map(lambda leaf: leaf[None], alone)
    token = _in_lanes.set(True)
    try:
        return jax.vmap(function, axis_name=_LANES)(*args)
    finally:
        _in_lanes.reset(token)


def current_device() -> Any:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.devices(device)[0] if device is None or isinstance(device, str) else device


@contextmanager
def _tracing(fuse: bool) -> Iterator[None]:
    token = _fusing.set(fuse)
    try:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            yield
    finally:
        _fusing.reset(token)


class Program:
    """A function of one hashable argument and some arrays, compiled once for each shape.

    It computes in float64 whatever the caller's setting, and returns NumPy arrays.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._compiled: OrderedDict[Hashable, Any] = OrderedDict()
        self._locks: dict[Hashable, threading.Lock] = {}
        update_wrapper(self, function)

    def __call__(self, static: Hashable, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in map(np.asarray, leaves))
        device = current_device()
        key = (static, structure, shapes, device)
        with jax.enable_x64(True):
            compiled = self._compiled.get(key) or self._compile_once(key, args)
            return jax.tree.map(np.asarray, compiled(*args))

    def _compile_once(self, key: tuple[Any, ...], args: Any) -> Any:
        with self._locks.setdefault(key, threading.Lock()):
            compiled = self._compiled.get(key) or self._load_or_compile(key, args)
            self._compiled[key] = compiled
        if len(self._compiled) > _MOST_KEPT:
            self._locks.pop(self._compiled.popitem(last=False)[0], None)
        return compiled

    def _load_or_compile(self, key: tuple[Any, ...], args: Any) -> Any:
        static, structure, shapes, device = key
        fuse = device.platform == "cpu" and _fuses_on_cpu()
        where = (str(device), device.device_kind, fuse)
        file = cache.file_for(self.function, static, str(structure), shapes, where)
        compiled = file and cache.load(file, device)
        if not compiled:
            compiled = self._compile(static, args, fuse)
            if file:
                cache.store(file, compiled)
        return compiled

    def _compile(self, static: Hashable, args: Any, fuse: bool) -> Any:
        if fuse:
            try:
                return self._lower(static, args, fuse=True).compile(_CPU_OPTIONS)
            except jax.errors.JaxRuntimeError:
                pass  # An XLA without these options or that emitter: slower, and the same result.
        return self._lower(static, args, fuse=False).compile()

    def _lower(self, static: Hashable, args: Any, fuse: bool) -> Any:
        bound = update_wrapper(partial(self.function, static), self.function)
        del bound.__wrapped__
        with _tracing(fuse):
            return jax.jit(bound).lower(*args)
