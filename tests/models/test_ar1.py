"""AR(1) errors against dense linear algebra and numerical integration over rho."""

import functools
import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from scipy.signal import lfilter
from scipy.special import gammaln, logsumexp

import jaxcp
from tests.reference.enumeration import assert_matches, enumerate_posterior

N = 9
_random = np.random.default_rng(3)
X = _random.normal(size=(N, 1)) + np.linspace(0, 3, N)[:, None]
Y = lfilter([1], [1, -0.5], _random.normal(size=N)) + X[:, 0] + 2.0 * (np.arange(N) >= 5)
LEVEL, LINE = np.ones((N, 1)), np.column_stack([np.ones(N), X])
ON_LEVEL = np.array([1.0]), np.array([[0.3]]), 2.0, 1.5
ON_LINE = np.array([0.5, 1.0]), np.array([[0.4, 0.1], [0.1, 0.8]]), 2.0, 1.5
UP_TO_ONE, UP_TO_TWO = {0: 1, 1: 1}, {0: 1, 1: 1, 2: 1}

# Gauss-Legendre nodes in arcsin(rho), where the integrands are smooth up to the ends.
_nodes, _weights = np.polynomial.legendre.leggauss(120)
RHO = np.sin(_nodes * np.pi / 2)
LOG_WEIGHTS = np.log(_weights * np.pi / 4 * np.cos(_nodes * np.pi / 2))


def correlations(sizes):
    """(nodes, n, n): the errors' correlations, which start afresh after each of `sizes`."""
    lags = block_diag(*[toeplitz(np.arange(size)) for size in sizes])
    return RHO[:, None, None] ** lags * block_diag(*[np.ones((size, size)) for size in sizes])


def fit(y, design, sizes, prior, power=1.0, variance=None):
    """For each rho: log m, the coefficients' mean and covariance factor, and the variance's law."""
    matrix = correlations(sizes)
    precision, flat = power * np.linalg.inv(matrix), prior is None
    count = design.shape[1] // (1 if flat else len(prior[0]))
    mean = np.zeros(count) if flat else np.tile(prior[0], count)
    before = np.zeros((count, count)) if flat else block_diag(*[prior[1]] * count)
    shape, scale = (0, 0) if flat else prior[2:]
    spread, rest = np.linalg.inv(before + design.T @ precision @ design), y - design @ mean
    pull = design.T @ precision @ rest[:, None]
    residual = precision @ rest @ rest - (pull.transpose(0, 2, 1) @ spread @ pull)[:, 0, 0]
    freedom = power * len(y) - flat * design.shape[1]
    value = (np.linalg.slogdet(spread)[1] - power * np.linalg.slogdet(matrix)[1]) / 2
    value += (0 if flat else np.linalg.slogdet(before)[1] / 2) - freedom / 2 * np.log(2 * np.pi)
    after = shape + freedom / 2, scale + residual / 2
    if variance:
        value -= (freedom * np.log(variance) + residual / variance) / 2
    else:
        value += gammaln(after[0]) - after[0] * np.log(after[1])
        value += 0 if flat else shape * np.log(scale) - gammaln(shape)
    return value, mean + (spread @ pull)[:, :, 0], spread, after


def shared(design, prior, restart, y=Y, variance=None):
    def given_rho(edges, power):
        blocks = block_diag(*[design[a:b] for a, b in itertools.pairwise(edges)])
        return fit(y, blocks, np.diff(edges) if restart else [len(y)], prior, power, variance)

    return given_rho


def own(design, prior, y=Y):
    segment = functools.cache(lambda a, b, power: fit(y[a:b], design[a:b], [b - a], prior, power))
    return lambda edges, power: [sum(segment(*ab, power)[0] for ab in itertools.pairwise(edges))]


def integrated(given_rho):
    return lambda edges, power: logsumexp(given_rho(edges, power)[0] + LOG_WEIGHTS)


def normal(vary, errors, **known):
    return jaxcp.Normal(vary, jaxcp.NormalInverseGamma(1.0, 0.3, 2.0, 1.5), errors=errors, **known)


def regression(prior, errors, vary="coefficients", **more):
    prior = prior if isinstance(prior, str) else jaxcp.NormalInverseGamma(*prior)
    return jaxcp.Regression(vary=vary, prior=prior, errors=errors, **more)


