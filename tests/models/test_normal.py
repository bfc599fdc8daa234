"""Every option of the normal models with one column, against dense algebra and plain grids."""

import functools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxcp
from jaxcp import Hierarchical, LevelAndShift, Normal, NormalInverseGamma, Regression
from tests.reference import linear as dense
from tests.reference.enumeration import assert_matches, enumerate_posterior
from tests.reference.linear import Model

N, CANDIDATES = 14, [4, 6, 9]
RANDOM = np.random.default_rng(3)
X = RANDOM.normal(size=(N, 1)) + 1
Y = 0.5 * X[:, 0] + RANDOM.normal(size=N) * np.repeat([0.7, 1.5], [6, 8]) + (np.arange(N) >= 6)
LEVEL, LINE = np.ones((N, 1)), np.column_stack([np.ones(N), X])
M1, P1 = np.array([0.4]), np.array([[0.3]])
M2, P2 = np.array([1.0, -0.2]), np.array([[0.5, 0.2], [0.2, 2.0]])
P4 = np.kron([[1.0, -0.6], [-0.6, 1.5]], P2)
A, B = 2.0, 1.5
ON_LEVEL, ON_LINE = NormalInverseGamma(0.4, 0.3, A, B), NormalInverseGamma(M2, P2, A, B)
UNSCALED = NormalInverseGamma(0.4, 0.3, A, B, scaled=False)


def walk(segments):
    steps = np.eye(segments) - np.eye(segments, k=-1)
    return steps.T @ np.diag([0.1, 0.5, 0.5][:segments]) @ steps


def level(variances, prior=None, **settings):
    return Model(Y, LEVEL, variances, prior, **settings)


def line(variances, prior=None, **settings):
    return Model(Y, LINE, variances, prior, **settings)


# The model, its reference, the most changes, and the b of a fractional Bayes factor.
CASES = {
    "known variance and first line": (
        Regression(prior=ON_LINE, variance=1.3, before=[0.1, 0.5]),
        line([("known", 1.3)], dense.independent(M2, P2), known={0: [0.1, 0.5]}),
        2,
        None,
    ),
    "both means known": (
        Normal("mean", "reference", before=0.3, after=1.6),
        level(["one"], known={0: 0.3, -1: 1.6}),
        2,
        0.6,
    ),
    "last mean known": (
        Normal("both", ON_LEVEL, after=1.6),
        level(["free", A, B], dense.independent(M1, P1), known={-1: 1.6}),
        1,
        None,
    ),
    "no intercept": (
        Regression("coefficients", False, NormalInverseGamma(0.4, 0.3, A, B)),
        Model(Y, X, ["one", A, B], dense.independent(M1, P1)),
        1,
        None,
    ),
    "known ratio": (
        Regression(prior="reference", proportional=3.0),
        line([("ratio", 3.0)]),
        1,
        0.7,
    ),
    "unscaled, one variance": (
        Normal("mean", UNSCALED),
        level(["one", A, B], dense.independent(M1, P1, scaled=False)),
        1,
        None,
    ),
    "unscaled, both": (
        Normal("both", UNSCALED),
        level(["free", A, B], dense.independent(M1, P1, scaled=False)),
        1,
        None,
    ),
    "up from a known mean": (
        Normal("mean", ON_LEVEL, direction="up", before=1.0),
        level(["one", A, B], dense.independent(M1, P1), known={0: 1.0}, sign=1),
        1,
        None,
    ),
    "down, both": (
        Normal("both", ON_LEVEL, direction="down"),
        level(["free", A, B], dense.independent(M1, P1), sign=-1),
        1,
        None,
    ),
    "common mean": (
        Normal("variance", ON_LEVEL),
        level(["free", A, B], dense.joint(M1, P1, scaled=False), common=True),
        1,
        None,
    ),
    "known common mean": (
        Normal("variance", ON_LEVEL, before=1.0),
        level(["free", A, B], common=True, known={0: 1.0}),
        1,
        None,
    ),
    "common line": (
        Regression("variance", prior=ON_LINE),
        line(["free", A, B], dense.joint(M2, P2, scaled=False), common=True),
        1,
        None,
    ),
    "common line, reference": (
        Regression("variance", prior="reference"),
        line(["free"], common=True),
        1,
        0.8,
    ),
    "level and shift": (
        Normal(prior=LevelAndShift(0.2, 0.1, 1.0, 0.5)),
        level(["one"], dense.joint(lambda s: 0.2 + np.arange(s), walk, scaled=False)),
        1,
        None,
    ),
    "two phases": (
        Regression(prior=NormalInverseGamma([M2, -M2], P4, A, B)),
        line(
            ["one", A, B],
            dense.joint(lambda s: np.r_[M2, -M2][: 2 * s], lambda s: P4[: 2 * s, : 2 * s]),
        ),
        1,
        None,
    ),
    "exchangeable": (
        Regression("coefficients", prior=Hierarchical("flat", P2)),
        line(["one"], dense.exchangeable(P2)),
        2,
        None,
    ),
    "exchangeable variances": (
        Normal("both", Hierarchical("flat", 0.3, A)),
        level(["exchangeable", A], dense.exchangeable(P1)),
        1,
        None,
    ),
}
DRAWN = [
    "known ratio",
    "common mean",
    "exchangeable variances",
]


