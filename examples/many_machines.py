"""A batch across machines: start this once on each, with its own --process.

    python examples/many_machines.py --coordinator HOST:PORT --processes 2 --process 0 --folder out

Each process solves its own share of the series and writes its own file, so no data pass between
them. If one is lost, JAX's coordination service stops the others.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxcp


def share(first: int, stop: int) -> np.ndarray:
    """Series `first` to `stop` - 1. In a real run, a slice of a memory map."""
    noise = [np.random.default_rng(i).normal(size=100) for i in range(first, stop)]
    return np.array(noise) + (np.arange(100) >= 40)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", required=True, help="the address of process 0")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--process", type=int, required=True)
    parser.add_argument("--folder", type=Path, required=True)
    parser.add_argument("--series", type=int, default=64)
    parser.add_argument("--heartbeat", type=int, default=30, help="seconds until a process is lost")
    arguments = parser.parse_args()

    # By default JAX listens on every interface, for its coordinator and for CPU collectives, and
    # asks cloud metadata services for the cluster. None of that is needed.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        arguments.coordinator,
        arguments.processes,
        arguments.process,
        coordinator_bind_address=arguments.coordinator,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=arguments.heartbeat,
    )
    edges = np.linspace(0, arguments.series, jax.process_count() + 1).astype(int)
    first, stop = edges[jax.process_index()], edges[jax.process_index() + 1]
    print(f"Solving series {first} to {stop - 1}", flush=True)
    batch = jaxcp.detect_batch(share(first, stop), jaxcp.Normal(vary="mean"), changes=range(2))
    np.save(arguments.folder / f"change_probs_{arguments.process}.npy", batch.change_probs)
    jax.distributed.shutdown()  # waits for the others, and fails if one was lost


if __name__ == "__main__":
    main()
