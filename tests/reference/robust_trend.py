"""The default family's prior, written out as dense matrices."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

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


def arma_log_marginal(family, y, start):
    """`ArmaLines` for one column, from the covariance matrix of its noise."""
    n, rho, theta = len(y), (family.rho or 0.0), family.theta or 0.0
    lags, extra = (
        np.abs(np.subtract.outer(np.arange(n), np.arange(n))),
        (rho - theta) ** 2 / (1 - rho**2),
    )
    noise = np.where(
        lags, (rho * extra + rho - theta) * rho ** np.maximum(lags - 1.0, 0), 1 + extra
    )
    u, terms = np.arange(n) - (n - 1) / 2, []
    for sloped, weight in enumerate([1 - family.sloped, family.sloped]):
        line = (1 + sloped * 12 * np.outer(u, u) / n**2) / family.precision
        law = stats.multivariate_t(np.zeros(n), family.variance * (noise + line), 2 * family.shape)
        terms.append(np.log(weight) + law.logpdf(y))
    if family.baseline is None:
        return logsumexp(terms)
    share, intercept, slope = family.baseline
    still = stats.multivariate_normal(
        intercept + slope * (start + np.arange(n)), family.variance * noise
    )
    return np.logaddexp(np.log1p(-share) + logsumexp(terms), np.log(share) + still.logpdf(y))
