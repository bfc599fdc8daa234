"""Sparse changes, trends in counts, autoregressions and ranks, against independent references."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, multigammaln, softmax

import jaxcp
from jaxcp import Autoregression, InputError, NegativeBinomial, Normal, Poisson, Ranks
from tests.reference import count_trends
from tests.reference.enumeration import (
    assert_matches,
    enumerate_posterior,
    independent,
    linear_marginal,
)

RANDOM = np.random.default_rng(1)
N, RATE = 9, jaxcp.Rate(0.2)
TABLE = RANDOM.normal(size=(N, 6)) + np.outer(np.arange(N) >= 5, [4, 0, 0, 0, 0, 0])
Y = TABLE[:, 0]


def test_sparse_is_the_sum_over_which_columns_are_away():
    post = jaxcp.detect(TABLE, Normal(sparse=True), changes=RATE)
    prior = post._solution.problem.model
    z, subsets = (TABLE - prior.baseline) / prior.unit, np.indices([2] * 6).reshape(6, -1)

    def segment(a, b, _):
        sides = [
            [stats.multivariate_normal(cov=np.eye(b - a) + v).logpdf(column) for v in (0, wide)]
            for column, wide in zip(z[a:b].T, prior.slab + 4 / (b - a), strict=True)
        ]
        fits = np.take_along_axis(np.array(sides), subsets, 1).sum(0)
        odds = [stats.bernoulli.logpmf(subsets, p).sum(0) for p in np.geomspace(1 / 3, 0.5, 3)]
        return logsumexp(fits + odds) - np.log(3) - (b - a) * np.log(prior.unit).sum()

    assert_matches(post, enumerate_posterior(N, independent(segment), 0.2))


def test_sparse_says_which_columns_moved_at_each_change(random):
    y = random.normal(size=(60, 6))
    y[20:, 1] += 5
    y[40:, 4] -= 1e6
    post = jaxcp.detect(1e-3 * y + 7, Normal(sparse=True), changes=RATE, candidates=[10, 20, 40])
    assert post.changes.tolist() == [20, 40]
    for change, column in enumerate([1, 4]):
        assert np.flatnonzero(post.components(change).prob_moved > 0.7).tolist() == [column]


def test_sparse_watches_a_stream_without_being_told_the_variance(random):
    y = random.normal(size=(120, 6))
    y[90:, 2] += 6
    assert [alarm.index for alarm in jaxcp.Monitor(Normal(sparse=True)).update(y).alarms] == [90]


@pytest.mark.parametrize("case", range(4))
def test_trends_in_counts_are_close_to_quadrature(case):
    y, model, given = list(count_trends.cases(4))[case]
    post = jaxcp.detect(y, model, changes=RATE, **given)
    assert_matches(post, count_trends.posterior(y, model, 0.2, **given), 0.01)
    if case == 2:
        time = given["index"]
        weights = softmax(count_trends.log_terms(y, model, time, given["exposure"]))
        for name, values in (
            ("growth", 2 * count_trends.SLOPES / np.ptp(time)),
            ("rate", np.exp(count_trends.LEVELS)),
        ):
            mean, found = np.sum(weights * values), post.parameter(name, 0, given=[])
            std = np.sqrt(np.sum(weights * (values - mean) ** 2))
            assert (found.mean, found.std) == pytest.approx((mean, std), abs=0.01 * std)


def test_steep_growth_with_gaps_and_large_counts_is_no_change(random):
    time, exposure = np.cumsum(random.uniform(0.1, 3, 60)), np.exp(random.normal(size=60))
    y = random.poisson(50 * exposure * np.exp(10 * time / time[-1]))
    post = jaxcp.detect(y, Poisson(trend=True), exposure=exposure, index=time, changes=RATE)
    assert post.change_probs[10:].sum() < 0.05


def lagged(y, order):
    """The design of the rows from `order` on."""
    y = y.reshape(len(y), -1)
    lags = [y[order - lag : -lag] for lag in range(1, order + 1)]
    return np.column_stack([np.ones(len(y) - order), *lags])


def test_one_column_is_a_regression_on_its_lags():
    prior = np.array([0.1, 0.5, -0.2]), np.diag([0.3, 2.0, 3.0]) + 0.2, 2.0, 1.5
    model, design = Autoregression(2, jaxcp.NormalInverseGamma(*prior)), lagged(Y, 2)

    def segment(a, b, power):
        rows = slice(max(a - 2, 0), max(b - 2, 0))
        return linear_marginal(Y[2:][rows], design[rows], prior, power)

    post = jaxcp.detect(Y, model, changes=RATE)
    assert_matches(post, enumerate_posterior(N, independent(segment), 0.2, min_size=3))
    monitor = jaxcp.Monitor(model, changes=RATE, capacity=16)
    total = sum(monitor.update(part).log_predictive.sum() for part in (Y[:1], Y[1:4], Y[4:]))
    assert total == pytest.approx(enumerate_posterior(N, independent(segment), 0.2).log_evidence)


def test_several_columns_are_a_matrix_t():
    y, design = TABLE[:, :3], lagged(TABLE[:, :3], 2)

    def segment(a, b, _):
        x, rest = design[max(a - 2, 0) : b - 2], y[max(a, 2) : b] - 0.5
        rows, n = np.eye(len(x)) + x @ x.T / 0.7, len(x)
        scatter = np.eye(3) + rest.T @ np.linalg.solve(rows, rest)
        gammas = multigammaln((5 + n) / 2, 3) - multigammaln(2.5, 3) - 1.5 * n * np.log(np.pi)
        volume = 1.5 * np.linalg.slogdet(rows)[1] + (5 + n) / 2 * np.linalg.slogdet(scatter)[1]
        return gammas - volume

    model = Autoregression(2, jaxcp.NormalInverseWishart(0.5, 0.7, 5, np.eye(3)))
    expected = enumerate_posterior(N, independent(segment), {0: 1, 1: 1}, min_size=3)
    assert_matches(jaxcp.detect(y, model, changes=range(2)), expected)


def test_auto_recovers_the_coefficients_in_the_units_of_y(random):
    y = random.normal(size=(250, 2))
    for t in range(1, 250):
        y[t] += np.array([[0.6, 0.3], [-0.4, 0.5]]) @ y[t - 1]
    y = y * [1e3, 1e-2] + [5e4, -3]
    post, design = jaxcp.detect(y, Autoregression(1), changes=range(2)), lagged(y, 1)
    fitted, found = np.linalg.lstsq(design, y[1:])[0].T, post.parameter("coefficients", 0)
    errors = np.outer(
        (y[1:] - design @ fitted.T).std(0), np.diag(np.linalg.inv(design.T @ design)) ** 0.5
    )
    assert post.count_probs[0] > 0.9
    np.testing.assert_allclose((found.mean - fitted) / errors, 0, atol=0.3)
    np.testing.assert_allclose(found.std, errors, rtol=0.05)
    np.testing.assert_allclose(post.predict().mean, found.mean @ np.r_[1, y[-1]], rtol=1e-6)


def test_ranks_are_the_mixture_of_two_bayes_factors():
    post = jaxcp.detect(Y, Ranks(), changes=RATE)
    noise, u = post._solution.problem.model.noise, (stats.rankdata(Y) - 0.5) / N
    z = stats.norm.ppf(u)
    tilts = np.polynomial.legendre.legvander(2 * u - 1, 6)[:, 1:] * np.sqrt(2 * np.arange(1, 7) + 1)

    def segment(a, b, _):
        n, sums = b - a, tilts[a:b].sum(0)
        normal = stats.multivariate_t(shape=noise * np.eye(n) + 2, df=2).logpdf(z[a:b])
        shape = stats.norm.logpdf(sums, 0, np.sqrt(n + 0.1 * n**2)) - stats.norm.logpdf(
            sums, 0, n**0.5
        )
        return logsumexp([normal - stats.norm.logpdf(z[a:b]).sum(), shape.sum()], b=[0.8, 0.2])

    assert_matches(post, enumerate_posterior(N, independent(segment), 0.2), 1e-4)
    moved = jaxcp.detect(np.exp(5 * Y), Ranks(), changes=RATE)
    np.testing.assert_array_equal(moved.change_probs, post.change_probs)


def test_a_jump_in_ranks_has_the_error_of_two_medians(random):
    series = random.normal(size=(20, 100)) + 8 * (np.arange(100) >= 50)
    tables = [jaxcp.detect(y, jaxcp.Ranks()).changes_table(min_jump=4) for y in series]
    widths = [(table["jump_high"] - table["jump_low"])[0] for table in tables]
    assert np.mean(widths) == pytest.approx(2 * 1.645 * np.sqrt(np.pi / 2 * 2 / 50), rel=0.2)


def test_ranks_raise_few_false_alarms_with_ties_or_without(random):
    noises = [random.standard_cauchy((20, 100)), random.poisson(1, (20, 100)), np.ones((1, 100))]
    found = [jaxcp.detect(y, Ranks(), changes=jaxcp.Rate(0.01)) for y in itertools.chain(*noises)]
    assert sum(len(post.changes) > 0 for post in found) <= 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Normal("both", sparse=True), "changes in means"),
        (lambda: Normal(prior="reference", sparse=True), "prior="),
        (lambda: jaxcp.detect(TABLE, Normal(variance=np.eye(6), sparse=True)), "independent"),
        (lambda: Poisson("reference", trend=True), "proper prior"),
        (lambda: NegativeBinomial(trend="yes"), "trend"),
        (lambda: jaxcp.detect_events([1, 2], (0, 3), Poisson(trend=True)), "no trend"),
        (lambda: Autoregression(0), "order=0"),
        (lambda: jaxcp.detect(TABLE, Autoregression(11)), "at most 64"),
        (lambda: jaxcp.Monitor(Ranks(), warmup=5).update(Y), "whole series"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
