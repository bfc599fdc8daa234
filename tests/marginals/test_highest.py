"""For every kind of marginal, an HPD set holds its level both by the `cdf` and by the `pdf`."""

import functools
import itertools
import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import jaxcp
from jaxcp._marginals import contrasts
from jaxcp._marginals.marginal import Discrete, Tabulated
from jaxcp._marginals.mixtures import Laws, from_law
from jaxcp._marginals.sampled import from_draws
from jaxcp._threshold.splits import StepDensity

RANDOM = np.random.default_rng(0)
THREE = np.array([0.6, 0.3, 0.1])


def laws(name, **arguments):
    return Laws(name, {key: np.ones(3) * value for key, value in arguments.items()})


def mixture(name, **arguments):
    return lambda: from_law("x", laws(name, **arguments), THREE)


def contrast(kind, name, before, after):
    return lambda: kind("x", laws(name, **before), laws(name, **after), THREE, {})


difference = functools.partial(contrast, contrasts.difference)
ratio = functools.partial(contrast, contrasts.ratio)

# Each with the most ranges that its sets may have.
KINDS = {
    "two peaks": (mixture("norm", loc=[0, 1, 1e3], scale=[1, 1, 0.01]), 2),
    "far from zero": (mixture("t", df=[1, 3, 9], loc=-1e7, scale=1), 1),
    "tiny": (mixture("gamma", a=[4, 5, 6], scale=1e-80), 1),
    "vague gamma": (mixture("gamma", a=[0.01, 0.01, 3.01], scale=[0.2, 0.1, 0.1]), 2),
    "heavy tail": (mixture("invgamma", a=[0.02, 0.5, 1], scale=1), 1),
    "two poles": (mixture("beta", a=[0.3, 0.5, 0.5], b=[0.5, 0.4, 0.6]), 2),
    "flat": (mixture("beta", a=1, b=1), 1),
    "jumps": (mixture("expon", loc=[0, 1, 5], scale=1), 3),
    "vague ratio": (ratio("gamma", {"a": [0.05, 0.05, 1.05]}, {"a": [1.05, 0.05, 0.05]}), 1),
    "Jeffreys' rates": (
        difference("gamma", {"a": 0.5, "scale": [1, 2, 3]}, {"a": [1.5, 0.5, 0.5]}),
        1,
    ),
    "vague rates": (difference("gamma", {"a": 0.02}, {"a": [0.02, 1.02, 2.02]}), 2),
    "pole and peak": (difference("gamma", {"a": 0.5}, {"a": 1e4, "scale": 1e-4}), 1),
    "exponentials": (difference("gamma", {"a": 1}, {"a": 1, "scale": [1, 2, 50]}), 1),
    "smooth rates": (difference("gamma", {"a": [9, 10, 11]}, {"a": 30}), 1),
    "variances": (difference("invgamma", {"a": 1.5}, {"a": [1, 2, 3], "scale": 3}), 1),
    "means": (difference("t", {"df": [2, 3, 4], "scale": 1}, {"df": 2, "scale": 1.5}), 1),
    "proportions": (difference("beta", {"a": 0.5, "b": [3.5, 4.5, 5.5]}, {"a": 4.5, "b": 0.5}), 1),
    "certainties": (difference("beta", {"a": [3.5, 4.5, 5.5], "b": 0.5}, {"a": 4.5, "b": 0.3}), 1),
    "risk ratio": (ratio("beta", {"a": [3.5, 4.5, 5.5], "b": 0.5}, {"a": 2.5, "b": 0.5}), 1),
    "rare risks": (ratio("beta", {"a": [0.5, 1.5, 1.5], "b": 20}, {"a": 0.5, "b": 9}), 1),
    "table": (lambda: Tabulated("x", np.arange(6.0), np.array([0, 2, 2, 0.1, 1, 0])), 2),
    "steps": (lambda: StepDensity("x", np.arange(4.0), np.array([0.2, 0.7, 0.1])), 1),
}


def integral(marginal, low, high):
    """By the tanh-sinh rule, between quantiles and the places of poles and jumps."""
    marks = np.sort([*range(6), *marginal.interval(0.5), *marginal.interval(0.9)])
    ends = np.array([low, *marks[(low < marks) & (marks < high)], high])
    t = np.linspace(-6, 6, 121 if "quadrature_nodes" in marginal.diagnostics else 1201)
    near = special.expit(np.pi * np.sinh(t))
    total = 0.0
    for a, b in itertools.pairwise(ends):
        x = np.where(t < 0, a + (b - a) * near, b - (b - a) * near[::-1])
        weights = (b - a) * near * near[::-1] * np.pi * np.cosh(t) * (t[1] - t[0])
        inside = (x > a) & (x < b) & (np.abs(x) > 1e-305)
        total += marginal.pdf(x[inside]) @ weights[inside]
    return total


