"""Known precisions for each row, against dense algebra."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, multigammaln

import jaxcp
from jaxcp import Hierarchical, InputError, Normal, NormalInverseGamma, Regression, Trend
from tests.reference import linear as dense
from tests.reference.enumeration import assert_matches, enumerate_posterior, independent

N, CANDIDATES = 14, [4, 6, 9]
RANDOM = np.random.default_rng(5)
W = np.exp(RANDOM.normal(size=N) + 1)
X = RANDOM.normal(size=(N, 1)) + 1
Y = 0.5 * X[:, 0] + RANDOM.normal(size=N) / np.sqrt(W) + (np.arange(N) >= 6)
LEVEL, LINE = np.ones((N, 1)), np.column_stack([np.ones(N), X])
M1, P1, M2, P2 = np.array([0.4]), np.array([[0.3]]), np.array([1.0, -0.2]), np.diag([0.5, 2.0])
ON_LEVEL, ON_LINE = NormalInverseGamma(0.4, 0.3, 2, 1.5), NormalInverseGamma(M2, P2, 2, 1.5)

# The model, its design, its variances and prior for the reference, and the prior on changes.
CASES = {
    "own variance": (Normal(prior=ON_LEVEL), LEVEL, ["free", 2, 1.5], dense.independent(M1, P1)),
    "shared variance": (
        Regression("coefficients", prior=ON_LINE),
        LINE,
        ["one", 2, 1.5],
        dense.independent(M2, P2),
    ),
    "known variance": (
        Trend(prior=ON_LINE, variance=1.0),
        np.vander(np.arange(N), 2, True),
        [("known", 1.0)],
        dense.independent(M2, P2),
    ),
    "common mean": (
        Normal("variance", ON_LEVEL),
        LEVEL,
        ["free", 2, 1.5],
        dense.joint(M1, P1, scaled=False),
    ),
    "common line": (Regression("variance", prior="reference"), LINE, ["free"], None),
    "known ratio": (Regression(prior="reference", proportional=3.0), LINE, [("ratio", 3.0)], None),
    "exchangeable": (
        Normal("mean", Hierarchical("flat", 0.3)),
        LEVEL,
        ["one"],
        dense.exchangeable(P1),
    ),
}


def scaled_rows(design, variances, prior, common=False):
    """Each row times the root of its weight has the plain variance."""
    root = np.sqrt(W)
    plain = dense.Model(root * Y, root[:, None] * design, variances, prior, common=common)
    return plain, lambda edges, power: plain(edges, power) + power * np.log(root).sum()


@pytest.mark.parametrize("name", CASES)
def test_posterior(name):
    model, *reference = CASES[name]
    b = 0.8 if reference[-1] is None else None
    post = jaxcp.detect(
        Y,
        model,
        x=X if isinstance(model, Regression) else None,
        weights=W,
        changes=range(2),
        candidates=CANDIDATES,
        bayes_factor=b and jaxcp.Fractional(b),
    )
    plain, marginal = scaled_rows(*reference, common=name.startswith("common"))
    fraction = b and (lambda _: b)
    expected = enumerate_posterior(
        N, marginal, {0: 1, 1: 1}, candidates=CANDIDATES, fraction=fraction
    )
    assert_matches(post, expected, 2e-6)
    if name == "own variance":
        mean, std, _ = plain.moments((0, 6, N))
        found = post.parameter("mean", 1, given=[6])
        assert (found.mean, found.std) == pytest.approx((mean[1], std[1]), rel=1e-4)
        assert post.predict(weights=0.01).std > 9 * post.predict(weights=1e9).std
        with pytest.raises(InputError, match="Give weights="):
            post.predict()


def test_the_recursion_under_a_shared_variance():
    model, *reference = CASES["shared variance"]
    post = jaxcp.detect(Y, model, x=X, weights=W, changes=jaxcp.Rate(0.3), candidates=CANDIDATES)
    expected = enumerate_posterior(N, scaled_rows(*reference)[1], 0.3, candidates=CANDIDATES)
    assert_matches(post, expected, 2e-6)


def test_several_columns():
    y = np.column_stack([Y, X[:, 0]])

    def segment(a, b, _):
        """The matrix t density."""
        rows, n = np.diag(1 / W[a:b]) + 1 / 0.3, b - a
        scatter = np.eye(2) + y[a:b].T @ np.linalg.solve(rows, y[a:b])
        gammas = multigammaln((4 + n) / 2, 2) - multigammaln(2, 2) - n * np.log(np.pi)
        return gammas - np.linalg.slogdet(rows)[1] - (4 + n) / 2 * np.linalg.slogdet(scatter)[1]

    model = Normal(prior=jaxcp.NormalInverseWishart(0, 0.3, 4, np.eye(2)))
    post = jaxcp.detect(y, model, weights=W, changes=range(2))
    assert_matches(post, enumerate_posterior(N, independent(segment), {0: 1, 1: 1}))


def test_the_default():
    post = jaxcp.detect(Y, weights=W, candidates=CANDIDATES)
    problem = post._solution.problem
    prior, y = problem.model, problem.series.rows.derived.value[:N]

    def segment(a, b, _):
        time, root, terms = np.arange(b - a), np.sqrt(W[a:b]), []
        for rho, scale in zip(prior.correlations, prior.scales, strict=True):
            noise = rho ** np.abs(time[:, None] - time) / (1 - rho**2) / np.outer(root, root)
            shares = np.linalg.solve(noise, np.ones(b - a))
            u = time - shares @ time / shares.sum()
            for slope in (0, 12 / (b - a) ** 2):
                shape = (noise + (1 + slope * np.outer(u, u)) / prior.precision) * scale
                law = stats.multivariate_t(np.full(b - a, prior.centre), shape * prior.unit**2, 2)
                terms.append(law.logpdf(y[a:b]) - np.log(4))
        return logsumexp(terms)

    assert_matches(post, enumerate_posterior(N, independent(segment), 1 / N, candidates=CANDIDATES))


@pytest.mark.parametrize("model", [None, Trend()], ids=repr)
def test_auto_does_not_depend_on_the_unit_of_the_weights(model):
    def probs(weights):
        return jaxcp.detect(Y, model, weights=weights, candidates=CANDIDATES).change_probs

    np.testing.assert_allclose(probs(1e6 * W), probs(W), atol=1e-9)
    np.testing.assert_allclose(probs(1e-3), probs(None), atol=1e-9)


@pytest.mark.parametrize(
    ("model", "weights", "message"),
    [
        (None, np.where(np.arange(N) == 3, 0, W), r"weights\[3\] is 0, but .* NaN"),
        (Normal(), -W, r"weights\[0\]"),
        (Normal(), W * 1e60, "Rescale"),
        (Normal(), W[1:], "one for each row"),
        (Normal(errors="ar1"), W, "cannot be combined with weights"),
        (Normal(prior=Hierarchical()), W, "cannot take weights"),
        (jaxcp.Poisson(), W, "does not use weights"),
    ],
)
def test_refusals(model, weights, message):
    with pytest.raises(InputError, match=message):
        jaxcp.detect(Y, model, weights=weights)
