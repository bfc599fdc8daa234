"""Posteriors of hazards against brute force, the sampler, the thesis and simulations."""

import runpy
from pathlib import Path

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import integrate, special, stats

import jaxcp
from jaxcp import hazard
from jaxcp._hazard.grid.ordered_rates import log_beta_cdf
from tests.reference import hazard as reference

TIMES = np.array([0.1, 0.3, 0.3, 0.5, 1.2, 1.9, 2.6, 2.9, 3.1, 3.4])
OBSERVED = np.array([1, 1, 1, 0, 1, 0, 1, 1, 1, 0], bool)
ENTRY = np.array([0, 0, 0, 0, 0.2, 0, 1.2, 0, 0, 0.5])
DATA = TIMES, OBSERVED, ENTRY
EDGES = reference.gaps(*DATA)
PRIOR = (1.0, (TIMES - ENTRY).sum() / OBSERVED.sum())  # "auto"
HOURS = jaxcp.datasets.load("electronic_failures")["hours"]
TUB = {"rate": 0.01, "tau1": 20.0, "tau2": 100.0, "beta1": 0.5, "beta2": 5.0}


def fit(shape, **settings):
    return hazard.fit(TIMES, shape, OBSERVED, entry=ENTRY, **settings)


def brute_force(shape, prior, power=1.0, given=None):
    """Masses on a grid, unnormalised; the parameters on it; and the rate's gamma law."""
    falling, rising = reference.gauss([0, 0.5, 1], 12), reference.gauss(np.geomspace(1, 6, 3), 10)
    rising = rising[0], rising[1] / rising[0] / np.log(6)
    count = 2 if isinstance(shape, hazard.Bathtub) else 1
    taus, weights = reference.ordered_times(EDGES, count, 8)
    if given is not None:
        taus, weights = np.reshape(given, (-1, 1)), np.ones(1)
    if isinstance(shape, hazard.Weibull):
        betas = np.concatenate([falling[0], rising[0]])
        weights = np.concatenate([falling[1], rising[1] * np.log(6)]) / (1 + np.log(6))
        pivot = stats.gmean(TIMES[OBSERVED])
        values, arms = {"beta": betas}, (pivot, betas, pivot, betas)
    elif count == 2:
        arms = taus[0, :, None, None], falling[0][:, None], taus[1, :, None, None], rising[0]
        values = dict(zip(("tau1", "beta1", "tau2", "beta2"), arms, strict=True))
        weights = weights[:, None, None] * np.outer(falling[1], rising[1])
    else:
        tau, (betas, shares) = taus.T, falling if isinstance(shape, hazard.BurnIn) else rising
        arms = (
            (tau, betas, 9.0, 1.0) if isinstance(shape, hazard.BurnIn) else (0.01, 1.0, tau, betas)
        )
        values, weights = {"tau": tau, "beta": betas}, np.outer(weights, shares)
    gain, exposure = reference.bent(*DATA, *arms)
    logs = power * gain + reference.gamma_integral(OBSERVED.sum(), exposure, prior, power)
    return weights * np.exp(logs), values, (prior[0] + OBSERVED.sum(), prior[1] + exposure)


def curved(prior="auto"):
    return [
        hazard.Weibull(max_shape=6, prior=prior),
        hazard.BurnIn(prior=prior),
        hazard.WearOut(6, prior=prior),
        hazard.Bathtub(6, prior=prior),
    ]


@pytest.mark.parametrize("shape", curved(), ids=repr)
def test_curved_shapes_against_brute_force(shape):
    masses, values, (events, exposure) = brute_force(shape, PRIOR)
    found, probs = fit(shape), masses / masses.sum()
    assert found.diagnostics["quadrature_error"] < 1e-3
    assert found.log_evidence == pytest.approx(np.log(masses.sum()), abs=3e-4)
    draws = found.sample(20_000)
    for name, value in (values | {"rate": events / exposure}).items():
        marginal, mean = found.parameter(name), (probs * value).sum()
        assert marginal.mean == pytest.approx(mean, abs=2e-3 * marginal.std)
        assert draws[name].mean() == pytest.approx(mean, abs=0.03 * marginal.std)
        assert draws[name].std() == pytest.approx(marginal.std, rel=0.04)
    point = found.parameter("rate").interval(0.9)[1]
    assert (probs * special.gammainc(events, exposure * point)).sum() == pytest.approx(
        0.95, abs=1e-3
    )


