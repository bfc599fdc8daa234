"""Counting the loop steps of a function that must follow one another, by running it."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
from jax import lax

from jaxcp._numerics.programs import accepted


def dependent_steps(function: Callable[..., Any], *arguments: Any) -> int:
    """Every turn of every loop in one call. Work that is mapped over an axis counts once."""
    turns = 0

    def tick() -> None:
        nonlocal turns
        turns += 1

    def counted(body: Callable[..., Any]) -> Callable[..., Any]:
        def step(*state: Any) -> Any:
            jax.debug.callback(tick)
            return body(*state)

        return step

    scan, each, count, until = lax.scan, lax.map, lax.fori_loop, lax.while_loop
    loops = {
        "scan": lambda body, *rest, **named: scan(counted(body), *rest, **named),
        "map": lambda body, *rest, **named: each(counted(body), *rest, **named),
        "fori_loop": lambda low, high, body, *rest, **named: count(
            low, high, counted(body), *rest, **named
        ),
        "while_loop": lambda going, body, state: until(going, counted(body), state),
    }
    # Optimising an accelerator's layout for the CPU can take many minutes, and changes no count.
    quick = ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0)
    options = dict(accepted(quick))
    jax.clear_caches()  # an inner function that was traced before would not be counted
    with mock.patch.multiple(lax, **loops):
        jax.block_until_ready(jax.jit(function, compiler_options=options)(*arguments))
    jax.effects_barrier()
    jax.clear_caches()
    return turns
