"""Calling a pure function from the host: compiled, in a local precision, with NumPy back."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcp._numerics.backend import SHORT, Options, tuning

Item = TypeVar("Item")
Result = TypeVar("Result")


def run(
    kernel: Callable[..., Any], *arguments: Any, hasty: bool | None = None, **static: Any
) -> Any:
    """Compile and call `kernel`, whose keyword arguments are static, and fetch its result.

    It runs in float32 if any argument holds a float32 array, and else in float64. The caller's
    precision is untouched. Pass a function defined once: each new function object compiles anew.
    `hasty` compiles several times sooner to slower code, and by default holds for short series.
    """
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "dtype")]
    single = any(array.dtype == np.float32 for array in arrays)
    options = tuning().compiler_options
    if hasty is None:
        hasty = all(max(a.shape, default=0) <= SHORT and a.size <= 16 * SHORT for a in arrays)
    options += tuning().hasty_options if hasty else ()
    with jax.enable_x64(not single), jax.default_matmul_precision("highest"):
        result = compiled(kernel, tuple(static), _accepted(options))(*arguments, **static)
        return jax.tree.map(np.asarray, result)


@functools.cache
def compiled(kernel: Callable[..., Any], static: tuple[str, ...], options: Options) -> Any:
    """The jitted kernel. Compiler options are allowed on an outermost `jit` only."""
    return jax.jit(kernel, static_argnames=static, compiler_options=dict(options))


@functools.cache
def _accepted(options: Options) -> Options:
    """The options that this XLA knows: they only tune, and their names change between releases."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return sum((_accepted((option,)) for option in options), ()) if len(options) > 1 else ()
    return options


def cores() -> int:
    """How many host threads should call kernels at once."""
    if not tuning().threads:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on all cores. An error or an interrupt drops the work that has not begun."""
    pool = ThreadPoolExecutor(cores())
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