def test_bathtub_curves_scale_joint_and_given():
    shape = hazard.Bathtub(6)
    masses, values, (events, exposure) = brute_force(shape, PRIOR)
    found, probs = fit(shape), masses / masses.sum()
    run = reference.bent(np.array([1.5]), np.array([True]), [0], *values.values())
    survival = (probs * (exposure / (exposure + run[1])) ** events).sum()
    assert found.survival(1.5) == pytest.approx(survival, rel=0.01)
    rate = probs * events / exposure
    assert found.hazard(1.5) == pytest.approx((rate * np.exp(run[0])).sum(), rel=0.02)
    scale = rate * values["tau1"] ** (1 - values["beta1"]) / values["beta1"]
    assert found.parameter("scale").mean == pytest.approx(scale.sum(), rel=0.01)
    first, second, density = found.joint()
    moment = np.trapezoid(np.trapezoid(density * np.outer(first, second), second), first)
    assert moment == pytest.approx((probs * values["tau1"] * values["tau2"]).sum(), rel=0.1)
    assert not np.tril(density, -1).any()
    masses, values, _ = brute_force(shape, PRIOR, given=(0.4, 2.0))
    expected = (masses * values["beta2"]).sum() / masses.sum()
    assert found.parameter("beta2", given=(0.4, 2.0)).mean == pytest.approx(expected, rel=1e-3)


def test_fractional_bayes_factors_against_brute_force():
    shapes = {"flat": hazard.Constant(prior="reference")} | {
        repr(s): s for s in curved("reference")
    }
    found = hazard.compare(TIMES, shapes, OBSERVED, entry=ENTRY)
    assert found.diagnostics["b"] == 0.3
    flat = [reference.gamma_integral(7, (TIMES - ENTRY).sum(), (0, 0), b) for b in (1, 0.3)]
    for shape in curved("reference"):
        whole, part = (brute_force(shape, (0, 0), b)[0].sum() for b in (1, 0.3))
        expected = np.log(whole / part) - flat[0] + flat[1]
        assert found.log_bayes_factors[repr(shape)] == pytest.approx(expected, abs=1e-3)


def steps(count, prior=PRIOR):
    taus, weights = reference.ordered_times(EDGES, count, 12 if count < 3 else 5)
    events, exposure = reference.stretches(*DATA, taus)
    masses = weights * np.exp(reference.gamma_integral(events, exposure, prior).sum(0))
    return masses, taus, prior[0] + events, prior[1] + exposure


def test_one_step_against_brute_force():
    masses, taus, shapes, rates = steps(1, (2.0, 3.0))
    found, probs = fit(hazard.Step(prior=dist.Gamma(2.0, 3.0))), masses / masses.sum()
    assert found.log_evidence == pytest.approx(np.log(masses.sum()), abs=1e-7)
    assert found.parameter("tau").mean == pytest.approx(probs @ taus[0], abs=1e-4)
    assert found.parameter("rate2").mean == pytest.approx(probs @ (shapes[1] / rates[1]), rel=2e-4)
    ratio = stats.betaprime(shapes[1], shapes[0], scale=rates[0] / rates[1])
    assert found.parameter("ratio").cdf(1.0) == pytest.approx(probs @ ratio.cdf(1.0), abs=1e-4)
    assert found.parameter("ratio").mean == pytest.approx(probs @ ratio.mean(), rel=1e-3)
    events, exposure = reference.stretches(*DATA, np.array([[1.2]]))
    exact = stats.gamma(2 + events[0, 0], scale=1 / (3 + exposure[0, 0]))
    assert found.parameter("rate1", given=1.2).interval(0.9) == pytest.approx(
        exact.interval(0.9), rel=3e-4
    )


@pytest.mark.parametrize(("prior", "numbers"), [("auto", PRIOR), ("reference", (0, 0))])
def test_a_step_at_one_of_the_event_times(prior, numbers):
    taus = np.unique(TIMES[OBSERVED])[:-1]
    events, exposure = reference.stretches(*DATA, taus[None])
    masses = np.exp(reference.gamma_integral(events, exposure, numbers).sum(0))
    found, probs = fit(hazard.Step(at="events", prior=prior)), masses / masses.sum()
    np.testing.assert_allclose(found.parameter("tau").pdf(taus), probs, atol=1e-9)
    means = (numbers[0] + events[1]) / (numbers[1] + exposure[1])
    assert found.parameter("rate2").mean == pytest.approx(probs @ means, rel=1e-3)
    assert set(found.sample(500)["tau"]) == set(taus)
    assert prior == "reference" or found.log_evidence == pytest.approx(np.log(masses.mean()))


