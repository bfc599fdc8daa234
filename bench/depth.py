"""Counting the loop steps of a function that must follow one another.

The function's jaxpr, as `vmap` and derivatives have left it, is evaluated with a counter in each
loop whose length depends on the data. Then only the work that decides those lengths is run.

    python -m bench.depth ROWS    counts the pruned `change_probs` under the accelerator's tuning
"""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import partial_eval

from bench.series import steps as stepped_series

Counted = tuple[list[Any], Array]  # some results, and the steps that they took
_CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"


def _loops(equation: core.JaxprEqn) -> bool:
    # jaxcp's own primitive, for second derivatives, hides its loops, and `_apply` refuses it.
    return equation.primitive.name.startswith(("scan", "while", "jaxcp_")) or any(
        _loops(inner) for jaxpr in core.jaxprs_in_params(equation.params) for inner in jaxpr.eqns
    )


def _while(inputs: list[Any], cond_jaxpr: Any, body_jaxpr: Any, **sizes: int) -> Counted:
    first, second = sizes["cond_nconsts"], sizes["cond_nconsts"] + sizes["body_nconsts"]

    def going(state: Counted) -> Array:
        return _evaluate(cond_jaxpr, inputs[:first] + state[0])[0][0]

    def turn(state: Counted) -> Counted:
        carried, steps = _evaluate(body_jaxpr, inputs[first:second] + state[0])
        if (on := going(state)).ndim:  # a mapped loop, of which some copies have finished
            carried = [
                jnp.where(lax.expand_dims(on, range(on.ndim, new.ndim)), new, old)
                for new, old in zip(carried, state[0], strict=True)
            ]
        return carried, state[1] + steps + 1

    return lax.while_loop(lambda state: going(state).any(), turn, (inputs[second:], jnp.int32(0)))


def _scan(inputs: list[Any], jaxpr: Any, length: int, reverse: bool, **sizes: Any) -> Counted:
    if "ft_in" in sizes:  # in newer releases of JAX, in place of the two numbers
        sizes["num_consts"], sizes["num_carry"], _ = map(len, sizes["ft_in"].unpack())
    first, second = sizes["num_consts"], sizes["num_consts"] + sizes["num_carry"]

    def turn(carried: list[Any], items: list[Any]) -> tuple[list[Any], Counted]:
        found, steps = _evaluate(jaxpr, inputs[:first] + carried + items)
        return found[: len(carried)], (found[len(carried) :], steps)

    last, (stacked, steps) = lax.scan(turn, inputs[first:second], inputs[second:], length, reverse)
    return last + stacked, length + jnp.sum(steps, dtype=jnp.int32)


def _apply(equation: core.JaxprEqn, inputs: list[Any]) -> Counted:
    """One equation that has a loop in it."""
    name, settings = equation.primitive.name, equation.params
    if name in ("while", "scan"):
        return (_while if name == "while" else _scan)(inputs, **settings)
    if name == "cond":
        branches = [lambda *given, b=b: _evaluate(b, given) for b in settings["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if name not in _CALLS:
        raise NotImplementedError(f"The loops within {name} cannot be counted.")
    return _evaluate(
        next(settings[k] for k in ("jaxpr", "call_jaxpr", "call") if k in settings), inputs
    )


def _evaluate(closed: Any, inputs: Sequence[Any]) -> Counted:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    total = jnp.int32(0)

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        primitive = equation.primitive
        if _loops(equation):
            found, steps = _apply(equation, read(equation.invars))
            total += steps
        else:
            found = primitive.bind(
                *read(equation.invars), **primitive.get_bind_params(equation.params)
            )
            found = found if primitive.multiple_results else [found]
        values.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars), total


def dependent_steps(function: Callable[..., Any], *arguments: Any) -> int:
    """Every turn of every loop in one call. Work that is mapped over an axis counts once."""
    traced = jax.make_jaxpr(function)(*arguments)
    # Loops whose results are never read are not compiled either.
    used = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)[0]
    closed = core.ClosedJaxpr(used, traced.consts)
    return int(jax.jit(lambda leaves: _evaluate(closed, leaves)[1])(jax.tree.leaves(arguments)))


def main() -> None:
    """Count for a series with a change every 1,000 rows, in float32."""
    import jaxcp

    os.environ["JAXCP_TUNING"] = "accelerator"
    y = stepped_series(int(sys.argv[1]), 1000).astype(np.float32)
    print(dependent_steps(lambda y: jaxcp.change_probs(y, jaxcp.Normal(), method="pruned"), y))


if __name__ == "__main__":
    main()