@functools.cache
def posterior(name):
    model, _, most, b = CASES[name]
    x = X if isinstance(model, Regression) else None
    factor = b and jaxcp.Fractional(b)
    settings = {"changes": range(most + 1), "candidates": CANDIDATES, "bayes_factor": factor}
    return jaxcp.detect(Y, model, x=x, **settings)


@pytest.mark.parametrize("name", CASES)
def test_posterior(name):
    _, reference, most, b = CASES[name]
    counts, fraction = dict.fromkeys(range(most + 1), 1), b and (lambda r: b)
    expected = enumerate_posterior(N, reference, counts, candidates=CANDIDATES, fraction=fraction)
    assert posterior(name).method == "exact"
    assert ("bayes_factor" in posterior(name).diagnostics) == bool(b)
    assert_matches(posterior(name), expected, 2e-6)


@pytest.mark.parametrize("name", DRAWN)
def test_draws(name):
    mean, deviation, logs = CASES[name][1].moments((0, 6, N))
    drawn = posterior(name)._solution.draw_parameters([np.array([6])] * 4096, 0)
    lines = drawn.get("mean", drawn.get("coefficients"))[:, :2].reshape(4096, -1)[:, : len(mean)]
    np.testing.assert_array_less(np.abs(lines.mean(0) - mean), 0.06 * deviation)
    np.testing.assert_allclose(lines.std(0), deviation, rtol=0.08)
    np.testing.assert_allclose(np.log(drawn["variance"][:, :2]).mean(0), logs, atol=0.04)


@pytest.mark.parametrize("name", ["two phases", "unscaled, one variance", "last mean known"])
def test_closed_forms(name):
    mean, deviation, _ = CASES[name][1].moments((0, 6, N))
    size, post = len(mean) // 2, posterior(name)
    called = "coefficients" if size > 1 else "mean"
    first = post.parameter(called, 0, given=[6])
    np.testing.assert_allclose(first.mean, mean[:size].squeeze(), atol=1e-4)
    np.testing.assert_allclose(first.std, deviation[:size].squeeze(), rtol=1e-3)
    shift = post.difference(called, given=[6]).mean
    np.testing.assert_allclose(shift, (mean[size:] - mean[:size]).squeeze(), atol=1e-4)


def test_a_known_direction_bounds_the_shift():
    post = posterior("up from a known mean")
    weights, _, fitted, covariance = CASES["up from a known mean"][1].nodes((0, 9, N))
    shift, deviation = fitted[:, 1] - 1, np.sqrt(covariance[:, 1, 1])
    means = stats.truncnorm.mean(-shift / deviation, np.inf, shift, deviation)
    expected = np.exp(weights - logsumexp(weights)) @ means
    assert post.difference("mean", given=[9]).mean == pytest.approx(expected, abs=1e-4)
    shifts = np.diff(post._solution.draw_parameters([np.array([9])] * 4096, 0)["mean"][:, :2])
    assert shifts.min() > 0 and shifts.mean() == pytest.approx(expected, abs=0.025)


