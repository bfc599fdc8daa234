"""Compiling a loop of small steps as one machine-code function."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxcp._numerics.backend import tuning
from jaxcp._numerics.trees import select

Result = TypeVar("Result")

# What XLA's single-function emitter is known to handle. A scatter or a library call is not.
_PLAIN = frozenset(
    """
    abs add and argmax argmin bitcast_convert_type broadcast_in_dim clamp closed_call concatenate
    cond convert_element_type copy custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p
    logistic lt max min mul ne neg not optimization_barrier or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign slice split sqrt square squeeze stack
    stop_gradient sub transpose unstack while xla_metadata_value xor
    """.split()  # noqa: SIM905
)


def _is_plain(jaxpr: core.Jaxpr) -> bool:
    return all(
        equation.primitive.name in _PLAIN
        and all(map(_is_plain, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def apart(make: Callable[[], Result], index: jax.Array) -> Result:
    """`make()`, computed once and stored. `index` is any traced number that is not negative.

    On CPU, XLA copies a gather into each loop that reads it, and then vectorises none of them. It
    removes `optimization_barrier` before that, but cannot see through a branch.
    """
    if not tuning().folds:
        return make()
    closed, shapes = jax.make_jaxpr(make, return_shape=True)()
    blank = [jnp.zeros(shape.shape, shape.dtype) for shape in jax.tree.leaves(shapes)]
    made = lax.cond(index >= 0, core.jaxpr_as_fun(closed), lambda: blank)
    return jax.tree.unflatten(jax.tree.structure(shapes), made)


def fused(loop: Callable[[], Result]) -> Result:
    """`loop()`, without XLA's cost of some 80 ns for each operation in each step on CPU.

    XLA does this by itself only to loops that touch under 1 kB, and marks them with the attributes
    used here. A release that ignores them is slower and no less right. Derivatives, other back
    ends, callers' own compilations and loops with unusual operations take the ordinary path.
    """
    if not tuning().fused_loops:
        return loop()
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()

    def ordinary(*inputs: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    def touching(*inputs: Any) -> Any:
        # The emitter aborts on an argument that XLA has found to be unused, so all are used,
        # and a barrier keeps XLA from putting constants in their place.
        touch = sum(value.ravel()[0].astype(jnp.float32) for value in inputs)
        return touch, ordinary(*inputs)

    @jax.custom_batching.custom_vmap
    def marked(*inputs: Any) -> Any:
        # Marking a value marks the operation that made it, which here is the call.
        touch, outputs = jax.jit(touching)(*lax.optimization_barrier(inputs))
        touch = set_xla_metadata(touch, xla_cpu_small_call="true", inlineable="false")
        return [lax.optimization_barrier((value, touch))[0] for value in outputs]

    @marked.def_vmap
    def mapped(_: int, batched: list[bool], *inputs: Any) -> Any:
        # Mapping can turn an update into a scatter, so the mapped loop is judged afresh.
        axes = tuple(0 if flag else None for flag in batched)
        outputs = fused(lambda: jax.vmap(ordinary, axes)(*inputs))
        return outputs, [True] * len(outputs)

    differentiable = jax.custom_jvp(lambda *inputs: marked(*inputs))
    differentiable.defjvp(functools.partial(jax.jvp, ordinary))
    solid = closed.consts and all(jnp.size(value) for value in closed.consts)
    outputs = (differentiable if solid and _is_plain(closed.jaxpr) else ordinary)(*closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def mapped(work: Callable[[Any], Result], items: Any) -> Result:
    """`vmap`, but on CPU one item at a time, so that its arrays stay in the first-level cache."""
    if tuning().sequential_scan:
        return fused(lambda: lax.map(work, items))
    return jax.vmap(work)(items)


@jax.custom_batching.custom_vmap
def _most(number: jax.Array) -> jax.Array:
    """`number`, or under `vmap` the largest of all."""
    return number


_most.def_vmap(lambda _, __, numbers: (_most(jnp.max(numbers)), False))


def over_blocks(
    used: jax.Array, step: Callable[[jax.Array, Result], Result], state: Result, back: bool = False
) -> Result:
    """`step(block, state)` for each block below `used`, from the first or else `back` to it.

    Under `vmap` on an accelerator, all series are at the same block. If each had its own, every
    slice would be a gather, which a TPU runs as a loop over the series.
    """
    together = not tuning().sequential_scan
    most = _most(used) if together else used

    def turn(index: jax.Array, state: Result) -> Result:
        block = most - 1 - index if back else index
        return select(block < used, step(block, state), state) if together else step(block, state)

    return lax.fori_loop(jnp.int32(0), most, turn, state)
