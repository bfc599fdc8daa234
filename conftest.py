"""Settings for every test and doctest, and for the processes that they start."""

import functools
import gc
import os
from collections.abc import Callable
from pathlib import Path

import jax
import pytest

from jaxcp._numerics import disk_cache

# The workers share compiled code in a folder of this checkout, and never in the user's own.
os.environ["JAXCP_CACHE"] = str(Path(__file__).with_name(".jax_cache"))
disk_cache.MAX_BYTES *= 4  # one run writes more than a user's folder may hold

# What a test compiles under its own `jit`, or one operation at a time, runs too briefly to repay
# optimisation. jaxcp's kernels state their own options.
os.environ["XLA_FLAGS"] = " ".join(
    [
        # Later releases of XLA have dropped this flag, and abort on a flag that they do not know.
        "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else "",
        "--xla_backend_optimization_level=0",
        "--xla_cpu_parallel_codegen_split_count=1",
        os.environ.get("XLA_FLAGS", ""),
    ]
)

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)

# Tracing makes millions of objects that JAX keeps, and each full collection visits them all.
gc.set_threshold(100_000, 10, 1000)


def _on_a_large_stack(call: Callable[[], None]) -> None:
    call()


# CPython keeps frames in chunks of 16 kB, and maps and unmaps one whenever a call crosses a chunk's
# end, as tracing does all the time. A frame of 1 MB gets a chunk of 2 MB, with room for the rest.
_on_a_large_stack.__code__ = _on_a_large_stack.__code__.replace(co_stacksize=1 << 17)


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Run each test there."""
    for item in items:
        item.runtest = functools.partial(_on_a_large_stack, item.runtest)
