import jax
import numpy as np
import pytest

from jaxcp._numerics import launch
from tests.numerics import lowering

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def step(random):
    """100 standard normal values, then 100 with mean 3."""
    return random.normal(size=200) + np.repeat([0.0, 3.0], 100)


@pytest.fixture(scope="session")
def lowered_kernels():
    return set()


@pytest.fixture(autouse=True)
def every_kernel_lowers_for_cuda_and_tpu(monkeypatch, lowered_kernels):
    """The first test to launch a kernel also lowers it, so that no list of them can go stale."""
    calls = {}
    monkeypatch.setattr(launch, "compiled", lowering.recording(calls))
    yield
    for kernel in calls.keys() - lowered_kernels:
        lowered_kernels.add(kernel)
        lowering.for_accelerators(kernel, *calls[kernel])
