"""The pure functions against `detect`, and their derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from scipy.special import gammaln

import jaxcp
from jaxcp._numerics.programs import accepted
from tests.reference import enumeration as reference

N = 150  # three tiles
RANDOM = np.random.default_rng(2)
Y = RANDOM.normal(size=N) + np.repeat([0, 1.2, 0], 50)
Y[[0, 70, 71, N - 1]] = np.nan
Y[20:26] = Y[20]
RATES = np.where(np.arange(N) % 7, RANDOM.uniform(0.005, 0.05, N), 0)
PRIOR = jaxcp.NormalInverseGamma(0.3, 0.5, 2.0, 1.5)
NORMAL = jaxcp.Normal(prior=PRIOR)
XLA_DEFAULTS = ("xla_cpu_use_fusion_emitters", True), ("xla_backend_optimization_level", 3)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def assert_gradient(function, point):
    """The reverse-mode gradient is finite, and matches differences along random directions."""
    flat, unravel = ravel_pytree(point)
    both = jax.jit(jax.value_and_grad(lambda flat: function(unravel(flat))))
    flat = np.asarray(flat)
    value, gradient = both(flat)
    assert np.isfinite(value) and np.isfinite(gradient).all()
    assert not np.any(np.asarray(gradient)[np.isnan(flat)])
    for seed in range(3):
        step = 1e-5 * np.nan_to_num(flat) * np.random.default_rng(seed).normal(size=len(flat))
        difference = (both(flat + step)[0] - both(flat - step)[0]) / 2
        np.testing.assert_allclose(np.asarray(gradient) @ step, difference, rtol=1e-5)
    return value


SHORT = np.where(np.arange(30) == 9, np.nan, 1)
REAL, COUNTS = RANDOM.normal(size=(30, 2)) * SHORT[:, None], RANDOM.poisson(2, 30) * SHORT
POSITIVE = RANDOM.uniform(0.5, 2, 30)
LINE = jaxcp.NormalInverseGamma([0.1, 0.2], [0.5, 2.0], 2.0, 1.0)
WISHART = jaxcp.NormalInverseWishart([0.1, -0.1], 0.5, 4.0, [1.0, 2.0])
RATE = jaxcp.Rate(0.1)
# The model, the prior on changes, the data that vary smoothly, and the rest.
FAMILIES = {
    "auto": (jaxcp.Normal(), RATE, {"y": REAL[:, 0]}, {}),
    "shared variance": (jaxcp.Normal("mean", PRIOR), RATE, {"y": REAL[:, 0]}, {}),
    "one change": (jaxcp.Normal("mean", PRIOR), {0: 2.0, 1: 1.0}, {"y": REAL[:, 0]}, {}),
    "trend": (jaxcp.Trend(prior=LINE), 2, {"y": REAL[:, 0], "index": np.cumsum(POSITIVE)}, {}),
    "regression": (jaxcp.Regression(prior=LINE), RATE, {"y": REAL[:, 0], "x": REAL[:, 1]}, {}),
    "vector": (jaxcp.Normal(prior=WISHART), RATE, {"y": REAL}, {}),
    "shared covariance": (jaxcp.Normal("mean", WISHART), range(3), {"y": REAL}, {}),
    "poisson": (
        jaxcp.Poisson(dist.Gamma(2.0, 1.0)),
        jaxcp.Rate(),
        {"exposure": POSITIVE},
        {"y": COUNTS},
    ),
    "poisson trend": (jaxcp.Poisson(dist.Gamma(2.0, 1.0), trend=True), 1, {}, {"y": COUNTS}),
    "autoregression": (jaxcp.Autoregression(1, LINE), 1, {"y": REAL[:, 0]}, {}),
    "sparse, weighted": (jaxcp.Normal(sparse=True), 1, {"y": REAL, "weights": POSITIVE}, {}),
    "exponential": (
        jaxcp.Exponential(dist.Gamma(2.0, 1.0)),
        RATE,
        {"y": POSITIVE},
        {"observed": COUNTS > 0},
    ),
    "gamma": (jaxcp.Gamma(2.0, prior=dist.Gamma(2.0, 1.0)), jaxcp.Epidemic(), {"y": POSITIVE}, {}),
    "shifted": (jaxcp.ShiftedExponential(dist.Gamma(2.0, 1.0)), 1, {"y": POSITIVE}, {}),
    "binomial": (jaxcp.Binomial(dist.Beta(1.0, 2.0)), RATE, {}, {"y": COUNTS, "trials": 9}),
    "negative binomial": (jaxcp.NegativeBinomial(2.0, dist.Beta(2.0, 2.0)), 1, {}, {"y": COUNTS}),
    "multinomial": (
        jaxcp.Multinomial((0, 1, 2), dist.Dirichlet(np.ones(3))),
        1,
        {},
        {"y": COUNTS % 3},
    ),
    "markov": (jaxcp.Markov((0, 1), dist.Dirichlet(np.ones(2))), RATE, {}, {"y": COUNTS % 2}),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family(name):
    model, changes, smooth, fixed = FAMILIES[name]
    rate = changes if isinstance(changes, jaxcp.Rate) else None

    def evidence(point):
        return jaxcp.log_evidence(model=point[0], changes=point[1] or changes, **point[2], **fixed)

    value = assert_gradient(evidence, (model, rate, smooth))
    expected = jaxcp.detect(model=model, changes=changes, **smooth, **fixed).log_evidence
    assert value == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("method", ["exact", jaxcp.Pruned(256)])
def test_a_loss_on_the_probabilities(method):
    def loss(point):
        y, model, changes = point
        probs = jaxcp.change_probs(y, model, changes=changes, min_size=2, method=method)
        return jnp.sum(jnp.sin(jnp.arange(N)) * probs**2)

    value = assert_gradient(loss, (Y, NORMAL, jaxcp.Rate(RATES)))
    probs = jaxcp.detect(Y, NORMAL, changes=jaxcp.Rate(RATES), min_size=2).change_probs
    assert value == pytest.approx(np.sin(np.arange(N)) @ probs**2, abs=1e-9)


def test_the_derivative_in_the_log_odds_is_posterior_minus_prior():
    def evidence(odds):
        return jaxcp.log_evidence(Y, NORMAL, changes=jaxcp.Rate(jax.nn.sigmoid(odds)))

    rates = RATES + 0.01
    gradient = jax.jit(jax.grad(evidence), compiler_options=dict(accepted(XLA_DEFAULTS)))(
        np.log(rates / (1 - rates))
    )
    posterior = jaxcp.detect(Y, NORMAL, changes=jaxcp.Rate(rates)).change_probs
    np.testing.assert_allclose(gradient, posterior - rates * (posterior > 0), atol=1e-9)


def test_second_derivatives_in_both_modes_and_under_vmap():
    def evidence(numbers):
        model = jaxcp.Normal(prior=jaxcp.NormalInverseGamma(numbers[0], 0.5, 2.0, numbers[1]))
        return jaxcp.log_evidence(Y, model, changes=range(4))

    point, steps = np.array([0.3, 1.5]), 1e-5 * np.eye(2)
    slopes = jax.jit(jax.vmap(jax.jacfwd(evidence)))(np.concatenate([point + steps, point - steps]))
    for hessian in (jax.hessian(evidence), jax.jacrev(jax.grad(evidence))):
        np.testing.assert_allclose(
            jax.jit(hessian)(point), (slopes[:2] - slopes[2:]) / 2e-5, rtol=1e-5
        )


def test_float32_and_vmap_over_series_of_different_sizes():
    ys = np.stack([Y, np.where(np.arange(N) < 40, Y, np.nan), np.full(N, np.nan)])
    both = jax.vmap(jax.value_and_grad(lambda y: jaxcp.log_evidence(y, NORMAL)))
    with jax.enable_x64(False):
        values, gradients = jax.jit(both)(ys.astype(np.float32))
    assert values.dtype == gradients.dtype == np.float32 and np.isfinite(gradients).all()
    expected = [*(jaxcp.detect(y, NORMAL).log_evidence for y in ys[:2]), 0]
    np.testing.assert_allclose(values, expected, rtol=1e-5)
    narrow = jax.eval_shape(lambda y: jaxcp.change_probs(y, NORMAL), Y.astype(np.float32))
    assert narrow.dtype == np.float32


@pytest.mark.parametrize("changes", [0.2, {0: 1, 1: 1}])
def test_the_mean_signal_against_enumeration(changes):
    y, design = REAL[:9, 0], np.vander(np.arange(9.0), 2, True)
    numbers = np.array(LINE.mean), np.diag(LINE.precision), 2.0, 1.0
    expected = np.zeros(9)
    marginal = reference.own_variance(y, design, numbers)
    for s, p in reference.enumerate_posterior(9, marginal, changes).probs.items():
        for rows in np.split(np.arange(9), s):
            x = design[rows]
            line = np.linalg.solve(numbers[1] + x.T @ x, numbers[1] @ numbers[0] + x.T @ y[rows])
            expected[rows] += p * x @ line
    asked = changes if isinstance(changes, dict) else jaxcp.Rate(changes)
    signal = jax.jit(lambda y: jaxcp.mean_signal(y, jaxcp.Trend(prior=LINE), changes=asked))
    np.testing.assert_allclose(signal(y), expected, atol=1e-9)


def test_the_mean_signal_of_lifetimes_and_its_gradient():
    model = jaxcp.Exponential(dist.Gamma(2.0, 1.0))
    signal = jax.jit(lambda y: jaxcp.mean_signal(y, model, changes=0))(POSITIVE)
    np.testing.assert_allclose(signal, (1 + POSITIVE.sum()) / 31)
    assert_gradient(lambda y: jnp.sum(jaxcp.mean_signal(y, model, changes=RATE) ** 2), POSITIVE)


def test_the_defaults_mean_signal_is_the_mean_of_its_draws():
    y, model = REAL[10:, 0] + 0.4 * np.arange(20), jaxcp.RobustTrend()
    draws = jaxcp.detect(y, model, changes=1).sample(4000)
    rows = np.arange(20)
    lines = [
        np.where(rows < k, a[0] + b[0] * rows, a[1] + b[1] * rows)
        for (k,), a, b in zip(
            draws.changes, draws.parameters["intercept"], draws.parameters["slope"], strict=True
        )
    ]
    signal = jax.jit(lambda y: jaxcp.mean_signal(y, model, changes=1))(y)
    np.testing.assert_allclose(signal, np.mean(lines, 0), atol=0.08)


def test_the_reverse_pass_holds_no_table():
    def memory(n):
        gradient = jax.jit(jax.grad(lambda y: jaxcp.log_evidence(y, NORMAL)))
        return gradient.lower(np.zeros(n)).compile().memory_analysis().temp_size_in_bytes

    assert memory(65_536) < 4000 * 65_536  # a table would take 524,288 bytes a row


@pytest.mark.filterwarnings("ignore:Under this improper prior 2 of 13:jaxcp.ReliabilityWarning")
@pytest.mark.parametrize(("vary", "changes"), [("both", jaxcp.Rate(0.1)), ("mean", range(2))])
def test_a_fractional_bayes_factor(vary, changes, random):
    y, model = random.normal(size=16) + np.repeat([0, 3], 8), jaxcp.Normal(vary, prior="reference")
    factor, rate = jaxcp.Fractional(0.4), isinstance(changes, jaxcp.Rate)

    @jax.jit
    @jax.value_and_grad
    def both(point):
        y, odds = point[1:], jnp.where(jnp.arange(16) == 8, point[0], 0.1)
        prior = jaxcp.Rate(odds) if rate else changes
        return jaxcp.log_evidence(y, model, changes=prior, bayes_factor=factor)

    post = jaxcp.detect(y, model, changes=changes, bayes_factor=factor)
    point, step = np.append(0.1, y), 1e-6 * np.append(1, random.normal(size=16))
    with jax.enable_x64(True):
        probs = jaxcp.change_probs(y, model, changes=changes, bayes_factor=factor)
        (value, gradient), above, below = (
            jax.tree.map(np.asarray, both(point + sign * step)) for sign in (0, 1, -1)
        )
    np.testing.assert_allclose(probs, post.change_probs, atol=1e-6)
    assert gradient @ step == pytest.approx((above[0] - below[0]) / 2, rel=1e-4)
    if not rate:  # P(none) is its prior, times its m(1) / m(b), over the evidence
        halves, squares = np.array([7.5, 2.7]), np.array([1, 0.4]) * 16 * y.var()
        none = gammaln(halves) - halves * np.log(np.pi * squares) - np.log([16, 6.4]) / 2
        expected = none[0] - none[1] - np.log(len(changes) * post.count_probs[0])
        assert value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "pure"),
    [
        (jaxcp.detect, "jaxcp.log_evidence"),
        (lambda y: jaxcp.detect([1, 2, 3], changes=jaxcp.Rate(y[0])), "jaxcp.log_evidence"),
        (lambda y: jaxcp.detect_batch([y, y]), "jax.vmap"),
        (lambda y: jaxcp.compare(y, {"mean": jaxcp.Normal("mean")}), "jaxcp.log_evidence"),
        (lambda y: jaxcp.sensitivity(y, jaxcp.Normal()), "jaxcp.log_evidence"),
        (lambda y: jaxcp.detect_events(y, (0, 1)), "jaxcp.log_evidence"),
        (lambda y: jaxcp.learn([y], jaxcp.Normal()), "jaxcp.log_evidence"),
        (lambda y: jaxcp.switchpoint(y, y), "jaxcp.switchpoint_log_evidence"),
        (lambda y: jaxcp.threshold(y, None, y), "jaxcp.threshold_log_evidence"),
        (lambda y: jaxcp.Monitor().update(y), "jaxcp.streams.init"),
        (lambda y: jaxcp.hazard.fit(y, jaxcp.hazard.Step()), "jaxcp.hazard.log_evidence"),
        (lambda y: jaxcp.hazard.fit_batch([y], jaxcp.hazard.Step()), "jaxcp.hazard.log_evidence"),
        (jaxcp.hazard.compare, "jaxcp.hazard.log_evidence"),
    ],
)
def test_the_host_names_the_pure_function(call, pure):
    for transform in (jax.jit, jax.grad):
        with pytest.raises(jaxcp.InputError, match=f"computes on the host.*{pure}"):
            transform(call)(jnp.full(4, 0.5))


def test_bad_input():
    with pytest.raises(jaxcp.InputError, match=r"y\[1\] is -1"):
        jaxcp.log_evidence([1, -1], jaxcp.Poisson())
    assert np.isnan(jax.jit(lambda y: jaxcp.log_evidence(y, jaxcp.Poisson(), changes=0))(-POSITIVE))
    with pytest.raises(jaxcp.InputError, match="improper"):
        jaxcp.log_evidence(Y, jaxcp.Normal(prior="reference"))
    with pytest.raises(jaxcp.InputError, match="pruned"):
        jaxcp.change_probs(np.arange(300_000.0), NORMAL)
    with pytest.raises(jaxcp.InputError, match="no argument rate"):
        jaxcp.log_evidence(Y, NORMAL, rate=0.1)
