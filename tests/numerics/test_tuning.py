"""Short series skip the tuned code, so the checks against enumeration are repeated with it."""

import functools
import itertools

import numpy as np
import pytest
from scipy.special import betaln, gammaln, logsumexp

import jaxcp
from jaxcp._models.robust_trend.arma import ArmaLines, Baseline
from jaxcp._numerics import backend, launch, special
from tests.reference import enumeration as reference
from tests.reference.enumeration import assert_matches, enumerate_posterior
from tests.reference.integrated import CASES, N, interval
from tests.reference.robust_trend import arma_log_marginal

# Sums, counts by category with a lag, a minimum, centred moments of one variable and of several.
KINDS = "poisson", "markov", "shifted", "normal_both", "regression"


def tune(monkeypatch):
    monkeypatch.setitem(backend.BY_BACKEND, "cpu", backend.CPU._replace(short=0))


@pytest.mark.parametrize("name", KINDS)
def test_tuned_code_equals_enumeration(name, monkeypatch):
    case = CASES[name]()
    tune(monkeypatch)
    post = jaxcp.detect(model=case.model, changes=jaxcp.Rate(0.3), **case.data)
    assert_matches(post, enumerate_posterior(N, case.grid.marginal(), 0.3), 1e-6)


ROWS, CANDIDATES = 120, [1, 30, 63, 64, 65, 100, 119]  # on both sides of a tile's edge
NORMAL = np.ones(1), np.array([[0.8]]), 3.0, 2.5


def markov(y):
    prior = np.array([[2, 1.5], [1.5, 3]])

    def segment(a, b, power):
        rows = np.arange(max(a, 1), b)
        steps = np.bincount(2 * y[rows - 1] + y[rows], minlength=4).reshape(2, 2)
        return np.sum(betaln(*(prior + steps).T) - betaln(*prior.T))

    return reference.independent(segment)


def shifted(y, observed):
    shifts, log_weights = interval(0, y.min())

    def segment(a, b):
        shape, rate = 2 + observed[a:b].sum(), 1.5 + y[a:b].sum() - (b - a) * shifts
        return gammaln(shape) - shape * np.log(rate) + 2 * np.log(1.5)

    return lambda edges, power: logsumexp(
        log_weights + sum(itertools.starmap(segment, itertools.pairwise(edges)))
    )


CLOSED_FORMS = {
    "poisson": lambda y, exposure: reference.poisson(y, exposure, 2.0, 1.5),
    "markov": markov,
    "shifted": shifted,
    "normal_both": lambda y: reference.own_variance(y, np.ones((ROWS, 1)), NORMAL),
    "regression": lambda y, x: reference.shared_variance(y, x[:, None], NORMAL),
}


def assert_matches_across_tiles(model, data, marginal):
    post = jaxcp.detect(model=model, changes=jaxcp.Rate(0.3), candidates=CANDIDATES, **data)
    assert_matches(post, enumerate_posterior(ROWS, marginal, 0.3, candidates=CANDIDATES), 1e-6)


@pytest.mark.parametrize("name", KINDS)
def test_tuned_code_equals_enumeration_across_tiles(name, monkeypatch):
    case = CASES[name]()
    data = {key: np.resize(column, ROWS) for key, column in case.data.items()}
    tune(monkeypatch)
    assert_matches_across_tiles(case.model, data, CLOSED_FORMS[name](**data))


@pytest.mark.parametrize("noise", [(None, None, None), (0.9, 0.5, Baseline(0.6, 0.1, 0.01))])
def test_the_defaults_tuned_code_equals_enumeration_across_tiles(noise, random, monkeypatch):
    family = ArmaLines(*noise[:2], 2.0, 0.7, 0.3, 0.4, 0.0, 1.0, noise[2])
    y = random.normal(size=ROWS) + (np.arange(ROWS) >= 64)
    segment = functools.cache(lambda a, b, power: arma_log_marginal(family, y[a:b], a))
    monkeypatch.setattr(ArmaLines, "_timed", True)  # the default gives it the rows' times itself
    tune(monkeypatch)
    assert_matches_across_tiles(family, {"y": y}, reference.independent(segment))


def test_a_part_that_is_traced_once_follows_the_tuning():
    seen = []

    @backend.traced_once
    def part(x):
        seen.append(backend.tuning().polynomials)
        return special.log(x)

    for quick in (True, False, True):
        launch.run(lambda x: part(x), np.ones(2), quick_compile=quick)
    assert seen == [False, True]


@pytest.mark.parametrize("model", [None, jaxcp.Normal(), jaxcp.Poisson()], ids=repr)
def test_tuned_code_equals_plain_code_over_several_tiles(model, random, monkeypatch):
    y = random.poisson(np.repeat([3, 5, 40], 60)) + (model is None) * random.random(180)
    plain = jaxcp.detect(y, model)
    tune(monkeypatch)
    tuned = jaxcp.detect(y, model)
    np.testing.assert_allclose(tuned.change_probs, plain.change_probs, atol=1e-11)
    assert tuned.log_evidence == pytest.approx(plain.log_evidence, abs=1e-10)