def test_the_spread_of_the_exchangeable_prior_is_integrated_out():
    logs = np.arange(-14, 4, 0.4)
    weights = stats.gamma.logpdf(np.exp(logs), 1.5, scale=1 / 2) + logs + np.log(0.4)
    given = [level(["one"], dense.exchangeable(np.exp([[at]]))) for at in logs]

    def marginal(edges, power):
        return logsumexp(weights + [model(edges) for model in given])

    model = Normal("mean", Hierarchical("flat", dist.Gamma(1.5, 2.0)))
    post = jaxcp.detect(Y, model, changes=range(2), candidates=CANDIDATES)
    assert_matches(
        post, enumerate_posterior(N, marginal, {0: 1, 1: 1}, candidates=CANDIDATES), 2e-6
    )


def common_mean(y):
    """Given the mean, each segment is a multivariate Student. The mean is summed over a grid."""
    means = np.linspace(-12, 32, 4401)

    @functools.cache
    def segment(a, b):
        student = stats.multivariate_t(np.zeros(b - a), B / A, df=2 * A)
        return student.logpdf(y[None, a:b] - means[:, None])

    def marginal(edges, power):
        terms = sum(map(segment, edges[:-1], edges[1:]))
        return logsumexp(terms + stats.norm.logpdf(means, 10, 10)) + np.log(0.01)

    return marginal


@pytest.mark.parametrize("jump", [0, 20])
@pytest.mark.parametrize("changes", [0.3, {2: 1}])
def test_several_changes_around_a_common_mean(changes, jump):
    y = Y + jump * (np.arange(N) >= 7)  # a jump gives the mean two peaks
    asked = changes if isinstance(changes, dict) else jaxcp.Rate(changes)
    model, candidates = Normal("variance", NormalInverseGamma(10, 0.01, A, B)), [1, 4, 7, 9, 12]
    post = jaxcp.detect(y, model, changes=asked, candidates=candidates)
    assert_matches(
        post, enumerate_posterior(N, common_mean(y), changes, candidates=candidates), 2e-6
    )


@pytest.mark.parametrize("jump", [1e6, 1e12])
def test_a_step_that_dwarfs_the_noise_of_a_short_series(jump):
    y = Y[:10] + jump * (np.arange(10) >= 5)
    t = np.arange(-np.arcsinh(jump) - 3, np.arcsinh(jump / 2), 0.01)
    # Two grids, each fine at one level, that meet halfway.
    means = np.concatenate([np.sinh(t), jump - np.sinh(t)])
    prior = stats.norm.logpdf(means, jump / 2, jump) + np.tile(np.log(0.01 * np.cosh(t)), 2)

    @functools.cache
    def segment(a, b):
        student = stats.multivariate_t(np.zeros(b - a), 1.0, df=2)
        return student.logpdf(y[None, a:b] - means[:, None])

    expected = enumerate_posterior(
        10, lambda edges, _: logsumexp(sum(map(segment, edges[:-1], edges[1:])) + prior), 0.1
    )
    model = Normal("variance", NormalInverseGamma(jump / 2, jump**-2, 1, 1))
    assert_matches(jaxcp.detect(y, model, changes=jaxcp.Rate(0.1)), expected, 1e-3)


def test_a_prior_for_each_segment():
    priors = [ON_LEVEL, NormalInverseGamma(2.0, 1.0, A, B)]
    reference = level(["one", A, B], dense.joint(np.array([0.4, 2.0]), np.diag([0.3, 1.0])))
    post = jaxcp.detect(Y, Normal("mean", priors), changes=1)
    assert_matches(post, enumerate_posterior(N, reference, {1: 1}), 1e-7)
    expected = reference.moments((0, 6, N))[0][1]
    assert post.parameter("mean", 1, given=[6]).mean == pytest.approx(expected)


def test_known_means_run_through_the_recursions():
    reference = level(["one", A, B], dense.independent(M1, P1), known={0: 0.3, -1: 1.6})
    model = Normal("mean", ON_LEVEL, before=0.3, after=1.6)
    post = jaxcp.detect(Y, model, changes=jaxcp.Rate(0.3), candidates=CANDIDATES)
    assert_matches(post, enumerate_posterior(N, reference, 0.3, candidates=CANDIDATES), 1e-7)
