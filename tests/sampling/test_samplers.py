"""The samplers against exact answers, their priors and the published figures."""

import itertools

import arviz
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import jaxcp
from examples.papers import samplers as published
from jaxcp._numerics import backend
from jaxcp._solvers import mcmc
from jaxcp.samplers import NumPyroModel
from tests.reference import enumeration as reference

COAL = list(jaxcp.datasets.load("coal_counts").values())[-1]
SAMPLERS = ("rjmcmc", "gibbs")
RANDOM = np.random.default_rng(0)
# Two sharp modes that mirror each other, with nothing between them.
BIMODAL = np.repeat([2.0, 18.0, 2.0], [30, 60, 30])
LEVELS = RANDOM.normal(size=60) + np.repeat([0.0, 1.5, 0.5], 20)
VECTORS = RANDOM.normal(size=(30, 2)) + np.repeat([0.0, 1.5], 15)[:, None]


def assert_close(post, change_probs, count_probs):
    np.testing.assert_allclose(post.change_probs, change_probs, atol=0.02, rtol=0)
    pairs = itertools.zip_longest(post.count_probs, count_probs, fillvalue=0)
    assert max(abs(a - b) for a, b in pairs) < 0.02


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize(
    ("y", "model", "settings"),
    [
        (COAL, jaxcp.Poisson(), {"changes": range(5)}),
        (BIMODAL, jaxcp.Binomial(), {"changes": 1, "trials": 20}),
        (LEVELS, jaxcp.Normal(vary="mean"), {"changes": range(2), "min_size": 3}),
        (VECTORS, jaxcp.Normal(vary="mean"), {"changes": range(2)}),
    ],
    ids=["counts", "bimodal", "shared variance", "shared covariance"],
)
def test_defaults_agree_with_the_exact_answer(y, model, settings, method):
    exact, post = (jaxcp.detect(y, model, method=m, **settings) for m in ("exact", method))
    assert_close(post, exact.change_probs, exact.count_probs)
    assert (post.method, post.log_evidence) == (method, None)
    assert post.probability(exact.changes) == pytest.approx(exact.probability(exact.changes), 0.1)


def uniform_prior(size, weights, **settings):
    return reference.enumerate_posterior(size, lambda edges, power: 0.0, weights, **settings)


@pytest.mark.parametrize("method", SAMPLERS)
def test_no_likelihood_leaves_the_prior(method):
    """With next to no exposure, zeros say nothing."""
    weights = {0: 1, 2: 3, 3: 2, 4: 1}
    settings = {"candidates": {2: 1, 3: 2, 5: 1, 6: 4, 8: 1, 10: 1}, "min_size": 2}
    model = jaxcp.Poisson(dist.Gamma(1.0, 1e12))
    post = jaxcp.detect(np.zeros(12), model, changes=weights, method=method, **settings)
    prior = uniform_prior(12, weights, **settings)
    assert_close(post, prior.change_probs, prior.count_probs)


def counts(parameters, row):
    return dist.Poisson(parameters["rate"] * row.exposure)


def test_a_numpyro_model_agrees_with_its_closed_form_and_its_prior():
    prior = dist.Gamma(2.0, 1.0)
    model, settings = NumPyroModel({"rate": prior}, counts), {"changes": range(4), "exposure": 1}
    exact, post = (jaxcp.detect(COAL[30:50], m, **settings) for m in (jaxcp.Poisson(prior), model))
    assert_close(post, exact.change_probs, exact.count_probs)
    assert post.parameter("rate").mean == pytest.approx(exact.parameter("rate").mean, rel=0.03)
    np.testing.assert_allclose(post.segments()["rate"], exact.segments()["rate"], rtol=0.1)
    assert post.jump().mean == pytest.approx(exact.jump().mean, abs=0.1)
    idle = jaxcp.detect(np.zeros(8), model, changes=range(4), exposure=1e-12)
    expected = uniform_prior(8, dict.fromkeys(range(4), 1))
    assert_close(idle, expected.change_probs, expected.count_probs)


