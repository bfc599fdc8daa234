"""Sections of the thesis that no printed figure confirms, against dense algebra and grids."""

import functools
import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.linalg import block_diag
from scipy.special import gammaln, logsumexp, multigammaln, softmax
from scipy.stats import multivariate_normal

import jaxcp
from examples.papers import linear
from tests.reference.enumeration import assert_matches, enumerate_posterior, independent

RANDOM = np.random.default_rng(7)
TABLE = RANDOM.normal(size=(14, 2)) * np.repeat([[1, 1], [3, 0.4]], 7, 0)
TABLE[7:] += [1, 3]  # so that the common mean has two peaks
Y = np.cumsum(RANDOM.normal(size=8)) * 0.5 + RANDOM.normal(size=8)
X = RANDOM.normal(size=8)
U = np.arange(-9, 9, 0.1) + 0.05  # atanh(rho)


def around_each_mean(edges, power, noise=None):
    """A grid of means that reaches far into the tails, and the log mass of each.

    The prior is the reference one, or given the `noise` covariance that of "auto".
    """
    t = np.arange(-4, 4, 0.025)
    grid = np.stack(np.meshgrid(t, t), -1).reshape(-1, 2)
    means = TABLE.mean(0) + 2 * np.sinh(grid)
    logs = np.log(0.05 * np.cosh(grid)).sum(1)
    df, scale = (0, np.zeros((2, 2))) if noise is None else (4, 3 * noise)
    if noise is not None:
        spread = np.trace(np.linalg.solve(noise, np.cov(TABLE.T, bias=True))) / 2
        logs += multivariate_normal(TABLE.mean(0), 4 * max(spread, 1) * noise).logpdf(means)
        logs += (len(edges) - 1) * (2 * np.linalg.slogdet(np.pi * scale)[1] - multigammaln(2, 2))
    for a, b in itertools.pairwise(edges):
        gaps, half = TABLE[None, a:b] - means[:, None], (df + power * (b - a)) / 2
        scatter = scale + power * gaps.mT @ gaps
        logs += multigammaln(half, 2) - half * np.linalg.slogdet(np.pi * scatter)[1]
    return means, logs


def test_a_covariance_that_changes_around_an_unknown_mean():
    """Equation 2.5.14."""

    def marginal(edges, power):
        return logsumexp(around_each_mean(edges, power)[1])

    model, cuts = jaxcp.Normal("variance", "reference"), [4, 7, 9]
    settings = {"candidates": cuts, "bayes_factor": jaxcp.Fractional(0.8)}
    post = jaxcp.detect(TABLE, model, changes=range(2), **settings)
    expected = enumerate_posterior(
        14, marginal, {0: 1, 1: 1}, candidates=cuts, fraction=lambda _: 0.8
    )
    assert post.method == "exact"
    assert_matches(post, expected, 1e-5)
    both = {"covariance": model, "both": jaxcp.Normal(prior="reference")}
    probs = jaxcp.compare(TABLE, both, **settings).probs
    odds = expected.count_probs[1] / expected.count_probs[0]
    assert probs["covariance"] / probs["none"] == pytest.approx(odds, rel=1e-4)
    means, logs = around_each_mean((0, 7, 14), 1.0)
    mean = softmax(logs) @ means
    drawn = post._solution.draw_parameters([np.array([7])] * 512, 0)["mean"][:, 1]
    np.testing.assert_allclose((drawn.mean(0) - mean) / drawn.std(0), 0, atol=0.15)
    np.testing.assert_allclose(drawn.var(0), softmax(logs) @ (means - mean) ** 2, rtol=0.4)


def test_the_same_under_the_automatic_prior():
    model, cuts = jaxcp.Normal("variance"), [1, 7, 9]
    post = jaxcp.detect(TABLE, model, changes=range(2), candidates=cuts)
    colour = post._solution.problem.model.base.frame.colour

    def marginal(edges, power):
        return logsumexp(around_each_mean(edges, power, colour @ colour.T)[1])

    assert_matches(post, enumerate_posterior(14, marginal, {0: 1, 1: 1}, candidates=cuts), 1e-4)


def correlated(rows, design, added=0, restart=None):
    """log m of Y[rows], with flat coefficients and `added` to the errors' correlations."""
    y, freedom = Y[rows], len(rows) - design.shape[1]
    matrix = np.tanh(U)[:, None, None] ** np.abs(np.subtract.outer(rows, rows))
    matrix = matrix * (1 if restart is None else restart) + added
    gram, pull = (design.T @ np.linalg.solve(matrix, side[None]) for side in (design, y[:, None]))
    errors = y[:, None] - design @ np.linalg.solve(gram, pull)
    squares = (errors.mT @ np.linalg.solve(matrix, errors))[:, 0, 0]
    volume = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(gram)[1]
    logs = gammaln(freedom / 2) - (volume + freedom * np.log(np.pi * squares)) / 2
    return logsumexp(logs + np.log(0.05 / np.cosh(U) ** 2))


