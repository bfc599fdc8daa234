"""Compile the main kernels for a TPU v5e or an A100 that is not there, by `make accelerators`.

This proves that they compile, and says how much memory they take. It proves no speed.
"""

import argparse
import importlib.metadata
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxcp
from bench.depth import dependent_steps
from bench.series import steps
from jaxcp._batch import kernels
from jaxcp._numerics import backend, programs

FOLDER = Path(__file__).parent / "compiled"
# For each platform: its record, and the package that holds its compiler.
TARGETS = {"tpu": ("tpu-v5e.json", "libtpu"), "cuda": ("cuda-a100.json", "jax-cuda12-pjrt")}
MOST_SECONDS = 15

Kernel = tuple[Callable[..., Any], list[Any]]  # a function of arrays, and those arrays


class _LaunchedError(Exception):
    """Stops a call from the host at the kernel that is wanted, and carries its arguments."""


def _series(*shape: int) -> np.ndarray:
    return steps(int(np.prod(shape)), 1000).reshape(shape).astype(np.float32)


def _of_batch(kernel: Any, shape: tuple[int, int], model: Any, changes: Any) -> Kernel:
    """The kernel with the arguments that `detect_batch` gives it."""
    call = programs.call

    def watched(launched: Any, chosen: Any, arguments: Any, static: Any) -> Any:
        if launched is kernel:
            raise _LaunchedError(arguments)
        return call(launched, chosen, arguments, static)

    try:
        with mock.patch.object(programs, "call", watched):
            jaxcp.detect_batch(_series(*shape), model, changes=changes, dtype="float32")
    except _LaunchedError as stop:
        leaves, structure = jax.tree.flatten(stop.args[0])
        return lambda *leaves: jax.tree.leaves(kernel(*structure.unflatten(leaves))), leaves
    raise LookupError(f"detect_batch no longer launches {kernel.__name__}")


def _probabilities(rows: int, method: str) -> Kernel:
    return lambda y: jaxcp.change_probs(y, jaxcp.Normal(), method=method), [_series(rows)]


def _gradient() -> Kernel:
    def evidence(y: jax.Array) -> jax.Array:
        return jaxcp.log_evidence(y, jaxcp.Normal(), changes=jaxcp.Rate(0.01))

    return jax.vmap(jax.grad(evidence)), [_series(32, 512)]


def _streams() -> Kernel:
    def watch(y: jax.Array) -> Any:
        state = jaxcp.streams.init(jaxcp.Normal(), y[:50], capacity=128)
        return jax.lax.scan(jaxcp.streams.step, state, y)[1]

    return jax.vmap(watch), [_series(128, 256)]


def _hazards() -> Kernel:
    times = np.random.default_rng(0).exponential(size=(128, 200)).astype(np.float32)
    return jax.vmap(lambda own: jaxcp.hazard.log_evidence(own, jaxcp.hazard.Step())), [times]


KERNELS: dict[str, tuple[str, Callable[[], Kernel]]] = {
    "level": (
        "1,024 series of 1,000, at most one change in the mean",
        lambda: _of_batch(
            kernels.solve_level_tile, (1024, 1000), jaxcp.Normal(vary="mean"), range(2)
        ),
    ),
    "one": (
        "1,024 series of 1,000, at most one change in the mean and variance",
        lambda: _of_batch(kernels.solve_tile, (1024, 1000), jaxcp.Normal(), range(2)),
    ),
    "rate": (
        "64 series of 500, any number of changes",
        lambda: _of_batch(kernels.solve_tile, (64, 500), jaxcp.Normal(), jaxcp.Rate(0.01)),
    ),
    "exact": ("8,192 rows, exact", lambda: _probabilities(8192, "exact")),
    "pruned": ("65,536 rows, pruned", lambda: _probabilities(65_536, "pruned")),
    "gradient": ("the gradient of the evidence of 32 series of 512", _gradient),
    "streams": ("128 streams for 256 rows", _streams),
    "hazard": ("the evidence for a step in 128 sets of 200 lifetimes", _hazards),
}


def _require_no_network() -> None:
    """Under `unshare -n` no route is known."""
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    if routes or os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
        sys.exit("The compiler could reach the network from here. Run `make accelerators`.")


def _cpu_seconds() -> float:
    """With those of child processes: CUDA's assembler is one."""
    return sum(os.times()[:4])


def _device(platform: str) -> Any:
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    settings = {"target_config": (FOLDER / "a100.txtpb").read_text(), "topology": "1x1x1"}
    return topologies.get_topology_desc("a100", "cuda", **settings).devices[0]


def _measured(name: str, device: Any) -> dict[str, Any]:
    work, make = KERNELS[name]
    function, arrays = make()
    function = programs.tuned(function, backend.ACCELERATOR)
    place = jax.sharding.SingleDeviceSharding(device)
    kinds = map(jax.typeof, arrays)
    shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place) for kind in kinds]
    lowered = jax.jit(lambda *given: function(*given)).lower(*shapes)
    start = _cpu_seconds()
    compiled = lowered.compile()
    seconds, memory = _cpu_seconds() - start, compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    figures = {
        "work": work,
        "compile_cpu_seconds": round(seconds, 1),
        "met": seconds <= MOST_SECONDS,
        "device_bytes": held + memory.generated_code_size_in_bytes,
    }
    if device.platform == "tpu":  # the loops are the same for CUDA
        figures["dependent_steps"] = dependent_steps(lambda *given: function(*given), *arrays)
    return figures


def main() -> None:
    """Compile the kernels named, or all, and record each as soon as it is done."""
    parser = argparse.ArgumentParser(prog="make accelerators", description=__doc__)
    parser.add_argument("platform", choices=TARGETS)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(KERNELS)}")
    asked = parser.parse_args()
    names, (file, compiler) = asked.names or list(KERNELS), TARGETS[asked.platform]
    if unknown := set(names) - set(KERNELS):
        parser.error(f"{unknown.pop()} is not one of: {', '.join(KERNELS)}")
    _require_no_network()
    os.environ.update(JAXCP_TUNING="accelerator", JAXCP_CACHE="off")
    jax.config.update("jax_enable_compilation_cache", False)
    device, path = _device(asked.platform), FOLDER / file
    versions = {name: importlib.metadata.version(name) for name in ("jax", compiler)}
    record = {"format": 1, "device": device.device_kind, "dtype": "float32", **versions}
    for name in names:
        figures = _measured(name, device)
        print(name, json.dumps(figures), flush=True)
        earlier = json.loads(path.read_text()) if path.exists() else {}
        found = (earlier["kernels"] if record.items() <= earlier.items() else {}) | {name: figures}
        ordered = {known: found[known] for known in KERNELS if known in found}
        path.write_text(json.dumps(record | {"kernels": ordered}, indent=1) + "\n")


if __name__ == "__main__":
    main()
