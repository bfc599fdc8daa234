"""Counts with a log-linear mean, by quadrature over the level and the slope."""

import functools

import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.special import expit, logsumexp

import jaxcp
from tests.reference.enumeration import enumerate_posterior, independent

LEVELS, SLOPES = np.meshgrid(np.arange(-14, 9, 0.08), np.arange(-6, 6, 0.12))


def log_terms(y, model, time, exposure, power=1.0):
    """The log posterior mass of each cell, unnormalised, for one segment."""
    x = (2 * time - time[0] - time[-1]) / max(time[-1] - time[0], 1e-9)
    eta, prior = LEVELS[..., None] + SLOPES[..., None] * x, model.prior
    if isinstance(model, jaxcp.Poisson):
        rows = stats.poisson.logpmf(y, exposure * np.exp(eta))
        level = stats.gamma.logpdf(np.exp(LEVELS), prior.concentration, scale=1 / prior.rate)
    else:
        rows = stats.nbinom.logpmf(y, model.successes, expit(-eta))
        level = stats.beta.logpdf(expit(-LEVELS), prior.concentration1, prior.concentration0)
        level -= 2 * np.logaddexp(0, LEVELS)
    slope = stats.norm.logpdf(SLOPES, 0, 1.25)
    return power * rows.sum(-1) + level + LEVELS + slope + np.log(0.08 * 0.12)


def posterior(y, model, rate, index, exposure=None):
    """The posterior over all segmentations, under a `Rate`."""
    exposure = np.ones(len(y)) if exposure is None else exposure

    @functools.cache
    def segment(a, b, _):
        return logsumexp(log_terms(y[a:b], model, index[a:b], exposure[a:b]))

    return enumerate_posterior(len(y), independent(segment), rate)


def cases(count):
    """(y, model, columns) for short series at uneven times. Half of them are mostly zeros."""
    random = np.random.default_rng(0)
    for i in range(count):
        time, exposure = np.cumsum(random.uniform(0.2, 2, 7)), random.uniform(0.3, 3, 7)
        mean = np.exp((-1.5, 1.5)[i // 2 % 2] + np.cumsum(random.normal(0, 0.5, 7)))
        if i % 2:
            model = jaxcp.NegativeBinomial(3.0, dist.Beta(2.0, 1.0), trend=True)
            yield random.negative_binomial(3, 3 / (3 + mean)), model, {"index": time}
        else:
            model = jaxcp.Poisson(dist.Gamma(1.0, 0.5), trend=True)
            yield random.poisson(mean * exposure), model, {"index": time, "exposure": exposure}
