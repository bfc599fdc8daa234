"""Every choice that depends on the back end: tile sizes, CPU tricks and compiler options."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax

from jaxcp._errors import require_choice

Function = TypeVar("Function", bound=Callable[..., Any])
Options = tuple[tuple[str, str | int], ...]


SHORT = 256  # rows


class Tuning(NamedTuple):
    """How kernels are laid out. No choice here changes a result beyond rounding."""

    tile: int  # the recursions score tile x tile segments at once
    exact_tile: int  # the same, within the exact recursion's sweep
    working_set: int  # numbers that one step of a mapped kernel may hold
    pieces: int  # of runs, whose rows pruning weighs at once
    polynomials: bool  # for float64 log and exp, which XLA computes slowly on CPU
    folds: bool  # see `special.fold`
    sequential_scan: bool  # a loop compiles sooner than an associative scan, and is as fast on CPU
    fused_loops: bool  # see `fusing.fused`
    threads: bool  # whether host threads share out the work
    resident: bool  # whether JAX arrays are checked on the device: on CPU the host reads them free
    compiler_options: Options
    short: int  # up to this many rows, compiling costs far more than running


CPU = Tuning(
    tile=64,
    exact_tile=64,
    working_set=1 << 17,
    pieces=16,
    polynomials=True,
    folds=True,
    sequential_scan=True,
    fused_loops=True,
    threads=True,
    resident=False,
    # Tiles are too small to split between cores: waking a thread costs more than a tile. XLA's
    # library fusions materialise every broadcast, which is slower than its own loops.
    compiler_options=(
        ("xla_cpu_prefer_vector_width", 512),
        ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
        ("xla_cpu_experimental_ynn_fusion_type", ""),
        ("xla_cpu_parallel_codegen_split_count", 1),
        # The older emitters compile in 60% of the time, and their code is as fast.
        ("xla_cpu_use_fusion_emitters", False),
        # XLA's default, which a caller may have turned down for code of their own.
        ("xla_backend_optimization_level", 3),
    ),
    short=SHORT,
)

ACCELERATOR = Tuning(
    tile=128,
    exact_tile=128,
    working_set=1 << 24,
    pieces=512,
    polynomials=False,
    folds=False,
    sequential_scan=False,
    fused_loops=False,
    threads=False,
    resident=True,
    compiler_options=(),
    short=0,
)

BY_BACKEND = {"cpu": CPU}

# What `launch.run` chose for the kernel that it is tracing.
ACTIVE: contextvars.ContextVar[Tuning | None] = contextvars.ContextVar("tuning", default=None)


def setting(name: str) -> Any:
    """One of JAX's settings, as it stands in this thread."""
    return getattr(jax.config, name)


def device() -> Any:
    """The device on which a kernel would run."""
    chosen = setting("jax_default_device")
    return (
        jax.local_devices(backend=chosen)[0]
        if chosen is None or isinstance(chosen, str)
        else chosen
    )


def outside_mesh() -> contextlib.AbstractContextManager[Any]:
    """A scope without the caller's `jax.set_mesh`: a kernel runs on one device."""
    return (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )


def default_tuning() -> Tuning:
    """The choices for that device, unless `JAXCP_TUNING` names others."""
    name = os.environ.get("JAXCP_TUNING")
    if name:
        require_choice("JAXCP_TUNING", name, ("cpu", "accelerator"))
    chosen = BY_BACKEND.get(name or device().platform, ACCELERATOR)
    if chosen.fused_loops and device().platform != "cpu":
        return chosen._replace(fused_loops=False, compiler_options=())
    return chosen


def tuning() -> Tuning:
    """The choices in force. Inside a caller's own `jit` loops are not fused: what surrounds
    them there is not ours to test."""
    return ACTIVE.get() or default_tuning()._replace(fused_loops=False)


def traced_once(function: Function) -> Function:
    """`jax.jit` for a part of kernels, which is then traced once for each shape and tuning.

    Plain `jit` cannot see the tuning, and would serve the first that it met to all.
    """

    def under(_: Tuning, *arguments: Any, **named: Any) -> Any:
        return function(*arguments, **named)

    under.__name__ = function.__name__
    jitted = jax.jit(under, static_argnums=0)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return jitted(tuning(), *arguments, **named)

    return cast(Function, call)


@functools.cache
def for_quick_compile(chosen: Tuning) -> Tuning:
    """The choices that compile soonest: no tricks, and no optimisation.

    Such code pays for each segment that it scores, and small tiles score fewer that do not exist.
    """
    if not chosen.short:
        return chosen
    options = tuple((dict(chosen.compiler_options) | {"xla_backend_optimization_level": 0}).items())
    return chosen._replace(
        exact_tile=16, polynomials=False, folds=False, fused_loops=False, compiler_options=options
    )


def padded_length(length: int) -> int:
    """The shape that serves `length` rows, so that compilations grow as its logarithm.

    Powers of two from 128 to 8,192, and then four steps to each doubling.
    """
    power = max(128, 1 << (length - 1).bit_length())
    if power <= 8192:
        return power
    step = power // 8
    return -(-length // step) * step
