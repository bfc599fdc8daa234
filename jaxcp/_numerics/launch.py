"""Calling a pure function from the host: compiled, in a local precision, with NumPy back."""

import collections
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcp._numerics.backend import (
    ACTIVE,
    Options,
    Tuning,
    default_tuning,
    for_quick_compile,
    tuning,
)

Item = TypeVar("Item")
Result = TypeVar("Result")


def run(
    kernel: Callable[..., Any], *arguments: Any, quick_compile: bool | None = None, **static: Any
) -> Any:
    """Compile and call `kernel`, whose keyword arguments are static, and fetch its result.

    It runs in float32 if any argument holds a float32 array, and else in float64. The caller's
    precision is untouched. Pass a function defined once: each new function object compiles anew.
    `quick_compile` gives slower code several times sooner. It is the default for short series.
    """
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "dtype")]
    single = any(array.dtype == np.float32 for array in arrays)
    chosen = default_tuning()
    if quick_compile is None:
        short = chosen.short
        quick_compile = all(
            max(a.shape, default=0) <= short and a.size <= 16 * short for a in arrays
        )
    chosen = for_quick_compile(chosen) if quick_compile else chosen
    with jax.enable_x64(not single), jax.default_matmul_precision("highest"):
        result = compiled(kernel, tuple(static), chosen)(*arguments, **static)
        return jax.tree.map(np.asarray, result)


@functools.cache
def compiled(kernel: Callable[..., Any], static: tuple[str, ...], chosen: Tuning) -> Any:
    """The jitted kernel. Compiler options are allowed on an outermost `jit` only."""
    # Freeing a large block once makes glibc keep later ones up to that size. Otherwise each call
    # maps its scratch memory afresh, and page faults cost as much as the arithmetic.
    np.empty(30 << 20, np.uint8)

    @functools.wraps(kernel)
    def own(*arguments: Any, **settings: Any) -> Any:
        token = ACTIVE.set(chosen)
        try:
            return kernel(*arguments, **settings)
        finally:
            ACTIVE.reset(token)

    options = dict(_accepted(chosen.compiler_options))
    return jax.jit(own, static_argnames=static, compiler_options=options)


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


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """`map` on all cores, reading few items ahead. An error or an interrupt drops the rest."""
    threads = threads or cores()
    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 8 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