ORIGIN = np.array([0.5]), np.array([[0.4]]), 2.0, 1.5
CASES = {
    "across": (regression(ON_LINE, "ar1"), UP_TO_TWO, 1, shared(LINE, ON_LINE, False)),
    "no intercept": (
        regression(ORIGIN, "ar1", intercept=False),
        UP_TO_ONE,
        1,
        shared(X, ORIGIN, False),
    ),
    "restart, rate": (normal("both", "ar1-restart"), 0.2, 1, own(LEVEL, ON_LEVEL)),
    "restart, flat": (
        jaxcp.Normal(prior="reference", errors="ar1-restart"),
        {1: 1},
        2,
        own(LEVEL, None),
    ),
    "restart, one variance": (normal("mean", "ar1-restart"), 0.2, 1, shared(LEVEL, ON_LEVEL, True)),
    "known variance": (
        normal("mean", "ar1-restart", variance=1.3),
        UP_TO_ONE,
        1,
        shared(LEVEL, ON_LEVEL, True, variance=1.3),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_equals_the_dense_enumeration(case):
    model, changes, least, given_rho = CASES[case]
    expected = enumerate_posterior(N, integrated(given_rho), changes, min_size=least)
    x = X if isinstance(model, jaxcp.Regression) else None
    changes = changes if isinstance(changes, dict) else jaxcp.Rate(changes)
    assert_matches(jaxcp.detect(Y, model, x=x, changes=changes), expected, 1e-5)


def test_a_fractional_bayes_factor_with_correlated_errors():
    log_marginal = integrated(shared(LINE, None, False))
    expected = enumerate_posterior(N, log_marginal, UP_TO_ONE, min_size=2, fraction=lambda r: 0.7)
    model, factor = regression("reference", "ar1"), jaxcp.Fractional(0.7)
    post = jaxcp.detect(Y, model, x=X, changes=UP_TO_ONE, bayes_factor=factor)
    assert_matches(post, expected, 1e-5)


def test_many_regressors_take_the_dense_layout(random):
    x = random.normal(size=(N, 6))
    prior = np.zeros(7), np.eye(7), 2.0, 1.5
    log_marginal = integrated(shared(np.column_stack([np.ones(N), x]), prior, False))
    post = jaxcp.detect(Y, regression(prior, "ar1"), x=x, changes=UP_TO_ONE)
    assert_matches(post, enumerate_posterior(N, log_marginal, UP_TO_ONE), 1e-6)


def test_parameters_across_two_changes_equal_the_dense_posterior():
    post = jaxcp.detect(Y, regression(ON_LINE, "ar1"), x=X, changes=2, candidates=[3, 6])
    value, mean, spread, (shape, scale) = shared(LINE, ON_LINE, False)((0, 3, 6, N), 1.0)
    weights = np.exp(value + LOG_WEIGHTS - logsumexp(value + LOG_WEIGHTS))
    variance, centre = scale / (shape - 1), weights @ mean
    covariance = np.einsum("r,rij->ij", weights * variance, spread)
    covariance += (mean - centre).T * weights @ (mean - centre)
    contrast = np.eye(6)[2:4] - np.eye(6)[:2]
    close = functools.partial(np.testing.assert_allclose, rtol=1e-5)
    for j in range(3):
        found = post.parameter("coefficients", j)
        close(found.mean, centre[2 * j : 2 * j + 2])
        close(found.std**2, covariance.diagonal()[2 * j : 2 * j + 2])
    close(post.difference("coefficients").std ** 2, np.diag(contrast @ covariance @ contrast.T))
    rho = post.parameter("rho", 0)
    assert rho.mean == pytest.approx(weights @ RHO, abs=1e-5)
    assert rho.std == pytest.approx(np.sqrt(weights @ (RHO - rho.mean) ** 2), rel=0.01)
    assert post.parameter("variance", 0).mean == pytest.approx(weights @ variance, rel=1e-3)
    drawn = np.array(post.sample(4000).parameters["coefficients"]).reshape(-1, 6)
    unit = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((drawn.mean(0) - centre) / unit, 0, atol=0.06)
    np.testing.assert_allclose((np.cov(drawn.T) - covariance) / np.outer(unit, unit), 0, atol=0.12)
    ahead = mean[:, 4] + 2 * mean[:, 5] + RHO * (Y[-1] - mean[:, 4:] @ LINE[-1])
    assert post.predict(x=2.0).mean == pytest.approx(weights @ ahead, abs=0.05)


def noise(random, size, rho=0.7):
    innovations = random.normal(size=size)
    innovations[0] /= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], innovations)


