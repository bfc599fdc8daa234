"""Every path of exact inference against brute force."""

import collections
import contextlib
import functools

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcp
from jaxcp._detect import methods
from tests.reference import enumeration as reference
from tests.reference.enumeration import assert_matches, enumerate_posterior

N = 10
RANDOM = np.random.default_rng(1)
Y = RANDOM.normal(size=N) + np.repeat([0, 2.5], [4, 6])
TIME = np.concatenate([[0], np.cumsum(RANDOM.uniform(0.5, 2, N - 1))])
COUNTS = np.array([0, 3, 1, 0, 0, 7, 5, 9, 4, 1])
EXPOSURE = RANDOM.uniform(0.5, 2, N)
RATES = RANDOM.uniform(0.05, 0.5, N)
LEVEL, LINE = np.ones((N, 1)), np.column_stack([np.ones(N), TIME])
ON_LEVEL = (np.array([1.0]), np.array([[0.3]]), 2.0, 1.5)
ON_LINE = (np.array([1.0, -0.2]), np.array([[0.5, 0.2], [0.2, 2.0]]), 2.0, 1.5)


def family(name, proper):
    """The model, its data, its brute-force marginal, and its training size for r changes."""
    if name == "poisson":
        model = jaxcp.Poisson(dist.Gamma(1.5, 0.5) if proper else "reference")
        marginal = reference.poisson(COUNTS, EXPOSURE, *((1.5, 0.5) if proper else ()))
        return model, {"y": COUNTS, "exposure": EXPOSURE}, marginal, lambda r: r + 1
    kind, vary = name.split("-")
    design, numbers = (LEVEL, ON_LEVEL) if kind == "normal" else (LINE, ON_LINE)
    prior = jaxcp.NormalInverseGamma(*numbers) if proper else "reference"
    model = (jaxcp.Normal if kind == "normal" else jaxcp.Trend)(vary=vary, prior=prior)
    pooling = reference.own_variance if vary == "both" else reference.shared_variance
    marginal = functools.cache(pooling(Y, design, numbers if proper else "reference"))
    k = design.shape[1]
    training = (lambda r: (r + 1) * (k + 1)) if vary == "both" else (lambda r: (r + 1) * k + 1)
    return model, {"y": Y, "index": TIME}, marginal, training


