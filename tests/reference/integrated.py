"""Every family's marginal likelihood by numerical integration of SciPy's densities."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.special import expit, logsumexp

import jaxcp

N = 7


class Grid(NamedTuple):
    """Axis 0 is for the parameter that segments share, and the last for a segment's own."""

    log_likelihood: np.ndarray  # (rows, shared, own)
    own: np.ndarray  # log prior weights, (shared, own) or (own,)
    shared: np.ndarray  # the same, (shared,)
    values: dict  # each parameter's value, which broadcasts to (shared, own)

    def terms(self, rows, power=1.0):
        return power * self.log_likelihood[list(rows)].sum(0) + self.own

    def joint(self, groups, power=1.0):
        parts = sum(logsumexp(self.terms(rows, power), 1) for rows in groups)
        return logsumexp(self.shared + parts)

    def marginal(self):
        """A `log_marginal` for `enumerate_posterior`."""
        one = functools.cache(lambda a, b, power: logsumexp(self.terms(range(a, b), power), 1))
        return lambda edges, power: logsumexp(
            self.shared + sum(one(a, b, power) for a, b in itertools.pairwise(edges))
        )

    def mean(self, name, groups, j, moment=1):
        """The posterior mean of a power of a parameter of group `j`."""
        others = sum(logsumexp(self.terms(rows), 1) for i, rows in enumerate(groups) if i != j)
        terms = self.terms(groups[j]) + (self.shared + others)[:, None]
        return np.sum(np.exp(terms - logsumexp(terms)) * self.values[name] ** moment)


class Case(NamedTuple):
    model: Any
    data: dict
    grid: Grid
    bad: Any = None  # a value of y outside the support


def positive(law, low=-14.0, high=7.0, step=0.1):
    values = np.exp(np.arange(low, high, step))
    return values, law.logpdf(values) + np.log(values * step)


def unit(law, step=0.2):
    values = expit(np.arange(-18, 18, step))
    return values, law.logpdf(values) + np.log(values * (1 - values) * step)


def interval(low, high, size=60):
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return low + (high - low) * (nodes + 1) / 2, np.log(weights / 2)


def product(first, second):
    """Two independent parameters as one axis."""
    a, b = (grid.ravel() for grid in np.meshgrid(first[0], second[0], indexing="ij"))
    return a, b, np.add.outer(first[1], second[1]).ravel()


def column(values):
    return np.asarray(values, float)[:, None, None]


ALONE = np.zeros(1)
COUNTS, EXPOSURE = np.array([0, 3, 1, 7, 5, 9, 2]), np.array([1, 2, 0.5, 1, 1.5, 1, 3])
TRIALS, FLAGS = np.array([4, 9, 6, 8, 7, 9, 2]), np.array([0, 1, 0, 0, 1, 1, 1])
TIMES, OBSERVED = np.array([0.9, 0.6, 1.3, 4.0, 2.5, 6.1, 1.8]), np.array([1, 1, 0, 1, 1, 0, 1])
LEVELS, X = np.array([0.3, -0.8, 0.5, 2.4, 1.6, 2.9, 1.1]), np.array([1, -1, 0.5, 2, -0.3, 1, 0])
CODES = np.array([0, 0, 1, 2, 1, 2, 2])
TALLIES = np.array([[3, 0, 1], [2, 2, 0], [4, 1, 1], [0, 2, 3], [1, 1, 4], [0, 0, 2], [1, 3, 2]])
RATE, RATES = dist.Gamma(2.0, 1.5), positive(stats.gamma(2.0, scale=1 / 1.5))
CHANCE, CHANCES = dist.Beta(1.5, 2.0), unit(stats.beta(1.5, 2.0))


def of_rate(model, data, log_likelihood, bad):
    return Case(model, data, Grid(log_likelihood, RATES[1], ALONE, {"rate": RATES[0]}), bad)


def of_chance(model, data, log_likelihood, bad):
    grid = Grid(log_likelihood, CHANCES[1], ALONE, {"probability": CHANCES[0]})
    return Case(model, data, grid, bad)


def lifetimes(law):
    return np.where(column(OBSERVED), law.logpdf(column(TIMES)), law.logsf(column(TIMES)))


def poisson():
    terms = stats.poisson.logpmf(column(COUNTS), column(EXPOSURE) * RATES[0])
    return of_rate(jaxcp.Poisson(RATE), {"y": COUNTS, "exposure": EXPOSURE}, terms, 1.5)


def bernoulli():
    terms = stats.bernoulli.logpmf(column(FLAGS), CHANCES[0])
    return of_chance(jaxcp.Binomial(CHANCE), {"y": FLAGS}, terms, 2)


def binomial():
    terms = stats.binom.logpmf(column(COUNTS), column(TRIALS), CHANCES[0])
    return of_chance(jaxcp.Binomial(CHANCE), {"y": COUNTS, "trials": TRIALS}, terms, 10)


def negative_binomial():
    terms = stats.nbinom.logpmf(column(COUNTS), 2.5, CHANCES[0])
    return of_chance(jaxcp.NegativeBinomial(2.5, CHANCE), {"y": COUNTS}, terms, -1)


def exponential():
    terms = stats.expon.logpdf(column(TIMES), scale=1 / RATES[0])
    return of_rate(jaxcp.Exponential(RATE), {"y": TIMES}, terms, -0.1)


def censored():
    terms = lifetimes(stats.expon(scale=1 / RATES[0]))
    return of_rate(jaxcp.Exponential(RATE), {"y": TIMES, "observed": OBSERVED}, terms, -0.1)