@pytest.mark.parametrize("rho", [-0.9, 0.7, 0.9999])
def test_the_lattice_agrees_with_the_quadrature_of_each_segmentation(random, rho):
    y, model = noise(random, 120, rho), jaxcp.Normal(errors="ar1-restart")
    y[50:] += 3
    listed = jaxcp.detect(y, model, changes=range(2))
    # The weightless count sends the same question through the recursions.
    chained = jaxcp.detect(y, model, changes={0: 1, 1: 1, 4: 1e-300})
    assert "quadrature_nodes" in chained.diagnostics
    np.testing.assert_allclose(chained.change_probs, listed.change_probs, atol=1e-5)
    assert chained.log_evidence == pytest.approx(listed.log_evidence, abs=1e-5)


@pytest.mark.parametrize("errors", ["ar1", "ar1-restart"])
def test_correlated_noise_is_not_a_change_but_a_step_in_it_is(random, errors):
    def found(y, errors=errors):
        return jaxcp.detect(y, jaxcp.Normal(errors=errors), changes=range(2)).changes.tolist()

    series = [noise(random, 120) for _ in range(40)]
    assert sum(bool(found(y)) for y in series) <= 2
    assert sum(bool(found(y, "independent")) for y in series) > 10
    step = 8.0 * (np.arange(120) >= 60)
    assert sum(found(y + step) == [60] for y in series[:10]) >= 9


@pytest.mark.filterwarnings("ignore:The chains have not converged:jaxcp.ReliabilityWarning")
@pytest.mark.parametrize(
    ("errors", "method"),
    [("ar1", jaxcp.ReversibleJump(draws=100, warmup=100, chains=2)), ("ar1-restart", "auto")],
)
def test_any_number_of_changes(random, errors, method):
    y = noise(random, 120) + np.repeat([0, 12, 0], 40)
    post = jaxcp.detect(y, jaxcp.Normal(errors=errors), method=method)
    assert post.changes.tolist() == [40, 80]


@pytest.mark.parametrize("model", [jaxcp.Trend(errors="ar1"), jaxcp.Normal(errors="ar1-restart")])
def test_hard_inputs(random, model):
    def probs(y, **more):
        return jaxcp.detect(y, model, changes=range(2), **more).change_probs

    y = noise(random, 100, 0.4) + np.repeat([0, 4], 50)
    for other in (y * 1e-9, y * 1e12, y + 1e9):
        np.testing.assert_allclose(probs(other), probs(y), atol=1e-4)
    np.testing.assert_allclose(probs(y + 1e4, dtype="float32"), probs(y), atol=2e-3)
    assert probs(np.full(50, 7.0)).sum() < 0.5
    assert probs(np.repeat([0.0, 1.0], 30))[30] > 0.99
    assert probs(y + np.repeat([0, 1e6], 50))[50] > 0.99
    assert probs([1.0]).tolist() == [0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vary": "both", "errors": "ar1"}, "ar1-restart"),
        ({"vary": "variance", "errors": "ar1-restart"}, "no closed form"),
        ({"before": 0, "errors": "ar1"}, "before="),
        ({"prior": jaxcp.NormalInverseGamma(0, 1, 1, 1, False), "errors": "ar1"}, "scaled=True"),
    ],
)
def test_what_has_no_closed_form_is_refused(settings, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.detect(Y, jaxcp.Normal(**settings), changes=1)


def test_an_exact_fit_is_refused_under_the_reference_prior():
    with pytest.raises(jaxcp.InputError, match="auto"):
        jaxcp.detect(1 + 2 * X[:, 0], regression("reference", "ar1"), x=X, changes=UP_TO_ONE)


def test_a_fraction_of_the_likelihood_that_grows_without_bound_towards_rho_1():
    model = jaxcp.Normal("mean", "reference", errors="ar1-restart")
    log_marginal = integrated(shared(LEVEL, None, True))
    expected = enumerate_posterior(N, log_marginal, UP_TO_ONE, fraction=lambda r: 0.5)
    post = jaxcp.detect(Y, model, changes=UP_TO_ONE, bayes_factor=jaxcp.Fractional(0.5))
    assert_matches(post, expected, 1e-5)