def test_hierarchical_rates_agree_with_quadrature():
    y = np.array([0, 1, 0, 5, 7, 4, 6, 1, 2, 0], float)
    grid = np.linspace(1e-6, 15, 3000)

    def joint(edges):
        value = stats.gamma.logpdf(grid, 2)
        for a, b in itertools.pairwise(edges):
            shape = 1.5 + y[a:b].sum()
            value += 1.5 * np.log(grid) - shape * np.log(grid + b - a)
            value += special.gammaln(shape) - special.gammaln(1.5)
        return np.exp(value)

    expected = reference.enumerate_posterior(
        len(y),
        lambda edges, _: np.log(integrate.trapezoid(joint(edges), grid)),
        dict.fromkeys(range(4), 1),
    )
    mean = sum(
        p * np.average(grid, weights=joint((0, *s, len(y)))) for s, p in expected.probs.items()
    )
    model = jaxcp.Poisson(jaxcp.Hierarchical(shape=1.5, rate=dist.Gamma(2.0, 1.0)))
    post = jaxcp.detect(y, model, changes=range(4))
    assert post.method == "gibbs"
    assert_close(post, expected.change_probs, expected.count_probs)
    assert post.to_arviz().posterior["prior_rate"].mean() == pytest.approx(mean, rel=0.06)
    assert post.parameter("prior_rate").mean > 0


def test_a_seed_fixes_the_result_and_the_diagnostics_are_complete(capsys):
    def run(seed, **settings):
        method = jaxcp.ReversibleJump(draws=2000, warmup=100, chains=2)
        return jaxcp.detect(
            COAL, jaxcp.Poisson(), changes=range(5), method=method, seed=seed, **settings
        )

    post = run(1, progress=True)
    assert "2100/2100" in capsys.readouterr().err
    np.testing.assert_array_equal(post.change_probs, run(1).change_probs)
    assert np.any(post.change_probs != run(2).change_probs)
    found, data = post.diagnostics, post.to_arviz()
    assert all(0 < found["acceptance"][move] < 1 for move in ("birth", "death", "shift"))
    assert data.posterior["count"].shape == (2, 2000)
    theirs = float(arviz.ess(data, var_names=["count"])["count"])
    assert found["quantities"]["count"]["ess"] == pytest.approx(theirs, rel=0.25)
    assert found["mc_error"] == pytest.approx(0.5 / found["ess"] ** 0.5, rel=0.5)


def test_short_chains_and_full_states_warn():
    with pytest.warns(jaxcp.ReliabilityWarning, match="not converged.*draws=80"):
        short = jaxcp.ReversibleJump(draws=20, warmup=0)
        assert not jaxcp.detect(COAL, jaxcp.Poisson(), changes=range(5), method=short).diagnostics[
            "converged"
        ]
    with pytest.warns(jaxcp.ReliabilityWarning, match="capacity of 4"):
        small = jaxcp.ReversibleJump(capacity=4)
        post = jaxcp.detect(COAL, jaxcp.Poisson(), changes=jaxcp.Rate(0.05), method=small)
    exact = jaxcp.detect(COAL, jaxcp.Poisson(), changes=jaxcp.Rate(0.05)).count_probs[:5]
    np.testing.assert_allclose(post.count_probs, exact / exact.sum(), atol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxcp.Gibbs(draws=0), "draws=0"),
        (lambda: jaxcp.ReversibleJump(chains=True), "chains=True"),
        (lambda: jaxcp.Hierarchical(precision=-1), "precision"),
        (lambda: jaxcp.Hierarchical(rate=dist.Normal()), "cannot be a Normal"),
        (lambda: NumPyroModel({"k": dist.Poisson(1.0)}, counts), "continuous"),
        (lambda: NumPyroModel({"count": dist.Normal()}, counts), "name 'count'"),
        (lambda: jaxcp.detect(COAL, jaxcp.Poisson(jaxcp.Hierarchical(mean=1))), "does not use"),
        (lambda: jaxcp.detect(COAL, jaxcp.Poisson(jaxcp.Hierarchical()), method="exact"), "closed"),
        (lambda: jaxcp.detect(COAL, jaxcp.Poisson(), changes=[0, 4], method="rjmcmc"), "between"),
        (lambda: jaxcp.detect(COAL, jaxcp.Poisson("reference"), method="gibbs"), "fractional"),
        (lambda: jaxcp.detect([1, 2], jaxcp.Poisson(), changes=4, method="rjmcmc"), "would fit"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jaxcp.InputError, match=message):
        call()