def gamma():
    terms = stats.gamma.logpdf(column(TIMES), 2.5, scale=1 / RATES[0])
    return of_rate(jaxcp.Gamma(2.5, prior=RATE), {"y": TIMES}, terms, 0)


def gamma_shared():
    shapes, weights = interval(0.5, 3)  # the posterior presses against the upper bound
    terms = stats.gamma.logpdf(column(TIMES), shapes[:, None], scale=1 / RATES[0])
    grid = Grid(terms, RATES[1], weights, {"rate": RATES[0], "shape": shapes[:, None]})
    return Case(jaxcp.Gamma(dist.Uniform(0.5, 3.0), prior=RATE), {"y": TIMES}, grid, 0)


def gamma_both():
    shapes, rates, weights = product(positive(stats.lognorm(0.8, scale=np.e), -6, 6), RATES)
    terms = stats.gamma.logpdf(column(TIMES), shapes, scale=1 / rates)
    grid = Grid(terms, weights, ALONE, {"rate": rates, "shape": shapes})
    return Case(jaxcp.Gamma(dist.LogNormal(1.0, 0.8), "both", RATE), {"y": TIMES}, grid, 0)


def shifted():
    shifts, weights = interval(0, TIMES.min())
    terms = lifetimes(stats.expon(shifts[:, None], 1 / RATES[0]))
    grid = Grid(terms, RATES[1], weights, {"rate": RATES[0], "shift": shifts[:, None]})
    return Case(jaxcp.ShiftedExponential(RATE), {"y": TIMES, "observed": OBSERVED}, grid, -1)


def _simplex():
    """Dirichlet(1.5, 2, 2.5), by breaking a stick."""
    first, second, weights = product(unit(stats.beta(1.5, 4.5), 0.3), unit(stats.beta(2, 2.5), 0.3))
    shares = np.array([first, (1 - first) * second, (1 - first) * (1 - second)])
    return dist.Dirichlet(np.array([1.5, 2, 2.5])), shares, weights


def labels():
    prior, shares, weights = _simplex()
    grid = Grid(np.log(shares)[CODES][:, None], weights, ALONE, {"probability": shares[0]})
    return Case(jaxcp.Multinomial(range(3), prior), {"y": CODES}, grid, 3)


def tallies():
    prior, shares, weights = _simplex()
    even = stats.multinomial.logpmf(TALLIES, TALLIES.sum(1), np.ones(3) / 3)
    terms = even[:, None] + TALLIES @ np.log(3 * shares)
    grid = Grid(terms[:, None], weights, ALONE, {"probability": shares[0]})
    return Case(jaxcp.Multinomial(prior=prior), {"y": TALLIES}, grid, -1)


def markov():
    *to_zero, weights = product(unit(stats.beta(2, 1.5), 0.3), unit(stats.beta(1.5, 3), 0.3))
    steps = [stats.bernoulli.logpmf(1 - b, to_zero[a]) for a, b in itertools.pairwise(FLAGS)]
    terms = np.array([0 * weights, *steps])[:, None]
    model = jaxcp.Markov([0, 1], dist.Dirichlet(np.array([[2, 1.5], [1.5, 3]])))
    return Case(model, {"y": FLAGS}, Grid(terms, weights, ALONE, {"probability": to_zero[0]}), 2)


NORMAL = jaxcp.NormalInverseGamma(1.0, 0.8, 3.0, 2.5)
VARIANCES = positive(stats.invgamma(3.0, scale=2.5), -3.5, 8, 0.2)
SCORES = np.arange(-9, 9, 0.15), stats.norm.logpdf(np.arange(-9, 9, 0.15)) + np.log(0.15)


def _normal(vary, means, variances, own, shared):
    terms = stats.norm.logpdf(column(LEVELS), means, np.sqrt(variances))
    grid = Grid(terms, own, shared, {"mean": means, "variance": variances})
    return Case(jaxcp.Normal(vary=vary, prior=NORMAL), {"y": LEVELS}, grid)


def normal_both():
    variances, scores, weights = product(VARIANCES, SCORES)
    return _normal("both", 1 + scores * np.sqrt(variances / 0.8), variances, weights, ALONE)


def normal_mean():
    variances = VARIANCES[0][:, None]
    means = 1 + SCORES[0] * np.sqrt(variances / 0.8)
    return _normal("mean", means, variances, SCORES[1], VARIANCES[1])


def normal_variance():
    means = 1 + SCORES[0][:, None] / np.sqrt(0.8)
    return _normal("variance", means, VARIANCES[0], VARIANCES[1], SCORES[1])


def regression():
    variances = VARIANCES[0][:, None]
    slopes = 1 + SCORES[0] * np.sqrt(variances / 0.8)
    terms = stats.norm.logpdf(column(LEVELS), column(X) * slopes, np.sqrt(variances))
    grid = Grid(terms, SCORES[1], VARIANCES[1], {"coefficients": slopes, "variance": variances})
    model = jaxcp.Regression(vary="coefficients", intercept=False, prior=NORMAL)
    return Case(model, {"y": LEVELS, "x": X}, grid)


CASES = {
    build.__name__: functools.cache(build)
    for build in (
        *(poisson, bernoulli, binomial, negative_binomial, labels, tallies, markov),
        *(exponential, censored, gamma, gamma_shared, gamma_both, shifted),
        *(normal_both, normal_mean, normal_variance, regression),
    )
}
