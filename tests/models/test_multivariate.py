"""The multivariate normal families against dense matrix algebra, and the published figures."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats
from scipy.special import multigammaln

import jaxcp
from tests.reference.enumeration import assert_matches, enumerate_posterior, independent

N = 11
MEAN, SCALE = np.array([0.3, -0.2]), np.array([[2.0, 0.5], [0.5, 1.0]])
PRIOR = jaxcp.NormalInverseWishart(MEAN, 0.4, 3.5, SCALE)
OTHER = jaxcp.NormalInverseWishart(MEAN + 1, 2.0, 3.5, SCALE)
Y = np.random.default_rng(1).normal(size=(N, 2)) @ [[1, 0.6], [0, 2]]
Y[6:] += [1.5, -1.0]
UP_TO_ONE, UP_TO_TWO = {0: 1, 1: 1}, {0: 1, 1: 1, 2: 1}


def indicators(edges):
    return np.repeat(np.eye(len(edges) - 1), np.diff(edges), 0)


def matrix_normal(y, rows, flat=None, *, wishart=None, known=None, spend=True):
    """log p(y) for y ~ MatrixNormal(flat @ B, rows, covariance), with a flat prior on B."""
    n, p = y.shape
    precision, value, freedom = np.linalg.inv(rows), -p / 2 * np.linalg.slogdet(rows)[1], n
    if flat is not None and flat.shape[1]:
        gram = flat.T @ precision @ flat
        precision = precision - precision @ flat @ np.linalg.solve(gram, flat.T @ precision)
        value, freedom = value - p / 2 * np.linalg.slogdet(gram)[1], n - spend * flat.shape[1]
    scatter = y.T @ precision @ y
    if known is not None:
        constant = freedom * np.linalg.slogdet(2 * np.pi * known)[1]
        return value - (constant + np.trace(np.linalg.solve(known, scatter))) / 2
    df, scale = wishart or (0, 0)
    if wishart:
        value += df / 2 * np.linalg.slogdet(scale)[1] - multigammaln(df / 2, p)
    value += multigammaln((df + freedom) / 2, p) - p * freedom / 2 * np.log(np.pi)
    return value - (df + freedom) / 2 * np.linalg.slogdet(scale + scatter)[1]


def conjugate(y, edges, means=MEAN, slack=1 / 0.4, ratio=1.0, **covariance):
    design, count = indicators(edges), len(edges) - 1
    rows = np.diag(design @ ratio ** np.arange(count))
    rows = rows + design * np.broadcast_to(slack, count) @ design.T
    centred = y - design @ np.broadcast_to(means, (count, y.shape[1]))
    return matrix_normal(centred, rows, **(covariance or {"wishart": (3.5, SCALE)}))


def exchangeable(edges, precision):
    design = indicators(edges)
    return matrix_normal(Y, np.eye(N) + design @ design.T / precision, np.ones((N, 1)))


def log_integral(log_integrand, reach=25):
    grid = np.linspace(-reach, reach, 201)
    values = np.array([log_integrand(u) for u in grid])
    return values.max() + np.log(integrate.trapezoid(np.exp(values - values.max()), grid))


def ratios(edges, u):
    return np.diag(indicators(edges) @ np.exp(u * np.arange(len(edges) - 1)))


def test_the_reference_formula_is_a_product_of_predictive_densities():
    mean, weight, df, scale, total = MEAN, 0.4, 3.5, SCALE, 0.0
    for row in Y:
        shape = scale * (weight + 1) / (weight * (df - 1))
        total += stats.multivariate_t(mean, shape, df=df - 1).logpdf(row)
        scale = scale + weight / (weight + 1) * np.outer(row - mean, row - mean)
        mean, weight, df = mean + (row - mean) / (weight + 1), weight + 1, df + 1
    assert conjugate(Y, (0, N)) == pytest.approx(total)


CASES = {
    "own": (
        jaxcp.Normal(prior=PRIOR),
        UP_TO_ONE,
        independent(lambda a, b, _: conjugate(Y[a:b], (0, b - a))),
    ),
    "shared": (jaxcp.Normal("mean", PRIOR), UP_TO_TWO, lambda edges, _: conjugate(Y, edges)),
    "known covariance": (
        jaxcp.Normal("mean", PRIOR, variance=SCALE),
        UP_TO_ONE,
        lambda edges, _: conjugate(Y, edges, known=SCALE),
    ),
    "known common mean": (
        jaxcp.Normal("variance", PRIOR, before=[1, 0]),
        UP_TO_ONE,
        independent(lambda a, b, _: conjugate(Y[a:b], (0, b - a), [1, 0], 0)),
    ),
    "one prior each": (
        jaxcp.Normal("mean", [PRIOR, OTHER]),
        {1: 1},
        lambda edges, _: conjugate(Y, edges, [MEAN, MEAN + 1], [2.5, 0.5]),
    ),
    "both means known": (
        jaxcp.Normal("mean", PRIOR, before=[0, 0], after=[1, -1]),
        {2: 1},
        lambda edges, _: conjugate(Y, edges, [[0, 0], MEAN, [1, -1]], [0, 2.5, 0]),
    ),
    "first mean known": (
        jaxcp.Normal("mean", "reference", before=0),
        {1: 1},
        lambda edges, _: matrix_normal(Y, np.eye(N), indicators(edges)[:, 1:]),
    ),
    "known ratio": (
        jaxcp.Normal(prior=PRIOR, proportional=3.0),
        UP_TO_ONE,
        lambda edges, _: conjugate(Y, edges, ratio=3.0),
    ),
    "unknown ratio": (
        jaxcp.Normal(prior=PRIOR, proportional=True),
        UP_TO_ONE,
        lambda edges, _: log_integral(
            lambda u: conjugate(Y, edges, ratio=np.exp(u)) + stats.logistic.logpdf(u)
        ),
    ),
    "exchangeable": (
        jaxcp.Normal("mean", jaxcp.Hierarchical("flat", 2.0)),
        UP_TO_ONE,
        lambda edges, _: exchangeable(edges, 2.0),
    ),
    "exchangeable with a spread": (
        jaxcp.Normal("mean", jaxcp.Hierarchical("flat", dist.Gamma(2.0, 0.5))),
        UP_TO_ONE,
        lambda edges, _: log_integral(
            lambda u: exchangeable(edges, np.exp(u)) + stats.gamma.logpdf(np.exp(u), 2, 0, 2) + u,
            14,
        ),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_equals_the_dense_enumeration(case):
    model, changes, log_marginal = CASES[case]
    expected = enumerate_posterior(N, log_marginal, changes)
    assert_matches(jaxcp.detect(Y, model, changes=changes), expected, 1e-7)


def test_a_common_mean_under_proportional_covariances():
    def log_marginal(edges, _):
        return log_integral(lambda u: matrix_normal(Y, ratios(edges, u), np.ones((N, 1))), 14)

    post = jaxcp.detect(Y, jaxcp.Normal("variance", "reference", proportional=True), changes=1)
    assert_matches(post, enumerate_posterior(N, log_marginal, {1: 1}, min_size=3), 1e-6)
    grid = np.linspace(-14, 14, 801)
    density = np.exp([matrix_normal(Y, ratios((0, 6, N), u), np.ones((N, 1))) for u in grid])
    below = integrate.cumulative_trapezoid(density, grid) / integrate.trapezoid(density, grid)
    ratio = post.parameter("ratio", 1, given=[6])
    assert ratio.cdf(np.exp(grid[401])) == pytest.approx(below[400], abs=3e-3)


def test_many_columns_take_the_dense_layout(random):
    y = random.normal(size=(N, 8))
    model = jaxcp.Normal("mean", jaxcp.NormalInverseWishart(0, 0.4, 9, 2.0))
    expected = enumerate_posterior(
        N, lambda edges, _: conjugate(y, edges, 0, wishart=(9, 2 * np.eye(8))), UP_TO_ONE
    )
    assert_matches(jaxcp.detect(y, model, changes=UP_TO_ONE), expected)


def test_a_fractional_bayes_factor_in_the_recursions():
    def segment(a, b, power):
        freedom, scatter = power * (b - a) - 1, power * (b - a) * np.cov(Y[a:b].T, ddof=0)
        if freedom <= 1 + 1e-9:
            return np.nan
        value = multigammaln(freedom / 2, 2) - np.log(power * (b - a))
        return value - freedom / 2 * np.linalg.slogdet(np.pi * scatter)[1]

    expected = enumerate_posterior(
        N, independent(segment), UP_TO_TWO, min_size=3, fraction=lambda r: 0.8
    )
    model, factor = jaxcp.Normal(prior="reference"), jaxcp.Fractional(0.8)
    assert_matches(jaxcp.detect(Y, model, changes=UP_TO_TWO, bayes_factor=factor), expected)


def test_exchangeable_means_have_the_dense_posterior_and_draws_agree():
    post = jaxcp.detect(Y, CASES["exchangeable"][0], changes=1, candidates=[6])
    design = indicators((0, 6, N))
    spread = np.linalg.inv(design.T @ design + 2.0 * (np.eye(2) - 0.5))
    means = spread @ design.T @ Y
    covariance = (Y.T @ Y - Y.T @ design @ means) / (N - 1 - 3)
    difference, contrast = post.difference("mean"), np.array([-1, 1])
    np.testing.assert_allclose(difference.mean, contrast @ means)
    np.testing.assert_allclose(
        difference.std**2, contrast @ spread @ contrast * covariance.diagonal()
    )
    np.testing.assert_allclose(
        post.parameter("mean", 1).std ** 2, spread[1, 1] * covariance.diagonal()
    )
    np.testing.assert_allclose(post.parameter("variance", 0).mean, covariance.diagonal())
    drawn = {name: np.array(v) for name, v in post.sample(8000).parameters.items()}
    np.testing.assert_allclose(drawn["covariance"][:, 1].mean(0), covariance, rtol=0.06, atol=0.05)
    np.testing.assert_allclose(np.diff(drawn["mean"], axis=1).std(0)[0], difference.std, rtol=0.05)
    np.testing.assert_allclose(
        drawn["mean"][:, 1].var(0), spread[1, 1] * covariance.diagonal(), 0.1
    )


@pytest.fixture
def shifted(random):
    return random.normal(size=(100, 3)) + np.repeat([[0, 0, 0], [3, 0, -2]], 50, 0)


@pytest.mark.parametrize("vary", ["both", "mean"])
def test_auto_ignores_units_and_redundant_columns(shifted, vary):
    def probs(y):
        return jaxcp.detect(y, jaxcp.Normal(vary), changes=range(2)).change_probs

    a, b, _ = shifted.T / 4 + np.random.default_rng(2).normal(size=(3, 100)) / 2
    constant = np.full(100, 7.0)
    expected = probs(np.column_stack([a, b, constant]))
    assert 0.02 < expected.max() < 0.9
    for columns in ([a * 1e-9, b * 1e12, constant], [a + 1e9, b, b], [a, b, 2 * a - b + 3]):
        np.testing.assert_allclose(probs(np.column_stack(columns)), expected, atol=1e-4)
    assert probs(np.column_stack([constant] * 3)).sum() < 0.5


def test_any_number_of_changes_with_a_huge_step_and_with_no_noise(shifted):
    huge = shifted + np.repeat([0, 1e6], [25, 75])[:, None]
    assert jaxcp.detect(huge, jaxcp.Normal()).changes.tolist() == [25, 50]
    clean = np.repeat([[0.0, 1, 5], [1, 3, 5]], 30, 0)
    assert jaxcp.detect(clean, jaxcp.Normal()).changes.tolist() == [30]
    assert jaxcp.detect(shifted[:1], jaxcp.Normal()).changes.tolist() == []


def test_a_repeated_column_has_the_parameters_of_its_source(shifted):
    y = np.column_stack([shifted[:, 0], np.full(100, 7.0), 1 - 2 * shifted[:, 0]])
    post = jaxcp.detect(y, jaxcp.Normal("mean"), changes=1)
    difference = post.difference("mean")
    np.testing.assert_allclose(difference.mean, np.array([1, 0, -2]) * difference.mean[0])
    np.testing.assert_allclose(post.components().influence, [0.5, 0, 0.5])
    assert post.parameter("mean", 1)[1].interval(0.9) == pytest.approx((7, 7))


@pytest.mark.parametrize(("rows", "vary"), [(20, "mean"), (120, "mean"), (120, "both")])
def test_fifty_columns_even_with_fewer_rows(random, rows, vary):
    y = random.normal(size=(rows, 50))
    assert jaxcp.detect(y, jaxcp.Normal(vary), changes=range(2)).count_probs[0] > 0.9
    y[rows // 2 :] += 4
    post = jaxcp.detect(y, jaxcp.Normal(vary), changes=1)
    assert post.change_probs.sum() == pytest.approx(1)
    assert post.changes.tolist() == [rows // 2]


def test_float32(shifted):
    double = jaxcp.detect(shifted / 3 + 1e6, jaxcp.Normal("mean"), changes=range(2))
    single = jaxcp.detect(
        shifted / 3 + 1e6, jaxcp.Normal("mean"), changes=range(2), dtype="float32"
    )
    np.testing.assert_allclose(single.change_probs, double.change_probs, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (jaxcp.Normal(prior=jaxcp.NormalInverseGamma(0, 1, 1, 1)), {}, "NormalInverseWishart"),
        (jaxcp.Normal(prior=jaxcp.NormalInverseWishart(0, 1, 0.5, 1)), {}, "df"),
        (jaxcp.Normal(prior=jaxcp.NormalInverseWishart([0, 0, 0], 1, 4, 1)), {}, "Give 2 number"),
        (jaxcp.Normal(variance=np.eye(3)), {}, "variance has shape"),
        (jaxcp.Normal(errors="ar1"), {}, "one column"),
        (jaxcp.Normal(direction="up"), {}, "one column"),
        (jaxcp.Normal(proportional=2.0), {"changes": 2}, "one change"),
    ],
)
def test_bad_settings_are_named(model, settings, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.detect(Y, model, **{"changes": 1} | settings)


@pytest.mark.parametrize("extra", [Y[:, 0], np.full(N, 3.0), Y @ [2, 1] + 5])
def test_an_improper_prior_names_the_redundant_column(extra):
    with pytest.raises(jaxcp.InputError, match="Drop column 2"):
        jaxcp.detect(np.column_stack([Y, extra]), jaxcp.Normal("mean", "reference"), changes=1)
