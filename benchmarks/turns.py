"""Give each loop and branch of a program a name, and count how often its body runs.

The names reach XLA's final program, so that turns counted on one device apply to another.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal


def labelled(closed: ClosedJaxpr, flows: list[str], turns: Counter | None = None) -> Callable:
    """The program as a function of its flat arguments.

    Tracing it lists the kind of each loop and branch in `flows`, and running it adds to `turns`.
    """

    def run(closed: ClosedJaxpr, *arguments, name: str | None = None) -> list:
        if name and turns is not None:
            jax.debug.callback(partial(turns.update, [name]))
        jaxpr = closed.jaxpr
        values = dict(
            zip(jaxpr.constvars + jaxpr.invars, [*closed.consts, *arguments], strict=True)
        )

        def read(atom):
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = apply(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(equation, operands: list) -> list:
        primitive, options = equation.primitive, equation.params
        if "lane_by_lane" in str(equation.source_info.name_stack):
            # Only a CPU's program has this loop.
            return bound(equation, options, operands)
        if primitive.name in ("while", "cond"):
            name = f"flow{len(flows)}"
            flows.append(primitive.name)
            with jax.named_scope(name):
                return (loop if primitive.name == "while" else branch)(name, options, operands)
        # A scan, or a call: the loops inside it need their names too.
        options = {
            key: jax.make_jaxpr(partial(run, value))(*value.in_avals)
            if isinstance(value, ClosedJaxpr) and _flows(value)
            else value
            for key, value in options.items()
        }
        return bound(equation, options, operands)

    def loop(name: str, options: dict, operands: list) -> list:
        first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

        def going(carry: list):
            return run(options["cond_jaxpr"], *operands[:first], *carry)[0]

        def turn(carry: list) -> list:
            later = run(options["body_jaxpr"], *operands[first:second], *carry, name=name)
            # Under `vmap` each lane has its own flag, and keeps its values once that is false.
            flags = going(carry)
            if not flags.ndim:
                return later
            spread = (lax.broadcast_in_dim(flags, old.shape, range(flags.ndim)) for old in carry)
            return list(map(lax.select, spread, later, carry))

        return lax.while_loop(lambda carry: going(carry).any(), turn, operands[second:])

    def branch(name: str, options: dict, operands: list) -> list:
        branches = [
            partial(run, each, name=f"{name}.{index}")
            for index, each in enumerate(options["branches"])
        ]
        return lax.switch(operands[0], branches, *operands[1:])

    return partial(run, closed)


def bound(equation, options: dict, operands: list) -> list:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(options))
    return results if primitive.multiple_results else [results]


def _flows(closed: ClosedJaxpr) -> bool:
    text = str(closed)
    return "while[" in text or "cond[" in text
