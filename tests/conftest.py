import numpy as np
import pytest


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def step(random):
    """100 standard normal values, then 100 with mean 3."""
    return random.normal(size=200) + np.repeat([0.0, 3.0], 100)
