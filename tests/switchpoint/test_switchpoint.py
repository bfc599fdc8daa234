import json
import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcp
from examples.papers import lines
from jaxcp import InputError, switchpoint

WIND, OUTPUT = jaxcp.datasets.load("windmill").values()


def bent(random, size=60, bend=2.0, noise=0.1, at=0.4):
    x = random.random(size)
    return 1 - x + bend * np.maximum(x - at, 0) + noise * random.normal(size=size), x


def dense(y, x, cuts=()):
    """A refit at each Gauss-Legendre node: g, weight, RSS, X'X and the coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    edges = np.union1d(np.unique(x)[1:-1], cuts)
    g = np.concatenate([(a + b + (b - a) * nodes) / 2 for a, b in pairwise(edges)])
    weights = np.outer(np.diff(edges), weights).ravel()
    design = np.stack(np.broadcast_arrays(1.0, x, np.maximum(x - g[:, None], 0)), -1)
    fit = np.linalg.pinv(design) @ y
    residual = np.sum((y - np.einsum("gij,gj->gi", design, fit)) ** 2, 1)
    return g, weights / weights.sum(), residual, design.mT @ design, fit


def straight(y, x):
    return np.sum((y - np.polyval(np.polyfit(x, y, 1), x)) ** 2)


def tied():
    random = np.random.default_rng(1)
    x = random.integers(0, 9, 30).astype(float)
    return 0.4 * np.abs(x - 3.5) + random.normal(size=30), x


@pytest.mark.parametrize("data", [(OUTPUT, WIND), tied()])
def test_reference_prior_against_dense_refits(data):
    y, x = data
    size, fit = len(y), switchpoint(y, x, prior="reference")
    g, weights, residual, products, coefficients = dense(y, x, [4.1, 4.6])

    def marginal(b, columns, determinant, residual):
        half = (size * b - columns) / 2
        volume = b ** (-columns / 2) / np.sqrt(determinant)
        return volume * math.gamma(half) * (np.pi * b * residual) ** -half

    two = [weights * marginal(b, 3, np.linalg.det(products), residual) for b in (1, 4 / size)]
    one = [marginal(b, 2, 1, straight(y, x)) for b in (1, 4 / size)]
    odds = two[0].sum() / two[1].sum() * one[1] / one[0]
    assert 1 - fit.prob_change == pytest.approx(1 / (1 + odds), rel=1e-6)
    post = two[0] / two[0].sum()
    assert fit.location.mean == pytest.approx(post @ g, abs=1e-5)
    inside = np.diff(fit.location.cdf([4.1, 4.6]))[0]
    assert inside == pytest.approx(post[(g > 4.1) & (g < 4.6)].sum(), abs=1e-5)
    parts = *fit.slopes, fit.slope_change
    for part, pick in zip(parts, np.array([[0, 1, 0], [0, 1, 1], [0, 0, 1]]), strict=True):
        scale = np.sqrt(np.linalg.inv(products) @ pick @ pick * residual / (size - 3))
        law = stats.t(size - 3, coefficients @ pick, scale)
        for end, share in zip(part.interval(0.9), (0.05, 0.95), strict=True):
            assert post @ law.cdf(end) == pytest.approx(share, abs=1e-4)


def test_auto_prior_against_dense_refits():
    y, x = tied()
    size, fit, total = len(y), switchpoint(y, x), straight(y, x)
    g, weights, residual, *_ = dense(y, x)
    ratio = max(size, total * (size - 4) / residual.min())
    line = np.column_stack([np.ones(size), x])
    basis = np.linalg.svd(line)[0][:, 2:]
    hinges, rest = np.maximum(x - g[:, None], 0) @ basis, y @ basis
    hinges /= np.linalg.norm(hinges, axis=1, keepdims=True)
    covariance = np.eye(size - 2)[None] + ratio * hinges[:, :, None] * hinges[:, None]
    squares = np.linalg.inv(covariance) @ rest @ rest
    factors = weights * (squares / total) ** (1 - size / 2) / np.sqrt(np.linalg.det(covariance))
    assert fit.prob_change == pytest.approx(factors.sum() / (1 + factors.sum()), abs=1e-4)
    assert fit.location.mean == pytest.approx(factors @ g / factors.sum(), abs=1e-4)


def test_published_rows():
    found = {(example[-3:], quantity): rest for example, quantity, *rest in lines.rows()}
    for (number, _), (printed, computed) in found.items():
        if number != "8.4":
            figures = [np.array(text.split(), float) for text in (printed, computed)]
            np.testing.assert_allclose(*figures, atol=0.0101)
    assert found["8.4", "mean of the switchpoint"] == ["4.4264", "4.4264"]
    assert float(found["8.4", "P(4.1 to 4.6)"][1]) == pytest.approx(0.5586, abs=1e-3)
    # The printed odds against a switchpoint are ours times the number of gaps.
    assert 22 * float(found["8.4", "no switchpoint"][1]) == pytest.approx(8.945e-5, rel=1e-3)
    plain = switchpoint(OUTPUT, WIND)
    assert plain.prob_change > 0.999 and plain.location.mean == pytest.approx(4.43, abs=0.1)


@pytest.mark.parametrize("prior", ["auto", "reference"])
@pytest.mark.parametrize(
    ("times", "plus", "stretch", "shift"),
    [(1e-9, 0, 1, 1e9), (1e12, 0, 1e-9, 0), (1, 1e9, -1e3, 1.7e9), (1e90, 0, 1e90, 0)],
)
def test_units_and_offsets(random, prior, times, plus, stretch, shift):
    y, x = bent(random, bend=0.3)
    base = switchpoint(y, x, prior=prior)
    moved = switchpoint(times * y + plus, stretch * x + shift, prior=prior)
    assert moved.prob_change == pytest.approx(base.prob_change, abs=1e-4)
    assert (moved.location.mean - shift) / stretch == pytest.approx(base.location.mean, abs=1e-4)
    slopes = moved.slopes.median[:: int(np.sign(stretch))] * stretch / times
    np.testing.assert_allclose(slopes, base.slopes.median, atol=1e-4)


def test_missing_rows_and_an_unsorted_index(random):
    y, x = bent(random)
    base = switchpoint(y[2:], x[2:])
    y[0], x[1] = np.nan, np.nan
    fit = switchpoint(pd.Series(y, pd.date_range("2020", periods=60)[::-1]), x[:, None])
    assert fit.location.mean == base.location.mean and "2 missing" in fit.summary()
    band = fit.fitted()
    assert np.isnan(band.mean[:2]).all() and "label" in band.to_frame()
    np.testing.assert_array_equal(band.high[2:], base.fitted().high)


@pytest.mark.parametrize("noise", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("prior", ["auto", "reference"])
def test_a_posterior_far_narrower_than_the_gaps(random, noise, prior):
    x = np.arange(200.0)
    y = np.abs(x - 80.3) + noise * random.normal(size=200)
    design = np.column_stack([np.ones(200), x, np.maximum(x - 80.3, 0), -2.0 * (x > 80.3)])
    fit, residual, *_ = np.linalg.lstsq(design, y - np.abs(x - 80.3))
    width = np.sqrt(np.linalg.inv(design.T @ design)[3, 3] * residual[0] / 194)
    place = switchpoint(y, x, prior=prior).location
    assert place.std == pytest.approx(width, rel=0.01)
    assert place.mean == pytest.approx(80.3 + fit[3], abs=0.02 * width)


@pytest.mark.parametrize("prior", ["auto", "reference"])
def test_blocks_of_cells_change_nothing(random, monkeypatch, prior):
    y, x = bent(random, 300, bend=0.2)
    x = np.round(x, 1)
    whole = switchpoint(y, x, prior=prior)
    monkeypatch.setattr("jaxcp._switchpoint.solve._CELLS", 1024)
    parts = switchpoint(y, x, prior=prior)
    assert parts.prob_change == pytest.approx(whole.prob_change, rel=1e-7)
    assert parts.location.interval() == pytest.approx(whole.location.interval(), rel=1e-7)


def test_a_million_rows(random):
    fit = switchpoint(*bent(random, 10**6, noise=1e-4))
    assert abs(fit.location.mean - 0.4) < 4 * fit.location.std < 2e-6
    np.testing.assert_allclose(fit.slopes.mean, [-1, 1], atol=1e-5)


@pytest.mark.parametrize("shift", [0, 1e9])
@pytest.mark.parametrize("at", [2.0, 17.25, 47.0])
def test_no_noise(at, shift):
    x = np.arange(50.0)
    fit = switchpoint(np.abs(x - at), x + shift)
    assert fit.prob_change == 1 and fit.location.median - shift == pytest.approx(at, abs=1e-5)
    np.testing.assert_allclose(fit.fitted().mean, np.abs(x - at), atol=1e-5)
    json.dumps(fit.to_dict(), allow_nan=False)
    with pytest.raises(InputError, match=r"exactly.*auto"):
        switchpoint(np.abs(x - at), x + shift, prior="reference")


@pytest.mark.parametrize(("level", "slope"), [(0, 0), (7, 0), (0.1, 0.3), (1e9, 1 / 3)])
def test_an_exact_straight_line_has_no_switchpoint(level, slope):
    x = np.linspace(0, 7, 50)
    fit = switchpoint(level + slope * x, x)
    assert fit.prob_change < 0.15 and "nan" not in fit.summary()
    np.testing.assert_allclose(fit.slopes.median, slope, atol=1e-6)
    np.testing.assert_allclose(fit.fitted().low, level + slope * x, atol=1e-5)


def test_coverage_and_false_alarms(random):
    covered, alarms = [], []
    for _ in range(100):
        at = random.uniform(0.2, 0.8)
        y, x = bent(random, at=at)
        fit = switchpoint(y, x)
        band, signal = fit.fitted(), 1 - x + 2 * np.maximum(x - at, 0)
        shares = np.array([fit.location.cdf(at), fit.slopes[0].cdf(-1), fit.slopes[1].cdf(1)])
        inside = (band.low < signal) & (signal < band.high)
        covered.append([*(np.abs(shares - 0.5) < 0.45), inside.mean()])
        alarms.append(switchpoint(*bent(random, bend=0)).prob_change > 0.5)
    np.testing.assert_allclose(np.mean(covered, 0), 0.9, atol=0.08)
    assert np.mean(alarms) <= 0.08


def test_views(random):
    import matplotlib.pyplot as plt

    y, x = bent(random, 3000)
    fit = switchpoint(y, x)
    assert np.abs(fit.fitted().mean - (1 - x + 2 * np.maximum(x - 0.4, 0))).max() < 0.03
    assert fit.to_dict()["slope_after"]["mean"] == fit.slopes["after"].mean
    assert len(fit.to_frame()) == 4 and "Switchpoint" in repr(fit)
    panels = fit.plot()
    assert len(panels) == 2
    plt.close(panels[0].figure)
    assert 0 < switchpoint([0, 1, 1.2, 0.1], [1, 2, 3, 4]).prob_change < 0.95


@pytest.mark.parametrize(
    ("y", "x", "settings", "message"),
    [
        ([], [], {}, "empty"),
        ([1, 2, 3], [1, 2, 3], {}, "at least 4"),
        ([1, 2, 3, 5, 1], [1, 1, 2, 2, 3], {}, "3 distinct"),
        ([1, 2, 3, 5], [1, 2, 3, 4], {"prior": "reference"}, "at least 5"),
        ([1, 2, 3, 5], [1, 2, np.inf, 4], {}, r"x\[2\]"),
        ([1, 2, 3, 5], [1, 2, 3], {}, "4 rows"),
        ([1, 2, 3, 5], np.eye(4), {}, "4 columns"),
        (np.eye(4), [1, 2, 3, 4], {}, "call it for each"),
        ([1, 2, 3, 5], None, {}, "needs x"),
        ([1, 2, 3, 5], [1, 2, 3, 4], {"prior": "flat"}, "not known"),
    ],
)
def test_refusals(y, x, settings, message):
    with pytest.raises(InputError, match=message):
        switchpoint(y, x, **settings)
