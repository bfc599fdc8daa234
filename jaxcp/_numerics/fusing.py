"""Compiling a loop of small steps as one machine-code function."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxcp._numerics.backend import tuning

Result = TypeVar("Result")

# What XLA's single-function emitter is known to handle. A scatter or a library call is not.
_PLAIN = frozenset(
    """abs add and argmax argmin bitcast_convert_type broadcast_in_dim clamp closed_call concatenate
    cond convert_element_type copy custom_jvp_call div dynamic_slice dynamic_update_slice eq exp
    expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt
    scan select_n shift_left shift_right_arithmetic shift_right_logical sign slice split sqrt square
    squeeze stack stop_gradient sub transpose unstack while xor""".split()  # noqa: SIM905
)


def _is_plain(jaxpr: core.Jaxpr) -> bool:
    return all(
        equation.primitive.name in _PLAIN
        and all(map(_is_plain, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def fused(loop: Callable[[], Result]) -> Result:
    """`loop()`, without XLA's cost of some 80 ns for each operation in each step on CPU.

    XLA does this by itself only to loops that touch under 1 kB, and marks them with the attributes
    used here. A release that ignores them is slower and no less right. Derivatives, other back
    ends and loops with unusual operations take the ordinary path.
    """
    if not tuning().fused_loops:
        return loop()
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()

    def ordinary(*inputs: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    computed = {id(v) for equation in closed.jaxpr.eqns for v in equation.outvars}

    @jax.custom_jvp
    def marked(*inputs: Any) -> Any:
        # Marking a value marks the operation that made it, which here is the call.
        mark = functools.partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")
        pairs = zip(closed.jaxpr.outvars, jax.jit(ordinary)(*inputs), strict=True)
        return [mark(value) if id(variable) in computed else value for variable, value in pairs]

    marked.defjvp(functools.partial(jax.jvp, ordinary))
    outputs = (marked if _is_plain(closed.jaxpr) else ordinary)(*closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
