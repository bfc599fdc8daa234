"""Normal segments under one conjugate prior, and series with steps."""

import numpy as np
from scipy.special import gammaln

PRIOR = 0.0, 0.2, 2.0, 2.0  # mean, precision, shape, scale


def log_marginal(y):
    """One segment under `PRIOR`."""
    n = len(y)
    scale = 2 + (np.sum((y - y.mean()) ** 2) + 0.2 * n / (0.2 + n) * y.mean() ** 2) / 2
    gammas = gammaln(2 + n / 2) - gammaln(2) + 2 * np.log(2) - (2 + n / 2) * np.log(scale)
    return gammas + np.log(0.2 / (0.2 + n)) / 2 - n / 2 * np.log(2 * np.pi)


def staircase(n, every, size, seed=0):
    random = np.random.default_rng(seed)
    steps = (random.random(n) < 1 / every) * random.choice([-size, size], n)
    return random.normal(size=n) + np.cumsum(steps)
