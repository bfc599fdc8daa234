"""Several switchpoints, against dense least squares on a grid."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import jaxcp
from jaxcp import InputError, switchpoint
from jaxcp._numerics.joined_lines import JoinedLines

RANDOM = np.random.default_rng(4)
X = np.round(np.sort(RANDOM.uniform(0, 10, 40)), 1)  # with ties
Y = np.interp(X, [0, 3, 7, 10], [0, 3, 3.4, 2.2]) + 0.4 * RANDOM.normal(size=40)


def on_grid(count):
    """The knots, the log Bayes factor of each, and the posterior mean coefficients given each."""
    values, grid = np.unique(X), np.arange(X[0] + 0.025, X[-1], 0.05)
    knots = np.stack(np.meshgrid(*[grid] * count), -1).reshape(-1, count)
    edges = np.pad(
        np.searchsorted(values, knots), ((0, 0), (1, 1)), constant_values=(0, len(values))
    )
    knots = knots[np.diff(edges).min(1) >= 2]
    line = np.broadcast_to(np.vander(X, 2, True), (len(knots), 40, 2))
    design = np.concatenate([line, np.maximum(X[:, None] - knots[:, None], 0)], 2)
    fitted = np.linalg.solve(design.mT @ design, (design.mT @ Y)[..., None])
    residuals = np.sum((Y - (design @ fitted)[..., 0]) ** 2, 1)
    straight, (total,) = np.linalg.lstsq(line[0], Y)[:2]
    g = max(40, total * (38 - 2 * count) / residuals.min())
    logs = -count / 2 * np.log1p(g) - 19 * np.log((g * residuals / total + 1) / (1 + g))
    return knots, logs, (g * fitted[..., 0] + np.pad(straight, (0, count))) / (1 + g)


def test_the_count_and_each_knot_are_those_of_quadrature():
    fit = switchpoint(Y, X, changes={0: 1, 1: 5, 2: 1})
    factors = [logsumexp(logs) - np.log(len(logs)) for _, logs, _ in map(on_grid, (1, 2))]
    expected = softmax(np.r_[0, factors] + np.log([1, 5, 1]))
    assert 0.1 < expected[2] < 0.9 and fit.diagnostics["mc_error"] <= 0.01
    np.testing.assert_allclose(fit.count_probs, expected, atol=0.02)
    two, (knots, logs, means) = switchpoint(Y, X, changes=2), on_grid(2)
    weights, probes = softmax(logs), np.arange(1, 10)
    for location, places in zip(two.locations, knots.T, strict=True):
        below = weights @ (places[:, None] < probes)
        np.testing.assert_allclose(location.cdf(probes), below, atol=0.04)
    slopes = weights @ np.cumsum(means[:, 1:], 1)
    np.testing.assert_allclose((two.slopes.mean - slopes) / two.slopes.std, 0, atol=0.1)
    hinges = np.maximum(X[:, None] - knots[:, None], 0)
    signal = weights @ (
        means[:, :2] @ np.vander(X, 2, True).T + (hinges @ means[:, 2:, None])[..., 0]
    )
    np.testing.assert_allclose(two.fitted().mean, signal, atol=0.02)


@pytest.mark.parametrize("noise", [0, 1e-4, 0.1])
@pytest.mark.parametrize("knots", [[], [0.5], [0.2, 0.45, 0.8]])
def test_the_number_is_found_in_any_units_and_order(knots, noise, random):
    u = random.random(300)
    y = u + np.maximum(u[:, None] - knots, 0) @ [5, -9, 7][: len(knots)]
    fit = switchpoint(1e5 * (y + noise * random.normal(size=300)), 3e4 + 1e3 * u, changes=range(5))
    assert fit.count_probs.argmax() == len(fit.locations) == len(fit.slopes) - 1 == len(knots)
    found = [(location.median - 3e4) / 1e3 for location in fit.locations]
    np.testing.assert_allclose(found, knots, atol=0.3 * noise + 1e-5)
    assert len(json.loads(json.dumps(fit.to_dict(), allow_nan=False))["locations"]) == len(knots)


def test_views():
    fit = switchpoint(Y, X, changes=2)
    assert "If there are 2" in fit.summary() and "2 switchpoint(s)" in repr(fit)
    assert len(fit.to_frame()) == 5 and fit.method == "smc"
    plt.close(fit.plot()[0].figure)
    with pytest.raises(InputError, match="Use locations"):
        _ = fit.location
    one = switchpoint(Y, X, changes=1)
    assert one.count_probs.tolist() == [0, 1]
    assert one.locations[0].mean == switchpoint(Y, X).location.mean


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"changes": 13}, "up to 12"),
        ({"changes": jaxcp.Rate()}, "up to 12"),
        ({"changes": 2, "prior": "reference"}, "for one switchpoint"),
        ({"changes": 4}, "at most 3"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        switchpoint(Y[:8], np.arange(8), **settings)


def test_detect_points_to_switchpoint(random):
    x = random.random(100)
    y = 4 * np.abs(x - 0.4) + 0.2 * random.normal(size=100)
    with pytest.warns(jaxcp.ReliabilityWarning, match=r"near x = 0\.[34].*switchpoint"):
        jaxcp.detect(y, x=x)
    order = np.argsort(x)
    assert len(jaxcp.detect(y[order], x=x[order]).changes) == 1
    # Two lines, one after the other, that only happen to lie side by side.
    late = np.argsort(x > 0.4, kind="stable")
    assert len(jaxcp.detect(y[late], x=x[late]).changes) == 1


def test_the_table_of_cells_is_a_binary_search(random):
    u = np.sort(np.r_[0, 1, random.random(500) ** 9])
    knots = np.r_[random.uniform(-0.5, 1.5, 2000), u][None]
    np.testing.assert_array_equal(JoinedLines(u, u).edges(knots)[1], np.searchsorted(u, knots[0]))
