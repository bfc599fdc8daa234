"""Each entry point in float32 puts no float64 on the device, and agrees with float64 or warns."""

import contextlib

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxcp
from jaxcp._numerics import programs
from tests.numerics import lowering


@contextlib.contextmanager
def only_float32():
    calls = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "call", lowering.recording(calls))
        yield
    assert calls and not [kernel for kernel, (*_, wide) in calls.items() if wide]


def both(function, *arguments, **settings):
    with only_float32():
        narrow = function(*arguments, **settings, dtype="float32")
    return narrow, function(*arguments, **settings)


def test_compare(random):
    y = 1e7 + random.normal(size=100) + 0.6 * (np.arange(100) > 50)
    narrow, wide = both(jaxcp.compare, y, {v: jaxcp.Normal(vary=v) for v in ("mean", "both")})
    assert 0.05 < wide.probs["mean"] < 0.99
    assert narrow.probs == pytest.approx(wide.probs, abs=1e-3)


def test_compare_large_counts(random):
    y = random.poisson(1e6 + 8e2 * (np.arange(100) > 50))
    narrow, wide = both(jaxcp.compare, y, {"rate": jaxcp.Poisson()})
    assert 0.01 < wide.probs["rate"] < 0.99
    assert narrow.probs == pytest.approx(wide.probs, abs=1e-3)
    other = jaxcp.Poisson(dist.Gamma(2.0, 2e-6))
    with pytest.warns(jaxcp.ReliabilityWarning, match="float64"):
        jaxcp.compare(y, {"rate": jaxcp.Poisson()}, null=other, dtype="float32")


def test_sensitivity(random):
    y = random.poisson(1e6 + 1e3 * (np.arange(100) > 50))
    narrow, wide = both(
        jaxcp.sensitivity, y, lambda a: jaxcp.Poisson(dist.Gamma(a, a / 1e6)), [1, 100]
    )
    np.testing.assert_allclose(narrow.prob_change, wide.prob_change, atol=1e-3)
    with pytest.warns(jaxcp.ReliabilityWarning, match="float64"):
        jaxcp.sensitivity(y, jaxcp.Poisson("reference"), [0.1], dtype="float32")


def regimes(random, noise):
    x, z = random.normal(size=(2, 100))
    return 1e6 + 50 * (np.where(z > 0.2, 1 + x, -x) + noise * random.normal(size=100)), 3e4 + x, z


STATED = jaxcp.NormalInverseGamma([1e6, 0], [1e-14, 1e-3], 2.0, 2500.0)


@pytest.mark.parametrize("settings", [{}, {"prior": STATED}, {"arma": (1, 0), "switch": "level"}])
def test_threshold(random, settings):
    narrow, wide = both(jaxcp.threshold, *regimes(random, 1.0), **settings)
    np.testing.assert_allclose(narrow.regime_probs, wide.regime_probs, atol=1e-3)
    assert narrow.log_evidence == pytest.approx(wide.log_evidence, abs=1e-2)
    for regime in (0, 1):
        for name in ("coefficients", "variance"):
            found, wanted = (fit.parameter(name, regime) for fit in (narrow, wide))
            np.testing.assert_allclose(found.median, wanted.median, 1e-3)
    found, wanted = (fit.predict(3e4, 0.2).marginal.interval() for fit in (narrow, wide))
    np.testing.assert_allclose(found, wanted, atol=0.1)


def test_a_threshold_beyond_float32_warns(random):
    with pytest.warns(jaxcp.ReliabilityWarning, match="float64"):
        jaxcp.threshold(*regimes(random, 1e-4), dtype="float32")
    x, slight, z, noise = random.normal(size=(4, 100))
    with pytest.warns(jaxcp.ReliabilityWarning, match="float64"):
        jaxcp.threshold(slight + noise, np.c_[x, x + 1e-3 * slight], z, dtype="float32")


@pytest.mark.parametrize("prior", ["auto", "reference"])
def test_switchpoint(random, prior):
    x = random.random(100)
    y = 1e8 + np.abs(x - 0.4) + 0.3 * random.normal(size=100)
    narrow, wide = both(jaxcp.switchpoint, y, x + 1e9, prior=prior)
    assert narrow.prob_change == pytest.approx(wide.prob_change, abs=1e-4)
    np.testing.assert_allclose(narrow.location.interval(), wide.location.interval(), 0, 1e-4)
    np.testing.assert_allclose(narrow.slopes.mean, wide.slopes.mean, 1e-3)
    sharp = np.abs(x - 0.4) + 1e-6 * random.normal(size=100)
    with pytest.warns(jaxcp.ReliabilityWarning, match="float64"):
        jaxcp.switchpoint(sharp, x, prior=prior, dtype="float32")


def test_reversible_jump(random):
    y, method = random.poisson(np.repeat([3, 6], 20)), jaxcp.ReversibleJump()
    with only_float32():
        sampled = jaxcp.detect(y, jaxcp.Poisson(), changes=range(3), method=method, dtype="float32")
    exact = jaxcp.detect(y, jaxcp.Poisson(), changes=range(3))
    np.testing.assert_allclose(sampled.change_probs, exact.change_probs, atol=0.02)
    with pytest.warns(jaxcp.ReliabilityWarning) as caught:
        jaxcp.detect(y + 10**6, jaxcp.Poisson(), changes=range(3), method=method, dtype="float32")
    assert any("float64" in str(warning.message) for warning in caught)


def test_events(random):
    times = np.r_[random.uniform(0, 6, 50), random.uniform(6, 10, 60)] * 1e8 / 3
    narrow, wide = both(jaxcp.detect_events, times, (0, 1e9 / 3), changes=range(3))
    np.testing.assert_allclose(narrow.count_probs, wide.count_probs, atol=0.02)
    np.testing.assert_allclose(narrow.rate([1e8, 3e8]), wide.rate([1e8, 3e8]), 0.02)
    assert narrow.diagnostics["rounding_error"] < 1e-3
    with pytest.raises(jaxcp.InputError, match="unit of time"):
        jaxcp.detect_events([1e17], (0, 1e18), dtype="float32")


@pytest.mark.parametrize("name", ["counts", "proportions"])
def test_the_pure_functions_have_the_stable_scores(random, name):
    after = np.arange(100) > 50
    y, model, columns = random.poisson(1e6 + 1e3 * after), jaxcp.Poisson(), {}
    if name == "proportions":
        y, model = random.binomial(10**6, 0.3 + 5e-4 * after), jaxcp.Binomial()
        columns = {"trials": 10**6}
    post = jaxcp.detect(y, model, changes=range(2), **columns)
    probs, signal = (
        function(y.astype(np.float32), model, changes=range(2), **columns)
        for function in (jaxcp.change_probs, jaxcp.mean_signal)
    )
    assert probs.dtype == np.float32 and post.change_probs.max() > 0.05
    np.testing.assert_allclose(probs, post.change_probs, atol=1e-3)
    np.testing.assert_allclose(signal, post.fitted().mean, atol=20)


def test_learn_with_its_default_optimiser(random):
    ys = random.poisson(random.gamma(3.0, 200.0, (30, 1)).repeat(40, 1))
    learned = jaxcp.learn(ys, jaxcp.Poisson(), changes=0, dtype="float32")
    sums = ys.sum(1)
    best = optimize.minimize(
        lambda u: -stats.nbinom.logpmf(sums, np.exp(u[0]), 1 / (1 + 40 / np.exp(u[1]))).sum(),
        [1, -5],
    )
    prior = learned.model.prior
    assert learned.converged
    np.testing.assert_allclose([prior.concentration, prior.rate], np.exp(best.x), 0.01)