def test_colorado():
    post = published.colorado()
    assert post.method == "rjmcmc"
    assert post.diagnostics["mc_error"] < 0.01
    summed = [0, 0, 0, 0.00025, 0.00502, 0.04625, 0.29774, 0.65074]  # over every segmentation
    np.testing.assert_allclose(post.count_probs, summed, atol=0.01)
    assert post.best(3).tolist() == [20, 26, 34]
    # Given the count, a segmentation weighs |pooled scatter|^(-(1 - b) n / 2).
    y = np.column_stack(list(jaxcp.datasets.load("colorado_core").values()))
    sums = np.vstack([np.zeros(5), np.cumsum(y, 0)])
    edges = np.array([(0, *changes, 53) for changes in itertools.combinations(range(1, 53), 4)])
    scaled = np.diff(sums[edges], axis=1) / np.sqrt(np.diff(edges))[..., None]
    probs = special.softmax(-20 * np.linalg.slogdet(y.T @ y - scaled.mT @ scaled)[1])
    best = edges[probs.argmax(), 1:-1]
    np.testing.assert_array_equal(post.best(4), best)
    assert post.probability(best) / post.count_probs[4] == pytest.approx(probs.max(), rel=0.25)


def test_dow_jones_by_gibbs():
    post = published.dow_jones()
    assert post.change_probs.argmax() == 89
    exact = published.dow_jones("exact")
    assert_close(post, exact.change_probs, exact.count_probs)
    assert 1e4 * post.parameter("variance", 0).mean == pytest.approx(2.574, rel=0.03)


@pytest.mark.parametrize("mirrored", [False, True])
def test_gibbs_weighs_the_modes_of_a_shared_mean(mirrored):
    """The mean fits the first stretch or the last. If they mirror each other, each has half."""
    random = np.random.default_rng(0)
    levels, spreads = np.repeat([[0, 5, 10], [0.2, 3, 0.2]], [18, 4, 18], 1)[..., None]
    y = levels + spreads * random.normal(size=(40, 2))
    y = np.r_[y[:20], 10 - y[19::-1]] if mirrored else y
    axis = np.linspace(-2, 12, 701)
    means = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)

    def side(rows):  # InverseWishart(4, 0.1 I) integrated out, at each mean
        size, gaps = len(rows), means - rows.mean(0)
        scatter = 0.1 * np.eye(2) + size * np.cov(rows.T, bias=True)
        fit = np.log1p(size * np.sum(gaps @ np.linalg.inv(scatter) * gaps, 1))
        shape = (4 + size) / 2
        return special.multigammaln(shape, 2) - shape * (np.linalg.slogdet(scatter)[1] + fit)

    places, prior = np.arange(15, 26), -0.005 * np.sum((means - 5) ** 2, 1)
    logs = [special.logsumexp(side(y[:k]) + side(y[k:]) + prior) for k in places]
    stated = jaxcp.NormalInverseWishart([5.0, 5.0], 0.01, 4.0, 0.1 * np.eye(2))
    model, method = (
        jaxcp.Normal(vary="variance", prior=stated),
        jaxcp.Gibbs(2000 if mirrored else 200),
    )
    for seed in range(1 if mirrored else 6):
        post = jaxcp.detect(y, model, changes=1, method=method, seed=seed)
        np.testing.assert_allclose(post.change_probs[places], special.softmax(logs), atol=0.03)


def test_chains_that_run_together_draw_what_they_would_apart(monkeypatch):
    y, method = [1, 0, 2, 1, 6, 4, 7, 5, 2, 3], jaxcp.Gibbs()
    apart = jaxcp.detect(y, jaxcp.Poisson(), changes=1, method=method)
    monkeypatch.setattr(mcmc, "tuning", lambda: backend.ACCELERATOR)
    monkeypatch.setattr(mcmc, "in_threads", None)
    together = jaxcp.detect(y, jaxcp.Poisson(), changes=1, method=method)
    assert together.diagnostics["quantities"] == apart.diagnostics["quantities"]
    np.testing.assert_allclose(together.change_probs, apart.change_probs, atol=1e-12)
