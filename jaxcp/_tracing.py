"""Telling traced values from concrete ones, and keeping them out of host code."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxcp._errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_traced(*values: Any) -> bool:
    """Whether any of `values` holds a number that JAX is tracing."""
    try:
        leaves = jax.tree.leaves(values)
    except (TypeError, ValueError):  # a mapping whose keys cannot be sorted is no pytree
        return False
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves)))


def refuse_traced(name: str, pure: str, *values: Any) -> None:
    """Refuse to run `name` under one of JAX's transformations, and point to what is `pure`."""
    if is_traced(*values):
        raise InputError(
            f"{name} computes on the host, and cannot run under jit, grad or vmap. "
            f"Call it outside them, or use a pure function: {pure}."
        )


def on_host(
    pure: str = "jaxcp.log_evidence, change_probs or mean_signal",
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make an entry point `refuse_traced` arguments."""

    def guard(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def guarded(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
            refuse_traced(function.__name__, pure, given, named)
            return function(*given, **named)

        return guarded

    return guard