@pytest.mark.parametrize("direction", ["up", "down"])
def test_a_known_direction(direction):
    masses, taus, shapes, rates = steps(1)
    x, w = reference.gauss([0, 1, 2, 4, 12], 20)
    second = stats.gamma(shapes[1, :, None], scale=1 / rates[1, :, None])
    allowed = second.sf(x) if direction == "up" else second.cdf(x)
    joint = (
        2
        * masses[:, None]
        * w
        * allowed
        * stats.gamma.pdf(x, shapes[0, :, None], scale=1 / rates[0, :, None])
    )
    found, probs = fit(hazard.Step(direction=direction)), joint / joint.sum()
    assert found.log_evidence == pytest.approx(np.log(joint.sum()), abs=1e-6)
    assert found.parameter("tau").mean == pytest.approx(probs.sum(1) @ taus[0], abs=1e-4)
    assert found.parameter("rate1").mean == pytest.approx(probs.sum(0) @ x, rel=2e-3)
    assert found.parameter("ratio").cdf(1.0) == pytest.approx(float(direction == "down"), abs=1e-9)
    for name, draws in found.sample(20_000).items():
        assert found.parameter(name).cdf(np.median(draws)) == pytest.approx(0.5, abs=0.015)


def test_a_direction_that_the_data_contradict(random):
    a, b, x = 9000.0, 1000.0, 0.5
    peak = stats.beta.logpdf(x, a, b)
    area = integrate.quad(lambda u: np.exp(stats.beta.logpdf(u, a, b) - peak), 0.49, x)[0]
    assert log_beta_cdf(*np.array([[a], [b], [1.0], [1.0]])) == pytest.approx(peak + np.log(area))
    found = hazard.fit(random.weibull(3, 20_000), hazard.Step(direction="down"))
    assert 0.99 < found.parameter("ratio", given=0.9).interval(0.99)[0] < 1


def test_an_unknown_number_of_steps():
    weights, parts = np.array([4, 3, 2, 1]) / 10, [steps(count) for count in (1, 2, 3)]
    flat = np.exp(reference.gamma_integral(7, (TIMES - ENTRY).sum(), PRIOR))
    evidence = weights * np.array([flat, *(part[0].sum() for part in parts)])
    found = fit(hazard.Step(dict(enumerate(weights))))
    np.testing.assert_allclose(found.count_probs, evidence / evidence.sum(), atol=2e-4)
    assert found.log_evidence == pytest.approx(np.log(evidence.sum()), abs=5e-4)
    first = [8 / (PRIOR[1] * 8), *(m @ (s[0] / r[0]) / m.sum() for m, _, s, r in parts)]
    assert found.hazard(0.05) == pytest.approx(found.count_probs @ first, rel=0.02)
    pair = fit(hazard.Step(range(2))).count_probs
    assert pair[1] / pair[0] == pytest.approx(parts[0][0].sum() / flat, rel=1e-6)
    three, (masses, taus, shapes, rates) = fit(hazard.Step(3)), parts[2]
    draws, probs = three.sample(20_000), masses / masses.sum()
    for j in range(3):
        assert three.parameter(f"tau{j + 1}").mean == pytest.approx(probs @ taus[j], abs=1e-3)
        assert draws[f"tau{j + 1}"].mean() == pytest.approx(probs @ taus[j], abs=0.02)
        assert three.parameter(f"rate{j + 1}").mean == pytest.approx(
            probs @ (shapes[j] / rates[j]), rel=0.02
        )
    events, exposure = reference.stretches(*DATA, np.array([[0.3], [1.0], [2.7]]))
    expected = (1 + events[2, 0]) / (PRIOR[1] + exposure[2, 0])
    assert three.parameter("rate3", given=[0.3, 1.0, 2.7]).mean == pytest.approx(expected, rel=1e-3)


def test_a_parameter_of_a_less_probable_number_of_steps():
    found, (masses, taus, *_) = fit(hazard.Step({0: 99, 1: 1})), steps(1)
    assert found.parameters == ("rate1",)
    assert found.parameter("tau").mean == pytest.approx(masses @ taus[0] / masses.sum(), abs=1e-4)
    assert "tau given 1 step" in repr(found.parameter("tau"))


def test_seven_sharp_steps_are_counted_as_seven(random):
    edges, rates = np.array([0, 2, 28, 31, 56, 59, 84, 87, 1e4]), np.tile([0.05, 0.0025], 4)
    reached = np.append(0, np.cumsum(np.diff(edges) * rates))
    times = np.interp(random.exponential(size=2000), reached, edges)
    found = hazard.fit(np.minimum(times, 110), hazard.Step(range(11)), times <= 110)
    assert found.count_probs[7] > 0.7
    medians = [found.parameter(f"tau{j}").median for j in range(1, 8)]
    np.testing.assert_allclose(medians, edges[1:-1], atol=0.3)


def test_published_rows():
    rows = runpy.run_path(str(Path(__file__).parents[2] / "examples/papers/hazard.py"))["rows"]()
    computed = {quantity: value for _, quantity, _, value in rows}
    expected = {
        "mode of tau": "697",
        "mean of tau": "728.9",
        "Bayes factor for no change": "0.0628",
        "means of the rates, times 1,000": "2.034 0.361",
        "mean of tau1": "48.4",
        "mean of tau2": "96.9",
        "mean of beta1": "0.785",
        "mean of beta2": "12.5",
    }
    assert {name: computed[name] for name in expected} == expected


