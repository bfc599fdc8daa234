"""Normal linear models by dense algebra and plain grids. It shares no code with jaxcp."""

import itertools

import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import log_ndtr, logsumexp

STEP = 0.25
LOGS = np.arange(-9, 22, STEP)  # log variances


def gaussian(y, design, variances, mean, precision, power=1.0):
    """log of the integral of likelihood^power x exp(-(b - mean)' precision (b - mean) / 2) db.

    `variances` is (..., rows). Also returns the posterior mean and covariance of b.
    """
    weights = power / variances
    gram = precision + np.einsum("...n,ni,nj->...ij", weights, design, design)
    covariance = np.linalg.inv(gram)
    pull = np.einsum("...n,ni->...i", weights * y, design) + precision @ mean
    fitted = np.einsum("...ij,...j->...i", covariance, pull)
    squares = np.sum(weights * (y - fitted @ design.T) ** 2, -1)
    squares += np.einsum("...i,...ij,...j->...", fitted - mean, precision + 0 * gram, fitted - mean)
    value = len(mean) * np.log(2 * np.pi) - np.linalg.slogdet(gram)[1] - squares
    return (value - power * np.log(2 * np.pi * variances).sum(-1)) / 2, fitted, covariance


def normaliser(precision):
    return (np.linalg.slogdet(precision)[1] - precision.shape[-1] * np.log(2 * np.pi)) / 2


def log_variance_prior(logs, shape, scale):
    return stats.invgamma.logpdf(np.exp(logs), shape, scale=scale) + logs if shape else 0 * logs


def variance_grid(kind, segments, shape=0.0, scale=0.0):
    """Each node's variances (nodes, segments) and its log prior weight.

    `kind` is "one", "free", "exchangeable", ("ratio", r) or ("known", variances).
    """
    if kind[0] == "known":
        return np.resize(kind[1], (1, segments)).astype(float), np.zeros(1)
    if kind in ("free", "exchangeable") and segments > 1:
        logs = np.stack(np.meshgrid(LOGS, LOGS), -1).reshape(-1, 2)
        if kind == "free":
            density = log_variance_prior(logs, shape, scale).sum(1)
        else:  # the ratio of two independent gamma variables
            ratio = logs[:, 1] - logs[:, 0]
            density = stats.betaprime.logpdf(np.exp(ratio), shape, shape) + ratio
        return np.exp(logs), density + 2 * np.log(STEP)
    ratios = kind[1] ** np.arange(segments) if kind[0] == "ratio" else np.ones(segments)
    density = log_variance_prior(LOGS, shape * (kind != "exchangeable"), scale)
    return np.exp(LOGS)[:, None] * ratios, density + np.log(STEP)


class Model:
    """A linear model of y, and everything about it that the tests compare.

    `prior(variances)` gives the mean, the precision and the log normaliser of the stacked
    coefficients; without it they are flat. `known` maps segment 0 or -1 to its coefficients.
    """

    def __init__(self, y, design, variances, prior=None, *, common=False, known=None, sign=0):
        self.y, self.design, self.variances, self.prior = y, design, variances, prior
        self.common, self.known, self.sign = common, known or {}, sign

    def nodes(self, edges, power=1.0):
        """Log weights, variances, and the posterior mean and covariance of the coefficients."""
        segments, size = len(edges) - 1, self.design.shape[1]
        variances, weights = variance_grid(self.variances[0], segments, *self.variances[1:])
        blocks = [self.design[a:b] for a, b in itertools.pairwise(edges)]
        design = self.design if self.common else block_diag(*blocks)
        width = design.shape[1]
        mean, precision, constant = np.zeros(width), np.zeros((width, width)), 0.0
        if self.prior is not None:
            mean, precision, constant = self.prior(variances)
        y, fixed, free = self.y, np.zeros(width), np.ones(width, bool)
        for j, line in sorted(self.known.items()):
            at = slice(None) if self.common else slice(j % segments * size, None)
            columns = np.arange(width)[at][:size]
            fixed[columns], free[columns] = line, False
        if self.known:
            y, design, mean = y - design @ fixed, design[:, free], mean[free]
            precision = precision[..., free, :][..., free]
            constant = 0.0 if self.prior is None else normaliser(precision)
        rows = np.repeat(variances, np.diff(edges), 1)
        value, fitted, covariance = gaussian(y, design, rows, mean, precision, power)
        place = np.eye(width)[:, free]
        fitted, covariance = fixed + fitted @ place.T, place @ covariance @ place.T
        if self.sign and segments == 2:
            value += self._side(fitted, covariance) + np.log(2) * (self.prior is None)
            if self.prior is not None:
                before = place @ np.linalg.inv(precision) @ place.T
                value -= self._side(fixed + place @ mean, before)
        return weights + value + constant, variances, fitted, covariance

    def _side(self, mean, covariance):
        step = np.array([-1, 1])
        return log_ndtr(self.sign * (mean @ step) / np.sqrt(covariance @ step @ step))

    def __call__(self, edges, power=1.0):
        return logsumexp(self.nodes(edges, power)[0])

    def moments(self, edges):
        """The posterior means and standard deviations of the coefficients, and E log variance."""
        weights, variances, fitted, covariance = self.nodes(edges)
        weights = np.exp(weights - logsumexp(weights))
        mean = weights @ fitted
        spread = weights @ (np.diagonal(covariance, 0, 1, 2) + (fitted - mean) ** 2)
        return mean, np.sqrt(spread), weights @ np.log(variances)


def independent(mean, precision, scaled=True):
    """The same normal prior on each segment."""

    def prior(variances):
        factors = 1 / variances if scaled else np.ones_like(variances)
        stacked = np.kron(factors[:, :, None] * np.eye(factors.shape[1]), precision[None])
        return np.tile(mean, variances.shape[1]), stacked, normaliser(stacked)

    return prior


def joint(mean, precision, scaled=True):
    """One normal prior on the stacked coefficients; `precision(segments)` if it is a function."""

    def prior(variances):
        matrix = precision(variances.shape[1]) if callable(precision) else precision
        stacked = matrix / (variances[:, :1, None] if scaled else np.ones((1, 1, 1)))
        centre = mean(variances.shape[1]) if callable(mean) else mean
        return centre, stacked, normaliser(stacked)

    return prior


def exchangeable(precision):
    """Normal(centre, variance / precision) for each segment, with a flat centre integrated out."""

    def prior(variances):
        mean, own, constant = independent(np.zeros(len(precision)), precision)(variances)
        ones = np.tile(np.eye(len(precision)), (variances.shape[1], 1))
        total = ones.T @ own @ ones
        rest = own - own @ ones @ np.linalg.inv(total) @ ones.T @ own
        return mean, rest, constant - normaliser(total)

    return prior
