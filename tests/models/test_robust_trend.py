"""The families of `RobustTrend` and of the default against dense linear algebra."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import jaxcp
from jaxcp._default import cells, evidence
from jaxcp._engine import mixture
from jaxcp._engine.problem import pose
from jaxcp._models.contract import Row, Series
from jaxcp._models.robust_trend.arma import ArmaLines, Baseline
from jaxcp._models.robust_trend.family import RobustTrendFamily
from jaxcp._models.robust_trend.model import RobustTrend
from jaxcp._numerics.launch import run
from tests.reference import enumeration as reference
from tests.reference import robust_trend
from tests.reference.robust_trend import arma_log_marginal, components

PRIOR = RobustTrendFamily(*robust_trend.PRIOR)
Y = np.array([0.3, -0.8, 0.5, 1.1, 4.2, 5.5, 6.1, 8.3])


def log_terms(prior, y, power=1.0):
    z, n, terms = (y - prior.centre) / prior.unit, len(y), []
    for weight, _, scale, design, line, noise in components(prior, n):
        # likelihood^power is a normal density with covariance noise / power, times a constant.
        covariance = design @ line @ design.T + noise / power
        volume = (1 - power) * np.linalg.slogdet(noise)[1] - n * np.log(power)
        volume -= np.linalg.slogdet(covariance)[1] + power * n * np.log(2 * np.pi * prior.unit**2)
        shape, rest = 1 + power * n / 2, scale + z @ np.linalg.solve(covariance, z) / 2
        terms.append(np.log(weight * scale) + volume / 2 + gammaln(shape) - shape * np.log(rest))
    return np.array(terms)


def segments(prior, y):
    return reference.independent(lambda a, b, power: logsumexp(log_terms(prior, y[a:b], power)))


def test_the_posterior_is_that_of_enumeration():
    expected = reference.enumerate_posterior(8, segments(PRIOR, Y), 0.2)
    reference.assert_matches(jaxcp.detect(Y, PRIOR, changes=jaxcp.Rate(0.2)), expected)


def test_the_model_is_that_family_on_the_screened_series():
    y = np.array([0.3, 40.0, -0.8, 0.5, 0.1, 5.5, 6.1, 5.3, 5.9])
    post = jaxcp.detect(y, RobustTrend())
    problem = post._solution.problem
    screened = problem.series.rows.derived.value[:9]
    assert np.flatnonzero(screened != y).tolist() == [1]
    expected = reference.enumerate_posterior(9, segments(problem.model, screened), 1 / 9)
    reference.assert_matches(post, expected)


def _whole(model, y, power):
    rows = [model.statistics(Row(value)) for value in y]
    return model.log_marginal(functools.reduce(model.merge, rows), power)


def test_a_power_of_the_likelihood():
    np.testing.assert_allclose(run(_whole, PRIOR, Y, 0.3), logsumexp(log_terms(PRIOR, Y, 0.3)))


def test_parameters_and_prediction():
    post = jaxcp.detect(Y, PRIOR, changes=0)
    z, weights = (Y - PRIOR.centre) / PRIOR.unit, softmax(log_terms(PRIOR, Y))
    below, line_means, rhos = {"mean": [], "variance": [], "next": []}, [], []
    for _, rho, scale, design, line, noise in components(PRIOR, 8, extra=1):
        joint = design @ line @ design.T + noise
        solve = functools.partial(np.linalg.solve, joint[:8, :8])
        shape, rest = 5, scale + z @ solve(z) / 2
        links = {"mean": (design[:8] @ line[0], line[0, 0]), "next": (joint[8, :8], joint[8, 8])}
        for name, (link, before) in links.items():
            width = np.sqrt((before - link @ solve(link)) * rest / shape)
            below[name].append(stats.t.cdf(1.5, 2 * shape, link @ solve(z), width))
        below["variance"].append(stats.invgamma.cdf(1 - rho**2, shape, scale=rest))
        line_means.append(design[:8] @ line @ design[:8].T @ solve(z))
        rhos.append(rho)
    # In y's units, 1.5 is 4, and so is a variance of 1.
    for name in ("mean", "variance"):
        assert post.parameter(name, 0).cdf(4) == pytest.approx(weights @ below[name], abs=1e-4)
    fitted = PRIOR.centre + PRIOR.unit * weights @ line_means
    slope = post.parameter("slope", 0).mean
    assert slope == pytest.approx(fitted[1] - fitted[0], abs=0.03)
    assert post.parameter("intercept", 0).mean == pytest.approx(fitted[0], abs=0.15)
    assert post.parameter("autocorrelation", 0).mean == pytest.approx(weights @ rhos, abs=0.03)
    assert post.predict().cdf(4) == pytest.approx(weights @ below["next"], abs=1e-4)


def test_the_fitted_signal_of_two_columns(random):
    time = np.arange(100)
    signal = np.c_[np.where(time < 50, 0.2 * time, 2), 1000 + 400 * (time >= 50)]
    y = signal + random.normal(size=(100, 2)) * [0.5, 50]
    y[20, 0] = 500
    post = jaxcp.detect(y)
    assert post.changes.tolist() == [50]
    assert np.all(np.abs(post.fitted().mean - signal) < [0.5, 50])
    assert post.parameter("mean", 1)[1].mean == pytest.approx(1400, abs=25)


def test_the_gradient_is_that_of_finite_differences():
    y = np.array([0.3, -0.8, 0.45, 0.5, 0.1, 5.5, 6.1, 5.3, 5.9, 5.05])
    direction = 1e-6 * np.cos(np.arange(10))
    ends = [jaxcp.detect(y + sign * direction, RobustTrend()).log_evidence for sign in (1, -1)]
    slope = run(_slope, y, direction)
    assert slope == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4)


def _slope(y, direction):
    return jax.grad(lambda y: jaxcp.log_evidence(y, RobustTrend()))(y) @ direction


def _marginals(family, y):
    time = jax.numpy.arange(len(y), dtype=y.dtype)
    problem = pose(
        family, Series(Row(y, time=time), jax.numpy.int32(8)), jaxcp.Rate(0.2), time * 0 + 1, None
    )
    return mixture.marginals(problem)


@pytest.mark.parametrize(
    ("rho", "theta", "baseline"),
    [
        (None, None, None),
        (0.7, None, None),
        (0.9, 0.5, Baseline(0.6, 0.1, 0.4)),
        (0.999, 0.9, Baseline(0.1, 0.0, 0.0)),
    ],
)
def test_arma_noise_is_that_of_enumeration(rho, theta, baseline):
    family = ArmaLines(rho, theta, 2.0, 0.7, 0.3, 0.4, 0.0, 1.0, baseline)
    dense = reference.independent(lambda a, b, power: arma_log_marginal(family, Y[a:b], a))
    expected, found = (
        reference.enumerate_posterior(8, dense, 0.2),
        run(_marginals, family, np.resize(Y, 128)),
    )
    np.testing.assert_allclose(found.change_probs[:8], expected.change_probs, atol=1e-9)
    assert found.log_total == pytest.approx(expected.log_evidence, abs=1e-8)


@pytest.mark.parametrize(("rho", "theta"), [(0.0, 0.0), (0.6, 0.0), (0.9, 0.5)])
@pytest.mark.parametrize("starts", [range(1, 8), [3, 4]])
def test_the_quick_evidence_is_exact_given_its_cells(rho, theta, starts):
    prior = rho, theta, 2.0, 0.7, 0.3, 0.4, 0.0, 1.0
    cut = cells.Cells(np.array([[0, *starts, 8]]), np.zeros((1, len(starts) + 1)))
    (found,) = evidence.weigh([evidence.Trial(prior, Y, cut)])
    family = ArmaLines(*prior)
    score = functools.cache(lambda a, b: arma_log_marginal(family, Y[a:b], a))
    ways = [way for k in range(8) for way in itertools.combinations(starts, k)]
    counts, rates = np.array([*map(len, ways)]), np.geomspace(1 / 16, 0.1, 4)[:, None]
    totals = [sum(itertools.starmap(score, itertools.pairwise([0, *way, 8]))) for way in ways]
    totals += counts * np.log(rates) + (7 - counts) * np.log1p(-rates)
    totals += np.log([[0.85], [0.1], [0.03], [0.02]])
    total = logsumexp(totals)
    expected = total, total - score(0, 8), np.sum(softmax(totals) * counts)
    assert found == pytest.approx(expected)
    if theta:
        rows = Row(Y, time=np.arange(8.0))
        assert evidence.weigh_family(family, rows, cut, "float64") == pytest.approx(expected)


def test_coarse_cells_lose_little(random):
    y = random.normal(size=1000) + np.repeat([0, 1, 6, 1], [300, 403, 4, 293])
    prior = 0.0, 0.0, 25.0, 1.0, 0.2, 0.1, 0.0, 1.0
    coarse, fine = (
        evidence.weigh([evidence.Trial(prior, y, *cells.cut(y[None], np.ones(1), most))])[0]
        for most in (cells.COARSE, cells.LONGEST)
    )
    assert coarse.log_total == pytest.approx(fine.log_total, abs=2)
    assert coarse.changes == pytest.approx(fine.changes, abs=0.5)
