"""Several devices in one process."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcp
from tests.batch.series import SERIES

ROOT = Path(__file__).parents[2]
SHARDED = """
import sys, jax, numpy as np, jaxcp
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tests.batch.series import SERIES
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
sharded = jax.device_put(SERIES, NamedSharding(mesh, PartitionSpec("series")))
by_shard = solve(sharded)
assert used == {0, 1, 2, 3} and sharded._npy_value is None  # JAX keeps a gathered copy there
by_turns = solve(np.tile(SERIES, (64, 1)))
assert used == {0, 1, 2, 3}
along_time = solve(jax.device_put(SERIES, NamedSharding(mesh, PartitionSpec(None, "series"))))
with jax.default_device(jax.devices()[1]):
    chosen = solve(SERIES)
assert used == {1}

explicit = jax.make_mesh((2,), ("series",))
def split(array):
    return jax.device_put(array, NamedSharding(explicit, PartitionSpec("series")))
with jax.set_mesh(explicit):
    in_mesh = solve(split(SERIES))
    alone = jaxcp.detect(split(SERIES[5]), jaxcp.Normal(vary="mean"), changes=range(2))
    assert jax.sharding.get_mesh() == explicit
np.testing.assert_allclose(alone.change_probs, in_mesh[5], atol=1e-10)

counts, exposure = np.floor(np.exp(SERIES[:2])), np.exp(SERIES[2:4])
column = split(exposure)
by_column, plain = (
    jaxcp.detect_batch(y, jaxcp.Poisson(), exposure=e, changes=range(2)).change_probs
    for y, e in [(split(counts), column), (counts, exposure)]
)
assert column._npy_value is None
np.testing.assert_allclose(by_column, plain, atol=1e-12)

from jaxcp._numerics import backend, programs
backend.BY_BACKEND["cpu"] = backend.CPU._replace(resident=True)
with jax.set_mesh(explicit):
    np.testing.assert_allclose(solve(split(SERIES)), in_mesh, atol=1e-10)
assert used == {0, 1}

call, ran = programs.call, set()
def placed(*given):
    found = call(*given)
    ran.update(device.id for leaf in jax.tree.leaves(found) for device in leaf.devices())
    return found
programs.call, elsewhere = placed, jax.numpy.asarray(SERIES[5])
with jax.default_device(jax.devices()[1]):
    jaxcp.detect(elsewhere, jaxcp.Normal(vary="mean"), changes=range(2))
assert ran == {1}
np.save(sys.argv[1], [by_shard, by_turns[-64:], along_time, chosen, in_mesh])
"""


@pytest.fixture(scope="module")
def expected():
    return jaxcp.detect_batch(SERIES, jaxcp.Normal(vary="mean"), changes=range(2)).change_probs


def test_local_devices(expected, tmp_path):
    subprocess.run([sys.executable, "-c", SHARDED, tmp_path / "out.npy"], cwd=ROOT, check=True)
    for found in np.load(tmp_path / "out.npy"):
        np.testing.assert_allclose(found, expected, atol=1e-12)
