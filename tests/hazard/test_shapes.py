"""Each shape's likelihood and distribution, against numerical integration of its hazard."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

from jaxcp import InputError, hazard
from tests.reference import hazard as reference

TUB = {"rate": 0.4, "tau1": 0.7, "beta1": 0.6, "tau2": 2.0, "beta2": 3.5}
CASES = [
    (hazard.Constant(), {"rate": 0.4}, lambda t: 0.4),
    (hazard.Weibull(), {"scale": 0.3, "beta": 1.7}, lambda t: 0.3 * 1.7 * t**0.7),
    (hazard.Step(), {"tau": 0.7, "rate1": 0.9, "rate2": 0.2}, lambda t: 0.9 if t <= 0.7 else 0.2),
    (
        hazard.Step(range(3)),
        {"tau1": 0.7, "tau2": 2.0, "rate1": 0.9, "rate2": 0.2, "rate3": 1.5},
        lambda t: 0.9 if t <= 0.7 else 0.2 if t <= 2 else 1.5,
    ),
    (
        hazard.BurnIn(),
        {"rate": 0.4, "tau": 0.7, "beta": 0.6},
        lambda t: reference.hazard(t, 0.4, 0.7, 0.6),
    ),
    (
        hazard.WearOut(),
        {"rate": 0.4, "tau": 2.0, "beta": 3.5},
        lambda t: reference.hazard(t, 0.4, tau2=2.0, beta2=3.5),
    ),
    (hazard.Bathtub(), TUB, functools.partial(reference.hazard, **TUB)),
]
TIMES = np.array([0.0, 0.2, 0.6, 1.1, 1.9, 2.4, 3.3])
OBSERVED = np.array([0, 1, 0, 1, 1, 1, 0])
ENTRY = np.array([0, 0, 0.1, 0.5, 0, 2.1, 1.0])
each_shape = pytest.mark.parametrize(
    ("shape", "values", "rate"), CASES, ids=[repr(c[0]) for c in CASES]
)


def area(rate, low, high):
    edges = np.unique(np.clip([low, 0.7, 2.0, high], low, high))
    return sum(integrate.quad(rate, a, b)[0] for a, b in itertools.pairwise(edges))


@each_shape
def test_likelihood_and_its_gradient(shape, values, rate):
    expected = sum(
        (np.log(rate(t)) if seen else 0) - area(rate, start, t)
        for t, seen, start in zip(TIMES, OBSERVED, ENTRY, strict=True)
    )
    with jax.enable_x64(True):
        both = jax.jit(
            jax.value_and_grad(
                lambda p: hazard.log_likelihood(TIMES, shape, p, OBSERVED, entry=ENTRY)
            )
        )
        value, gradient = both(values)
        assert float(value) == pytest.approx(expected, abs=1e-8)
        for name, at in values.items():
            above, below = (float(both(values | {name: at + step})[0]) for step in (1e-6, -1e-6))
            assert float(gradient[name]) == pytest.approx((above - below) / 2e-6, abs=1e-6)


@each_shape
def test_distribution(shape, values, rate):
    @jax.jit
    def use(law, key):
        draws = law.sample(key, (4000,))
        return law.log_prob(TIMES[1:]), law.cdf(TIMES), law.icdf(law.cdf(TIMES[1:])), law.cdf(draws)

    log_prob, cdf, back, uniforms = use(shape.distribution(**values), jax.random.key(0))
    areas = np.array([area(rate, 0, t) for t in TIMES])
    assert log_prob.dtype == jnp.float32
    np.testing.assert_allclose(
        log_prob, np.log([rate(t) for t in TIMES[1:]]) - areas[1:], atol=1e-5
    )
    np.testing.assert_allclose(cdf, -np.expm1(-areas), atol=1e-6)
    np.testing.assert_allclose(back, TIMES[1:], rtol=1e-4)
    assert stats.kstest(np.asarray(uniforms), "uniform").pvalue > 0.001


def test_a_batch_of_distributions():
    law = hazard.Bathtub().distribution(**TUB | {"rate": np.array([0.1, 10.0])})
    draws, log_prob = jax.jit(lambda key: (x := law.sample(key, (200,)), law.log_prob(x)))(
        jax.random.key(1)
    )
    assert draws.shape == log_prob.shape == (200, 2)
    assert np.median(draws[:, 0]) > 10 * np.median(draws[:, 1])


LAWS = {
    "weibull": (dist.Weibull(2.0, 0.6), stats.weibull_min(0.6, scale=2)),
    "exponential": (dist.Exponential(0.4), stats.expon(scale=2.5)),
    "gamma": (dist.Gamma(2.5, 1.5), stats.gamma(2.5, scale=1 / 1.5)),
    "lognormal": (dist.LogNormal(0.3, 0.8), stats.lognorm(0.8, scale=np.exp(0.3))),
    "half-cauchy": (dist.HalfCauchy(1.5), stats.halfcauchy(scale=1.5)),
}


@pytest.mark.parametrize(
    "names", [("weibull", "exponential"), ("gamma", "lognormal"), ("half-cauchy", "gamma")]
)
def test_a_splice_has_the_density_of_equation_5_32(names):
    (ours, first), (other, second) = (LAWS[name] for name in names)

    def density(t, tau=0.7):
        return first.pdf(t) if t <= tau else first.sf(tau) / second.sf(tau) * second.pdf(t)

    @jax.jit
    def use(tau, t):
        law = hazard.splice(ours, other, tau)
        slope = jax.grad(lambda tau: hazard.splice(ours, other, tau).log_prob(t[-1]))(tau)
        uniforms = law.cdf(law.sample(jax.random.key(0), (1000,)))
        return law.log_prob(t), law.cdf(t), law.hazard(t), law.icdf(law.cdf(t)), uniforms, slope

    t = TIMES[1:]
    log_prob, cdf, rates, back, uniforms, slope = map(np.asarray, use(0.7, t))
    np.testing.assert_allclose(log_prob, np.log([density(x) for x in t]), atol=1e-5)
    np.testing.assert_allclose(cdf, [area(density, 0, x) for x in t], atol=1e-5)
    expected = np.where(t <= 0.7, first.pdf(t) / first.sf(t), second.pdf(t) / second.sf(t))
    np.testing.assert_allclose(rates, expected, rtol=1e-4)
    np.testing.assert_allclose(back, t, rtol=1e-3)
    assert stats.kstest(uniforms, "uniform").pvalue > 0.001
    assert slope == pytest.approx(np.log(density(3.3, 0.7001) / density(3.3, 0.6999)) / 2e-4, 1e-3)


def test_a_missing_time_adds_nothing():
    pure = jax.jit(jax.value_and_grad(lambda p, t: hazard.log_likelihood(t, hazard.Bathtub(), p)))
    value, gradient = pure(TUB, np.array([1.0, np.nan]))
    assert value == pytest.approx(np.log(0.4) - area(CASES[-1][2], 0, 1), abs=1e-5)
    assert all(np.isfinite(slope) for slope in gradient.values())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hazard.Step(direction="left"), "direction"),
        (lambda: hazard.Step(2, "up"), "for one step"),
        (lambda: hazard.Step(2, prior="reference"), "no posterior"),
        (lambda: hazard.Step(range(2), prior="reference"), "improper"),
        (lambda: hazard.Step(prior=[dist.Gamma(1.0, 1.0)] * 2), "one prior for all"),
        (lambda: hazard.Step(2, at="events"), "for one step"),
        (lambda: hazard.splice(dist.Normal(), dist.Exponential(), 1.0), "not a lifetime"),
        (lambda: hazard.splice(stats.expon(), dist.Exponential(), 1.0), "NumPyro distribution"),
        (lambda: hazard.splice(dist.Exponential(), dist.Exponential(), 0.0), "above 0"),
        (lambda: hazard.Step(1.5), "number of steps"),
        (lambda: hazard.Step(range(10**9)), "0 to 10"),
        (lambda: hazard.Step({1: -1}), "weight"),
        (lambda: hazard.Bathtub(max_shape=1), "max_shape"),
        (lambda: hazard.BurnIn(prior="flat"), "prior"),
        (lambda: hazard.BurnIn().distribution(rate=1.0), "rate, tau, beta"),
        (lambda: hazard.Constant().distribution(rate=-1.0), "above 0"),
        (lambda: hazard.Bathtub().distribution(**TUB | {"tau1": 5.0}), "ascending"),
        (lambda: hazard.log_likelihood([-1.0], hazard.Constant(), {"rate": 1.0}), "entry <= times"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(InputError, match=message):
        build()