def test_gibbs_agrees_with_the_grid():
    shape = hazard.Bathtub(prior="reference")
    grid, sampled = (hazard.fit(HOURS, shape, method=method) for method in ("grid", "gibbs"))
    assert (grid.method, sampled.method) == ("grid", "gibbs")
    assert max(sampled.diagnostics["r_hat"].values()) < 1.02
    for name, error in sampled.diagnostics["mcse"].items():
        assert sampled.parameter(name).mean == pytest.approx(
            grid.parameter(name).mean, abs=4 * error
        )
        assert sampled.parameter(name).std == pytest.approx(grid.parameter(name).std, rel=0.1)
    assert sampled.survival(60.0, 0.9) == pytest.approx(grid.survival(60.0, 0.9), abs=0.01)
    shapes = {"flat": hazard.Constant(prior="reference"), "tub": shape}
    exact, drawn = (hazard.compare(HOURS, shapes, method=method) for method in ("grid", "gibbs"))
    assert drawn.diagnostics["method"] == {"flat": "grid", "tub": "gibbs"}
    error = drawn.diagnostics["error"]["tub"]
    assert drawn.log_bayes_factors["tub"] == pytest.approx(
        exact.log_bayes_factors["tub"], abs=4 * error
    )
    assert error < 0.1


def test_the_kernel_runs_under_numpyro():
    shape = hazard.WearOut(6)
    kernel = hazard.gibbs_kernel(TIMES, shape, OBSERVED, entry=ENTRY)
    mcmc = MCMC(
        kernel,
        num_warmup=100,
        num_samples=2000,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    grid, draws = fit(shape), mcmc.get_samples()
    assert set(draws) == {"tau", "beta", "rate"}
    assert arviz.from_numpyro(mcmc).posterior["tau"].shape == (2, 2000)
    for name, values in draws.items():
        marginal = grid.parameter(name)
        assert np.asarray(values).mean() == pytest.approx(marginal.mean, abs=0.15 * marginal.std)


def simulate(random, size, rate, tau1, beta1, tau2, beta2):
    """Bathtub lifetimes by inversion, 30% of them censored at independent times."""

    def draw(size):
        rest = random.exponential(size=size) / rate - tau1 / beta1
        worn = tau2 * (1 + np.maximum(rest - tau2 + tau1, 0) * beta2 / tau2) ** (1 / beta2)
        early = tau1 * np.minimum(1 + rest * beta1 / tau1, 1) ** (1 / beta1)
        return np.where(rest < 0, early, np.where(rest < tau2 - tau1, tau1 + rest, worn))

    ends = draw(size)
    limits = random.exponential(np.quantile(draw(2000) / random.exponential(size=2000), 0.7), size)
    return np.minimum(ends, limits), ends <= limits


def test_a_narrow_posterior_is_found(random):
    times, observed = simulate(random, 30_000, **TUB)
    found = hazard.fit(times, hazard.Bathtub(), observed)
    assert found.diagnostics["quadrature_error"] < 1e-3
    for name, truth in TUB.items():
        marginal = found.parameter(name)
        assert abs(marginal.mean - truth) < 4 * marginal.std < 0.25 * truth


def test_intervals_cover_under_censoring(random):
    hits, censored = {}, []
    for trial in range(160):
        truth = {"tau": random.uniform(0.4, 1), "rate1": 1.0, "rate2": random.uniform(0.2, 0.4)}
        reached = random.exponential(size=300)
        ends = (
            np.minimum(reached, truth["tau"])
            + np.maximum(reached - truth["tau"], 0) / truth["rate2"]
        )
        limits = random.exponential(3.7, 300)
        cases = [(hazard.Step(), truth, np.minimum(ends, limits), ends <= limits)]
        if trial < 60:
            values = TUB | {"tau1": random.uniform(10, 50), "tau2": random.uniform(70, 110)}
            cases.append((hazard.Bathtub(), values, *simulate(random, 290, **values)))
        for shape, values, times, observed in cases:
            found = hazard.fit(times, shape, observed)
            censored.append(1 - observed.mean())
            for name, value in values.items():
                low, high = found.parameter(name).interval(0.9)
                hits.setdefault(name, []).append(low <= value <= high)
    assert np.mean(censored) == pytest.approx(0.3, abs=0.02)
    for name, covered in hits.items():
        assert np.mean(covered) == pytest.approx(0.9, abs=3 * 0.3 / np.sqrt(len(covered))), name
    assert np.mean(np.concatenate(list(hits.values()))) == pytest.approx(0.9, abs=0.04)