def blocks(edges, columns):
    """The design of a level, or of a line in X, for each segment."""
    rows = np.vander(X, columns, True)
    return block_diag(*(rows[a:b] for a, b in itertools.pairwise(edges)))


@pytest.mark.parametrize(("errors", "columns"), [("ar1", 1), ("ar1-restart", 1), ("ar1", 2)])
def test_exchangeable_coefficients_with_correlated_errors(errors, columns):
    """Equations 2.7.33 to 2.7.35 with delta = 4, and 3.7.2."""

    def marginal(edges, _):
        same = None if errors == "ar1" else blocks(edges, 1) @ blocks(edges, 1).T
        added = 4 * blocks(edges, columns) @ blocks(edges, columns).T
        return correlated(np.arange(8), blocks((0, 8), columns), added, same)

    kind, x = (jaxcp.Normal, None) if columns == 1 else (jaxcp.Regression, X)
    model = kind(kind._name, prior=jaxcp.Hierarchical("flat", 0.25), errors=errors)
    assert_matches(
        jaxcp.detect(Y, model, x=x), enumerate_posterior(8, marginal, {0: 1, 1: 1}), 1e-5
    )
    with pytest.raises(jaxcp.InputError, match="50,000 segmentations"):
        jaxcp.detect(np.tile(Y, 50), model, x=x if x is None else np.tile(x, 50), changes=2)


def test_the_intrinsic_bayes_factor_with_correlated_errors():
    """Section 3.7. A minimal sample has five rows, and at least two on each side."""

    def marginal(edges, _):
        design, line = blocks(edges, 2), blocks((0, 8), 2)
        samples = [
            np.array(s) for s in itertools.combinations(range(8), 5) if s[1] < edges[1] <= s[3]
        ]
        trained = [correlated(s, line[s]) - correlated(s, design[s]) for s in samples]
        average = logsumexp(trained) - np.log(len(trained)) if samples else 0
        return correlated(np.arange(8), design) + average

    model = jaxcp.Regression("coefficients", prior="reference", errors="ar1")
    post = jaxcp.detect(Y, model, x=X, changes=range(2), bayes_factor=jaxcp.Intrinsic())
    assert_matches(post, enumerate_posterior(8, marginal, {0: 1, 1: 1}, min_size=2), 1e-3)


@pytest.mark.parametrize(
    "prior", ["jeffreys", dist.Gamma(0.5, 0.0, validate_args=False)], ids=["word", "law"]
)
def test_coal_under_a_gamma_prior_with_no_rate(prior):
    """Example 4.3.7, by equation 4.2.3."""
    y = jaxcp.datasets.load("coal_counts")["disasters"]

    def segment(a, b, _):
        return gammaln(y[a:b].sum() + 0.5) - (y[a:b].sum() + 0.5) * np.log(b - a)

    post = jaxcp.detect(y, jaxcp.Poisson(prior), changes=1)
    assert_matches(post, enumerate_posterior(len(y), independent(segment), {1: 1}))


@pytest.mark.parametrize("event", linear.OLYMPICS)
def test_olympic_counts(event):
    """Example 3.8.3, by equation 3.4.5. Table 3.6 has the power n/2 in place of n (1 - b)/2."""
    data = jaxcp.datasets.load("olympic_jumps")
    y, x = data[event], data["year"]

    def marginal(edges, _, power):
        design = block_diag(*(np.vander(x[a:b] - 1940, 2) for a, b in itertools.pairwise(edges)))
        squares, spent = np.linalg.lstsq(design, y)[1][0], design.shape[1]
        return gammaln((21 - spent) / 2) - gammaln((7 - spent) / 2) - power * np.log(squares)

    def posterior(power, counts):
        return enumerate_posterior(21, functools.partial(marginal, power=power), counts, min_size=2)

    factor = jaxcp.Fractional(7 / 21)
    post = jaxcp.detect(y, linear.LINES, x=x, changes=range(3), min_size=2, bayes_factor=factor)
    assert_matches(post, posterior(7, {0: 1, 1: 1, 2: 1}), 1e-6)
    slipped = max(posterior(21 / 2, {2: 1}).probs.values())
    assert slipped == pytest.approx(float(linear.OLYMPICS[event][2]), abs=4e-4)