@pytest.mark.parametrize("name", KINDS)
def test_a_set_holds_its_level_and_the_density_integrates_to_it(name):
    make, most = KINDS[name]
    marginal = make()
    for level in (0.6, 0.99):
        marginal = pickle.loads(pickle.dumps(marginal))
        ranges = np.array(marginal.hpd(level))
        assert 1 <= len(ranges) <= most
        assert np.diff(marginal.cdf(ranges)).sum() == pytest.approx(level, abs=1e-6)
        low, high = marginal.interval(level)
        assert marginal.cdf([low, high]) == pytest.approx([(1 - level) / 2, (1 + level) / 2], 1e-5)
        assert np.diff(ranges).sum() <= (high - low) * (1 + 1e-4)
        total = sum(integral(marginal, *ends) for ends in ranges)
        assert total == pytest.approx(level, abs=2e-3 if name.startswith("vague") else 2e-4)


@pytest.mark.parametrize(
    "law", [stats.gamma(3), stats.cauchy(), stats.beta(2, 1), stats.gamma(0.02)]
)
def test_a_set_from_draws_holds_its_level(law):
    marginal = from_draws("x", law.rvs(4000, random_state=RANDOM))
    for level in (0.5, 0.9):
        ranges = marginal.hpd(level)
        assert level <= marginal.test(ranges).probability <= level + 1e-3
        assert np.diff(law.cdf(ranges)).sum() == pytest.approx(level, abs=0.03)
        if law.pdf(0) < np.inf:
            total = sum(integral(marginal, *ends) for ends in ranges)
            assert total == pytest.approx(level, abs=0.03)


def test_a_set_of_whole_numbers_is_the_smallest_that_holds_its_level():
    counts = from_law("y", laws("nbinom", n=[0.01, 3, 40], p=0.3), THREE)
    for marginal in (counts, Discrete("k", np.arange(30), RANDOM.random(30) ** 4)):
        ranges = np.array(marginal.hpd(0.9))
        probs = marginal.pdf(np.concatenate([np.arange(a, b + 1) for a, b in ranges]))
        assert probs.sum() == pytest.approx(np.diff(marginal.cdf(ranges - [1, 0])).sum())
        assert probs.sum() - probs.min() < 0.9 <= probs.sum()


def test_rough_contrasts_against_closed_forms():
    x = np.array([-3, -1e-3, 1e-9, 0.2, 4])
    halves = difference("gamma", {"a": 0.5}, {"a": 0.5})()
    np.testing.assert_allclose(halves.pdf(x), special.k0(np.abs(x)) / np.pi, rtol=1e-4)
    np.testing.assert_allclose(KINDS["flat"][0]().hpd(0.9), [(0.05, 0.95)], atol=1e-6)
    uniforms = ratio("beta", {"a": 1, "b": 1}, {"a": 1, "b": 1})()
    np.testing.assert_allclose(uniforms.pdf([0.3, 1, 4]), [0.5, 0.5, 1 / 32], rtol=1e-4)
    np.testing.assert_allclose(uniforms.cdf([0.3, 1, 4]), [0.15, 0.5, 7 / 8], rtol=1e-4)
    before, after = stats.beta(0.5, 4.5), stats.beta(4.5, 0.5)
    expected = integrate.quad(lambda p: after.cdf(before.ppf(p) + 0.8), 0, 1, limit=200)[0]
    ours = difference("beta", {"a": 0.5, "b": 4.5}, {"a": 4.5, "b": 0.5})()
    assert ours.cdf(0.8) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("shape", [0.5, 0.01, 0.001])
def test_rates_beside_no_events(shape):
    y, k = np.array([0] * 9 + [1, 0, 0]), np.arange(1, 12)
    post = jaxcp.detect(y, jaxcp.Poisson(dist.Gamma(shape, 0.001)), changes=1)
    before = stats.gamma(shape + np.cumsum(y)[:-1], scale=1 / (0.001 + k))
    mass = sum(before.cdf(b) - before.cdf(a) for a, b in post.parameter("rate", 0).hpd(0.9))
    assert mass @ post.change_probs[1:] == pytest.approx(0.9, abs=1e-5)
    for marginal in (post.difference("rate"), post.ratio("rate")):
        ranges = marginal.hpd(0.9)
        assert len(ranges) == 1
        assert (
            0.9 <= np.diff(marginal.cdf(ranges)).sum() <= (1 if np.isinf(ranges).any() else 0.9001)
        )
