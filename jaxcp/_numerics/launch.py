"""Calling a pure function from the host: compiled, in a local precision, with NumPy back."""

import collections
import contextlib
import operator
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcp._numerics import programs
from jaxcp._numerics.backend import (
    default_tuning,
    device,
    for_quick_compile,
    outside_mesh,
    setting,
    tuning,
)
from jaxcp._numerics.resident import Resident

Item = TypeVar("Item")
Result = TypeVar("Result")

_UNUSUAL = operator.attrgetter(
    "jax_default_device",
    "jax_disable_jit",
    "jax_transfer_guard_host_to_device",
    "jax_transfer_guard_device_to_host",
)


def run(
    kernel: Callable[..., Any],
    *arguments: Any,
    dtype: Any = None,
    quick_compile: bool | None = None,
    **static: Any,
) -> Any:
    """Compile and call `kernel`, whose other keyword arguments are static, and fetch its result.

    It runs in `dtype`: by default the `float_type` of the first series among the arguments, and
    without one in float64. The caller's precision is untouched. Pass a function defined once: each
    new function object compiles anew. `quick_compile` gives slower code several times sooner. It
    is the default for short series.
    """
    if dtype is None:
        parts = jax.tree.leaves(arguments, lambda part: hasattr(type(part), "float_type"))
        dtype = next((part.float_type for part in parts if hasattr(part, "float_type")), np.float64)
    wide, chosen = np.dtype(dtype) == np.float64, default_tuning()
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "dtype")]
    if wide and any(array.dtype == np.float32 for array in arrays):
        arguments = jax.tree.map(_widened, arguments)
    if Resident in map(type, arrays):
        arguments = jax.tree.map(_placed, arguments)
    if quick_compile is None:
        short = chosen.short
        quick_compile = all(
            max(a.shape, default=0) <= short and a.size <= 16 * short for a in arrays
        )
    chosen = for_quick_compile(chosen) if quick_compile else chosen
    with jax.enable_x64(wide), jax.transfer_guard("allow"), jax.disable_jit(False), outside_mesh():
        return jax.tree.map(np.asarray, programs.call(kernel, chosen, arguments, static))


def run_linear(kernel: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
    """`run` for a kernel that passes over the rows once, so that optimising it pays only later."""
    most = 16 * default_tuning().short
    small = all(np.size(leaf) <= most for leaf in jax.tree.leaves(arguments))
    return run(kernel, *arguments, quick_compile=small, **settings)


def run_on_cpu(kernel: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
    """`run` on the host's CPU, for small work in float64, which an accelerator may lack."""
    chosen = device()
    if chosen.platform != "cpu":
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            chosen = jax.local_devices(backend="cpu")[0]
    with jax.default_device(chosen):
        return run(kernel, *arguments, **settings)


def repeated(kernel: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    """`run` in float64 at a tenth of its cost, for NumPy arrays of fixed shapes and one result."""
    held: dict[Any, Any] = {}

    def call(*arrays: Any) -> Any:
        if any(_UNUSUAL(jax.config)) or not jax.sharding.get_abstract_mesh().empty:
            return run(kernel, *arrays, quick_compile=False, **static)
        with jax.enable_x64(True):
            if not held:
                held["program"] = programs.program_of(kernel, default_tuning(), arrays, static)[0]
            return np.asarray(held["program"](*arrays)[0])

    return call


def _widened(leaf: Any) -> Any:
    if getattr(leaf, "dtype", None) != np.float32:
        return leaf
    return leaf.astype(np.float64) if isinstance(leaf, Resident) else np.asarray(leaf, np.float64)


def _placed(leaf: Any) -> Any:
    return leaf.on_device(device()) if isinstance(leaf, Resident) else leaf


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
    chosen = setting("jax_default_device")  # which belongs to the calling thread

    def placed(item: Item) -> Result:
        with jax.default_device(chosen):
            return work(item)

    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(placed, item))
            if len(pending) > 8 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
