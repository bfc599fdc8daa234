"""Settings for every test and doctest, and for the processes that they start."""

import gc
import os
from pathlib import Path

import jax

# The workers share compiled code in a folder of this checkout, and never in the user's own.
os.environ["JAXCP_CACHE"] = str(Path(__file__).with_name(".jax_cache"))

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
