"""A batch across machines: start this once on each, with its own --process.

    python examples/many_machines.py ys.npy out --coordinator HOST:PORT --processes 2 --process 0

Every machine must see the series and the folder. If one is lost, JAX ends the others: start them
again, and they skip what is done. `jaxcp.read_batch("out")` reads the results.
"""

import argparse

import jax
import numpy as np

import jaxcp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", help="a .npy file with a row for each series")
    parser.add_argument("folder")
    parser.add_argument("--coordinator", required=True, help="the address of process 0")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--process", type=int, required=True)
    parser.add_argument("--chunk-size", type=int)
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
    solved = jaxcp.run_batch(
        np.load(arguments.series, mmap_mode="r"),
        jaxcp.Normal(vary="mean"),
        changes=range(2),
        folder=arguments.folder,
        chunk_size=arguments.chunk_size,
    )
    print(f"Solved {solved} series", flush=True)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
