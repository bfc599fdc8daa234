"""Run benchmarks, each in its own process, and record them for this back end."""

import argparse
import dataclasses
import importlib
import json
import os
import pkgutil
import platform
import resource
import subprocess
import sys
from pathlib import Path

import jax

from bench import cases, report

MODULES = {
    module.name.rpartition(".")[2]: module.name
    for module in pkgutil.walk_packages(cases.__path__, "bench.cases.")
    if not module.ispkg
}


def _device() -> str:
    device = jax.devices()[0]
    if device.platform != "cpu":
        return f"{jax.local_device_count()} x {device.device_kind}"
    info = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    name = next((line.split(": ")[1] for line in info if "model name" in line), platform.machine())
    return f"{name}, {os.cpu_count()} cores"


def _record(name: str, quick: bool) -> None:
    case = importlib.import_module(MODULES[name])
    rows = []
    for row in case.rows(quick):
        print(f"{name}: {report.describe(row)}", flush=True)
        rate = row.observations / row.seconds if row.observations and row.seconds else None
        rows.append(dataclasses.asdict(row) | {"met": row.met, "observations_per_second": rate})
    if quick or not rows:
        return
    record = {
        "format": 1,
        "title": case.TITLE,
        "device": _device(),
        "jax": jax.__version__,
        "peak_host_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "peak_device_bytes": (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"),
        "rows": rows,
    }
    path = report.RESULTS / jax.default_backend() / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(record, indent=1, default=float) + "\n")


def main() -> int:
    """Run the benchmarks named, or all, and rewrite the manual's tables."""
    known = sorted(MODULES)
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="small sizes; nothing is recorded")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in MODULES]:
        parser.error(f"there is no benchmark {unknown[0]}. Name some of: {', '.join(known)}")
    if arguments.here:
        _record(arguments.names[0], arguments.quick)
        return 0
    # Compile times are measured without a cache, and NumPy may choose its own best kernels.
    unset = ("JAX_COMPILATION_CACHE_DIR", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["JAXCP_CACHE"] = "off"
    command = [sys.executable, "-m", "bench", "--here", *["--quick"] * arguments.quick]
    failed = [
        name
        for name in arguments.names or known
        if subprocess.run([*command, name], env=environment, check=False).returncode
    ]
    if not arguments.quick:
        report.write()
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
