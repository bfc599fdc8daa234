"""The default family's prior, written out as dense matrices."""

import numpy as np

# centre, unit and precision; then the correlations, their scales and their weights
PRIOR = 1.0, 2.0, 0.3, *np.array([[0, 0.5, 0.9], [0.2, 0.3, 0.4], [0.5, 0.3, 0.2]])


def components(prior, size, extra=0):
    """(weight, rho, scale, design, the coefficients' and the noise's covariance over v)."""
    time = np.arange(size + extra)
    design = np.c_[np.ones(len(time)), time - (size - 1) / 2]
    for rho, scale, weight in zip(prior.correlations, prior.scales, prior.weights, strict=True):
        noise = rho ** np.abs(np.subtract.outer(time, time)) / (1 - rho**2)
        for sloped in (0, 1):
            line = np.diag([1, sloped * 12 / size**2]) / prior.precision
            yield weight / 2, rho, scale, design, line, noise
