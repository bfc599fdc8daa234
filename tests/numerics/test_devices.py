"""Several devices, and several processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcp
from examples.many_machines import share

ROOT = Path(__file__).parents[2]
SHARDED = """
import sys, jax, numpy as np, jaxcp
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from examples.many_machines import share
from jaxcp._batch import worker

used, run = set(), worker.run
def recorded(*arguments, **settings):
    used.add(jax.config.jax_default_device.id)
    return run(*arguments, **settings)
worker.run = recorded

def solve(ys):
    used.clear()
    return jaxcp.detect_batch(ys, jaxcp.Normal(vary="mean"), changes=range(2)).change_probs

mesh = Mesh(np.array(jax.devices()), ("series",))
sharded = jax.device_put(share(0, 64), NamedSharding(mesh, PartitionSpec("series")))
by_shard = solve(sharded)
assert used == {0, 1, 2, 3} and sharded._npy_value is None  # JAX keeps a gathered copy there
by_turns = solve(np.tile(share(0, 64), (64, 1)))
assert used == {0, 1, 2, 3}
along_time = solve(jax.device_put(share(0, 64), NamedSharding(mesh, PartitionSpec(None, "series"))))
np.save(sys.argv[1], [by_shard, by_turns[-64:], along_time])
"""


@pytest.fixture(scope="module")
def expected():
    return jaxcp.detect_batch(
        share(0, 64), jaxcp.Normal(vary="mean"), changes=range(2)
    ).change_probs


def test_local_devices(expected, tmp_path):
    subprocess.run([sys.executable, "-c", SHARDED, tmp_path / "out.npy"], cwd=ROOT, check=True)
    for found in np.load(tmp_path / "out.npy"):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.fixture
def start(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    processes = []

    def start(rank, *flags):
        command = [sys.executable, "-m", "examples.many_machines", "--coordinator", address]
        command += ["--processes", "2", "--process", str(rank), "--folder", tmp_path, *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen(command, cwd=ROOT, env=environment, **pipes))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def test_two_processes(expected, start, tmp_path):
    for process in [start(0), start(1)]:
        _, errors = process.communicate(timeout=300)
        assert process.returncode == 0, errors
    parts = [np.load(tmp_path / f"change_probs_{rank}.npy") for rank in range(2)]
    np.testing.assert_allclose(np.concatenate(parts), expected, atol=1e-12)


def test_a_lost_process_ends_the_other(start):
    survivor, lost = start(0, "--heartbeat", "6"), start(1, "--heartbeat", "6")
    assert "Solving" in lost.stdout.readline()
    lost.kill()
    _, errors = survivor.communicate(timeout=200)
    assert survivor.returncode != 0 and "stopped sending heartbeats" in errors
