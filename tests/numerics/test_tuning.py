"""Short series skip the tuned code, so the checks against enumeration are repeated with it."""

import numpy as np
import pytest

import jaxcp
from jaxcp._numerics import backend
from tests.reference.enumeration import assert_matches, enumerate_posterior
from tests.reference.integrated import CASES, N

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


@pytest.mark.parametrize("model", [None, jaxcp.Normal(), jaxcp.Poisson()], ids=repr)
def test_tuned_code_equals_plain_code_over_several_tiles(model, random, monkeypatch):
    y = random.poisson(np.repeat([3, 5, 40], 60)) + (model is None) * random.random(180)
    plain = jaxcp.detect(y, model)
    tune(monkeypatch)
    tuned = jaxcp.detect(y, model)
    np.testing.assert_allclose(tuned.change_probs, plain.change_probs, atol=1e-11)
    assert tuned.log_evidence == pytest.approx(plain.log_evidence, abs=1e-10)