NAMES = ["normal-both", "normal-mean", "trend-both", "trend-coefficients", "poisson"]
PRIORS = {
    "one": (1, {1: 1}, {}),
    "none or one": ({0: 0.9, 1: 0.1}, {0: 0.9, 1: 0.1}, {"candidates": {2: 1, 4: 3, 7: 0.5}}),
    "two": (2, {2: 1}, {"min_size": 2}),
    "some do not fit": (range(5), dict.fromkeys(range(5), 1), {"min_size": 3}),
    "weights": (
        {0: 1, 2: 3, 4: 2},
        {0: 1, 2: 3, 4: 2},
        {"candidates": {1: 2, 3: 1, 4: 1, 6: 3, 8: 1}},
    ),
    "rate": (jaxcp.Rate(0.2), 0.2, {"min_size": 2}),
    "rates": (jaxcp.Rate(RATES), RATES, {"candidates": [1, 2, 4, 5, 9]}),
    "default": (None, 1 / N, {}),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("name", NAMES)
def test_proper_priors(name, prior):
    model, data, marginal, _ = family(name, True)
    changes, plain, settings = PRIORS[prior]
    post = jaxcp.detect(model=model, changes=changes, **data, **settings)
    assert post.method == "exact" and post.log_evidence is not None
    assert_matches(post, enumerate_posterior(N, marginal, plain, **settings))


@pytest.mark.parametrize("name", NAMES)
def test_reference_priors(name):
    lost = pytest.warns(jaxcp.ReliabilityWarning, match="1 of 5 positions cannot be a change")
    with lost if name == "trend-both" else contextlib.nullcontext():
        assert_reference_priors_match(name)


def assert_reference_priors_match(name):
    model, data, marginal, training = family(name, False)
    for count in (1, 2):
        post = jaxcp.detect(model=model, changes=count, **data)
        assert post.log_evidence is None and "bayes_factor" not in post.diagnostics
        assert_matches(post, enumerate_posterior(N, marginal, {count: 1}))
    post = jaxcp.detect(model=model, changes=range(3), **data)
    assert post.diagnostics["bayes_factor"] == "Fractional()"
    counts = {0: 1, 1: 1, 2: 1}
    assert_matches(
        post, enumerate_posterior(N, marginal, counts, fraction=lambda r: training(r) / N)
    )
    factor = jaxcp.Fractional(0.7)
    post = jaxcp.detect(model=model, changes=jaxcp.Rate(0.2), bayes_factor=factor, **data)
    assert_matches(post, enumerate_posterior(N, marginal, 0.2, fraction=lambda r: 0.7))


@pytest.mark.parametrize("name", ["normal-both", "normal-mean"])
def test_fractional_under_a_proper_prior(name):
    model, data, marginal, _ = family(name, True)
    factor = jaxcp.Fractional(0.3)
    post = jaxcp.detect(
        model=model, changes=jaxcp.Rate(0.2), bayes_factor=factor, min_size=3, **data
    )
    assert_matches(post, enumerate_posterior(N, marginal, 0.2, fraction=lambda r: 0.3, min_size=3))


def test_quadrature_under_the_reference_prior(monkeypatch):
    monkeypatch.setattr(methods, "_SHORT_LIST", 0)
    model, data, marginal, training = family("normal-mean", False)
    post = jaxcp.detect(model=model, changes=range(3), **data)
    assert post.diagnostics["quadrature_nodes"] > 10
    counts = {0: 1, 1: 1, 2: 1}
    assert_matches(
        post, enumerate_posterior(N, marginal, counts, fraction=lambda r: training(r) / N)
    )


def test_unknown_rate_is_the_documented_mixture():
    model, data, marginal, _ = family("normal-both", True)
    rates = np.array([1 / 2, 1 / 4, 1 / 8, 1 / 16])
    parts = [enumerate_posterior(N, marginal, rate) for rate in rates]
    weights = rates**-0.5 / np.sum(rates**-0.5) * np.exp([part.log_evidence for part in parts])
    mixed = (weights @ [part[i] for part in parts] / weights.sum() for i in (1, 2))
    expected = reference.Enumerated({}, *mixed, np.log(weights.sum()))
    assert_matches(jaxcp.detect(model=model, changes=jaxcp.Rate(), **data), expected)


@pytest.mark.parametrize(
    ("name", "prior"),
    [
        ("normal-both", "default"),
        ("normal-both", "weights"),
        ("normal-mean", "default"),
        ("normal-mean", "two"),
    ],
)
def test_queries(name, prior):
    model, data, marginal, _ = family(name, True)
    changes, plain, settings = PRIORS[prior]
    post = jaxcp.detect(model=model, changes=changes, **data, **settings)
    probs = enumerate_posterior(N, marginal, plain, **settings).probs
    pairs = sorted((s for s in probs if len(s) == 2), key=probs.get, reverse=True)[:4]
    assert tuple(post.best(2)) == pairs[0]
    assert [(tuple(s), p) for s, p in post.top(4, 2)] == [
        (s, pytest.approx(probs[s])) for s in pairs
    ]
    for s in [(), (4,), (1, 4), (3, 4, 8), (1, 3, 4, 6)]:
        assert post.probability(s) == pytest.approx(probs.get(s, 0), abs=1e-9)
    for start, stop in [(0, N), (2, 5), (6, 7), (5, 99), (3, 3)]:
        inside = sum(p for s, p in probs.items() if any(start <= k < stop for k in s))
        assert post.probability_between(start, stop) == pytest.approx(inside, abs=1e-9)
    drawn = collections.Counter(map(tuple, post._solution.draw(20_000, np.random.default_rng(0))))
    assert set(drawn) <= set(probs)
    assert max(abs(drawn[s] / 20_000 - p) for s, p in probs.items()) < 0.015


@pytest.mark.parametrize("changes", [0.3, {1: 1, 2: 1, 3: 1}])
def test_across_tiles(changes, random):
    n, candidates = 200, [1, 30, 63, 64, 65, 128, 150, 192, 199]
    y = random.normal(size=n) + 0.6 * np.repeat([0, 1, 0], [64, 86, 50])
    model = jaxcp.Normal(prior=jaxcp.NormalInverseGamma(*ON_LEVEL))
    asked = changes if isinstance(changes, dict) else jaxcp.Rate(changes)
    post = jaxcp.detect(y, model, changes=asked, candidates=candidates)
    marginal = reference.own_variance(y, np.ones((n, 1)), ON_LEVEL)
    expected = enumerate_posterior(n, marginal, changes, candidates=candidates)
    assert_matches(post, expected)
    assert tuple(post.best(3)) == max(
        (s for s in expected.probs if len(s) == 3), key=expected.probs.get
    )
    inside = sum(p for s, p in expected.probs.items() if any(60 <= k < 130 for k in s))
    assert post.probability_between(60, 130) == pytest.approx(inside, abs=1e-9)
