"""Threshold switching against dense linear algebra, and on Pole and Smith's designs."""

import itertools
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, special, stats

import jaxcp
from jaxcp import InputError, NormalInverseGamma, ReliabilityWarning, threshold
from jaxcp._threshold import likelihood

STATED = NormalInverseGamma(0.3, 0.2, 2.0, 1.5)


def conjugate(y, design, prior, covariance=None):
    """The log marginal likelihood, and the posterior's mean, inverse precision, df and s^2."""
    n, k = design.shape
    covariance = np.eye(n) if covariance is None else covariance
    inverse = np.linalg.inv(covariance)
    if prior == "reference":
        spread = np.linalg.inv(design.T @ inverse @ design)
        mean = spread @ design.T @ inverse @ y
        square = (y - design @ mean) @ inverse @ (y - design @ mean)
        volume = np.linalg.slogdet(spread)[1] - np.linalg.slogdet(covariance)[1]
        value = volume / 2 + special.gammaln((n - k) / 2) - (n - k) / 2 * np.log(np.pi * square)
        return value, mean, spread, n - k, square / (n - k)
    wide, gap = covariance + design @ design.T / 0.2, y - design.sum(1) * 0.3
    value = stats.multivariate_t.logpdf(gap, shape=wide * 1.5 / 2, df=4)
    spread = np.linalg.inv(design.T @ inverse @ design + 0.2 * np.eye(k))
    mean = spread @ (design.T @ inverse @ y + 0.2 * 0.3)
    return value, mean, spread, 4 + n, (3 + gap @ np.linalg.solve(wide, gap)) / (4 + n)


def split(y, designs, above, prior, shared):
    """The log marginal likelihood of one split, and each regime's posterior."""
    members = ~above, above
    needed = [d.shape[1] + (not shared) if prior == "reference" else 1 for d in designs]
    if any(rows.sum() < least for rows, least in zip(members, needed, strict=True)):
        return -np.inf, None
    if not shared:
        fits = [conjugate(y[r], d[r], prior) for r, d in zip(members, designs, strict=True)]
        return fits[0][0] + fits[1][0], [fit[1:] for fit in fits]
    whole = np.column_stack([d * r[:, None] for r, d in zip(members, designs, strict=True)])
    value, mean, spread, df, s2 = conjugate(y, whole, prior)
    k = designs[0].shape[1]
    return value, [(mean[s], spread[s, s], df, s2) for s in (slice(k), slice(k, None))]


def enumerate_splits(y, designs, sides, weights, prior, shared):
    values, fits = zip(*(split(y, designs, a, prior, shared) for a in sides), strict=True)
    weights = weights * np.isfinite(values)
    evidence = special.logsumexp(values, b=weights / weights.sum())
    return weights / weights.sum() * np.exp(np.array(values) - evidence), fits, evidence


def density(y, row, fit, noise=1):
    mean, spread, df, s2 = fit
    return stats.t.pdf(y, df, row @ mean, np.sqrt(s2 * (noise + row @ spread @ row)))


def with_ones(x):
    return np.column_stack([np.ones(len(x)), x])


@pytest.fixture
def data(random):
    x, z = random.normal(size=24), random.normal(size=(24, 2))
    return np.where(z[:, 0] + z[:, 1] / 2 > 0, 1.5 + x, -x / 2) + random.normal(size=24), x, z


@pytest.mark.parametrize("prior", ["reference", STATED], ids=["reference", "stated"])
@pytest.mark.parametrize("vary", ["both", "coefficients"])
def test_one_z_matches_enumeration(data, prior, vary):
    y, x, z = data
    z = np.round(z[:, 0] * 4) / 4
    edges = np.unique(z)
    assert len(edges) < len(z)
    sides = z > edges[:-1, None]
    probs, fits, evidence = enumerate_splits(
        y, [with_ones(x)] * 2, sides, np.diff(edges), prior, vary == "coefficients"
    )
    fit = threshold(y, x, z, prior=prior, vary=vary)
    np.testing.assert_allclose(np.diff(fit.location.cdf(edges)), probs, atol=1e-10)
    np.testing.assert_allclose(fit.regime_probs[:, 1], probs @ sides, atol=1e-10)
    np.testing.assert_allclose(fit.regime_probs_at(z), fit.regime_probs, atol=1e-10)
    assert fit.log_evidence == (None if prior == "reference" else pytest.approx(evidence))
    assert fit.location.mean == pytest.approx(probs @ (edges[:-1] + edges[1:]) / 2)
    new, row = 0.3 * edges[6] + 0.7 * edges[7], np.array([1, 0.4])
    shares, prediction = np.clip((new - edges[:-1]) / np.diff(edges), 0, 1), fit.predict(0.4, new)
    terms = [(p, f, s) for p, f, s in zip(probs, fits, shares, strict=True) if f]
    for j in range(2):
        slope = sum(p * density(0.2, np.array([0, 1]), f[j], 0) for p, f, _ in terms)
        assert fit.parameter("coefficients", j)["x"].pdf(0.2) == pytest.approx(slope)
        laws = [(p, f[j][2] / 2, f[j][2] * f[j][3] / 2) for p, f, _ in terms]
        variance = sum(p * stats.invgamma.cdf(1.1, a, scale=b) for p, a, b in laws)
        assert fit.parameter("variance", j).cdf(1.1) == pytest.approx(variance)
    each = [sum(p * density(1.0, row, f[j]) for p, f, _ in terms) for j in range(2)]
    assert [regime.pdf(1.0) for regime in prediction.regimes] == pytest.approx(each)
    above = probs @ shares
    assert prediction.mixture.pdf(1.0) == pytest.approx((1 - above) * each[0] + above * each[1])
    whole = sum(p * np.dot([1 - s, s], [density(1.0, row, g) for g in f]) for p, f, s in terms)
    assert prediction.marginal.pdf(1.0) == pytest.approx(whole)


def outside(pi, z):
    return jnp.abs(z[0] - pi[0]) - pi[1]


BANDS = {"g": outside, "grid": [(0, 0.5), (0.5, 1), (-1, 1), (0, 9)], "weights": [1, 2, 3, 4]}


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        (0, {"min_size": 3}),
        (slice(2), {"prior": STATED, "vary": "coefficients", "x_above": None}),
        (slice(2), {"prior": STATED, **BANDS}),
    ],
    ids=["one z", "two z", "any g"],
)
def test_the_pure_evidence_and_its_gradient(data, columns, settings, random):
    y, x, z = data
    z[5], z[6], z[7], z[8, 1], y[2], x[9] = z[4], -2 * z[4], 0, 0, np.nan, np.nan
    point = y, x, z[:, columns]
    with jax.enable_x64(True):
        pure = jax.value_and_grad(lambda p: jaxcp.threshold_log_evidence(*p, **settings))
        value, gradient = jax.tree.map(np.asarray, pure(point))
    assert value == pytest.approx(threshold(*point, **settings).log_evidence, abs=1e-8)
    step = [1e-6 * random.normal(size=part.shape) for part in point]
    step[2][4:9] = 0  # the evidence has a kink where rows are tied
    above, below = (
        threshold(*(p + sign * s for p, s in zip(point, step, strict=True)), **settings)
        for sign in (1, -1)
    )
    slope = sum(np.sum(g * s) for g, s in zip(gradient, step, strict=True))
    assert slope == pytest.approx((above.log_evidence - below.log_evidence) / 2, rel=1e-5)
    assert gradient[0][2] == gradient[0][9] == 0


def test_the_pure_evidence_maps_over_data_sets_in_float32(data):
    y, _, z = data
    z, b = z[:, 0], 0.3

    def pure(y, z):
        factor = jaxcp.Fractional(b)
        return jaxcp.threshold_log_evidence(y, None, z, prior="reference", bayes_factor=factor)

    def log_marginal(y, power):
        half, square = (power * len(y) - 1) / 2, power * len(y) * y.var()
        return special.gammaln(half) - half * np.log(np.pi * square) - np.log(power * len(y)) / 2

    ranked, gaps = y[np.argsort(z)], np.diff(np.sort(z))[3:-3]  # b x rows must exceed 1
    sides = [np.split(ranked, [k]) for k in range(4, 21)]
    ratios = [sum(log_marginal(side, 1) - log_marginal(side, b) for side in two) for two in sides]
    values, gradients = jax.vmap(jax.value_and_grad(pure))(np.stack([y, y]), np.stack([z, 0 * z]))
    assert values.dtype == np.float32
    assert values[0] == pytest.approx(special.logsumexp(ratios, b=gaps / gaps.sum()), abs=1e-3)
    assert np.isnan(values[1]) and np.isfinite(gradients[0]).all()
    with pytest.raises(InputError, match="No value of pi splits"):
        pure(y, 0 * z)
    with pytest.raises(InputError, match="improper"):
        jaxcp.threshold_log_evidence(y, None, z, prior="reference")


def test_results_pickle(data):
    y, x, z = data
    for settings in ({}, BANDS, BANDS | {"g": lambda pi, z: outside(pi, z)}):
        fit = threshold(y, x, z, **settings)
        answers = fit.summary(), fit.to_dict(), fit.predict(0.4, [1, 1])
        copy, prediction = pickle.loads(pickle.dumps((fit, answers[2])))
        assert (copy.summary(), copy.to_dict()) == answers[:2]
        assert prediction.summary() == answers[2].summary()
        np.testing.assert_array_equal(copy.regime_probs, fit.regime_probs)
        if settings.get("g", outside) is outside:
            assert copy.predict(0.4, [1, 1]).summary() == prediction.summary()
    with pytest.raises(InputError, match="top level"):
        copy.predict(0.4, [1, 1])


def test_many_regressors_without_an_intercept(data, random):
    y, x, z = data[0], random.normal(size=(24, 7)), data[2][:, 0]
    edges = np.sort(z)
    sides = z > edges[:-1, None]
    probs, _, evidence = enumerate_splits(y, [x, x[:, :1]], sides, np.diff(edges), STATED, True)
    settings = {"vary": "coefficients", "intercept": False, "prior": STATED}
    fit = threshold(y, x, z, x_above=x[:, 0], **settings)
    np.testing.assert_allclose(fit.to_frame()["probability"], probs, atol=1e-10)
    assert fit.log_evidence == pytest.approx(evidence)


def wedges(z):
    """The widths of the wedges, and the sides of the rows at the middle of each."""
    direction = np.arctan2(z[:, 1], z[:, 0])
    edges = np.sort(np.concatenate([direction + np.pi / 2, direction - np.pi / 2]) % (2 * np.pi))
    widths = np.diff(edges, append=edges[0] + 2 * np.pi)
    middles, widths = (edges + widths / 2)[widths > 1e-12], widths[widths > 1e-12]
    normals = np.column_stack([np.cos(middles), np.sin(middles)])
    return middles, widths, normals @ z.T > 0


@pytest.mark.parametrize("vary", ["both", "coefficients"])
def test_two_z_match_enumeration_with_concurrent_rows(data, vary):
    y, x, z = data
    z[:8] = [[0.1, 0.3], [0.3, 0.9], [-0.7, -2.1], [0, 0], [1, 0], [-2, 0], [0, 1], [0, -1]]
    middles, widths, sides = wedges(z)
    designs = [np.ones((len(y), 1)), with_ones(x)]
    probs, fits, evidence = enumerate_splits(y, designs, sides, widths, STATED, vary != "both")
    fit = threshold(y, None, z, x_above=x, prior=STATED, vary=vary)
    assert not fit.diagnostics["folded"] and len(fit.to_frame()) == len(widths)
    assert fit.log_evidence == pytest.approx(evidence)
    np.testing.assert_allclose(fit.regime_probs[:, 1], probs @ sides, atol=1e-10)
    np.testing.assert_allclose(fit.regime_probs_at(z), fit.regime_probs, atol=1e-10)
    wrapped = sum(fit.location.pdf(middles + turn * 2 * np.pi) for turn in range(-2, 2))
    np.testing.assert_allclose(wrapped, probs / widths, atol=1e-9)
    level = sum(p * f[0][0][0] for p, f in zip(probs, fits, strict=True) if f)
    assert fit.parameter("mean").mean == pytest.approx(level)
    for new in ([0.31, -0.5], [-0.31, 0.5], [1.0, -0.01], [0, 0]):
        found = fit.predict(None, new, x_above=0.5).regime_probs
        np.testing.assert_allclose(found, fit.regime_probs_at(new), atol=1e-12)


@pytest.mark.parametrize("angle", [0.0, np.pi / 2, 2.0, -0.5])
def test_duals_are_folded_wherever_the_mode_lies(random, angle):
    x, z = random.normal(size=80), random.normal(size=(80, 2))
    y = 5 * (z @ [np.cos(angle), np.sin(angle)] > 0) + random.normal(size=80)
    fit, whole = threshold(y, x, z), threshold(y, x, z, fold=False)
    assert fit.location.median == pytest.approx(angle, abs=0.15) and fit.location.std < 0.15
    assert fit.parameter("coefficients", 1)[0].mean == pytest.approx(5, abs=0.6)
    assert fit.log_evidence == pytest.approx(whole.log_evidence)
    np.testing.assert_allclose(whole.regime_probs, 0.5, atol=1e-9)
    peak = fit.location.mode
    assert whole.location.pdf([peak, peak + np.pi]) == pytest.approx(fit.location.pdf(peak) / 2)


def band(pi, z):
    return jnp.abs(z[0] - pi[0]) - pi[1] + z[1] / 4


def test_any_g_matches_enumeration(data, random):
    y, x, z = data
    grid = np.array(list(itertools.product(np.linspace(-2, 2, 20), np.linspace(0.2, 2, 15))))
    weights = random.random(len(grid))
    sides = np.abs(z[:, 0] - grid[:, :1]) - grid[:, 1:] + z[:, 1] / 4 > 0
    probs, _, evidence = enumerate_splits(y, [with_ones(x)] * 2, sides, weights, STATED, False)
    fit = threshold(y, x, z, g=band, grid=grid, weights=weights, prior=STATED)
    assert fit.method == "grid" and fit.log_evidence == pytest.approx(evidence)
    np.testing.assert_allclose(fit.to_frame()["probability"], probs, atol=1e-10)
    np.testing.assert_allclose(fit.parameter("pi").mean, probs @ grid)
    np.testing.assert_allclose(fit.regime_probs[:, 1], probs @ sides)
    np.testing.assert_allclose(fit.regime_probs_at(z), fit.regime_probs)
    np.testing.assert_allclose(fit.predict(0, z[3]).regime_probs, fit.regime_probs[3])


@pytest.mark.parametrize("size", [256, 300])
@pytest.mark.parametrize("columns", [1, 2])
def test_blocks_of_rows_do_not_change_the_answer(random, monkeypatch, size, columns):
    monkeypatch.setattr(likelihood, "_BLOCK", 128)
    y, x, z = (
        random.normal(size=size),
        random.normal(size=size),
        random.normal(size=(size, columns)),
    )
    edges = np.sort(z[:, 0])
    widths, sides = wedges(z)[1:] if columns == 2 else (np.diff(edges), edges[:-1, None] < z.T)
    whole = [np.column_stack([with_ones(x) * r[:, None] for r in (~a, a)]) for a in sides]
    scores = np.full(len(sides), -np.inf)
    for i in np.flatnonzero((sides.sum(1) >= 2) & (sides.sum(1) <= size - 2)):
        volume = np.linalg.slogdet(whole[i].T @ whole[i])[1]
        scores[i] = -volume / 2 - (size - 4) / 2 * np.log(np.linalg.lstsq(whole[i], y)[1][0])
    probs = special.softmax(scores + np.log(widths))
    fit = threshold(y, x, z, prior="reference", vary="coefficients", fold=False)
    np.testing.assert_allclose(np.sort(fit.to_frame()["probability"]), np.sort(probs), atol=1e-10)
    np.testing.assert_allclose(fit.regime_probs[:, 1], probs @ sides, atol=1e-9)


def test_the_two_rules_can_choose_different_regimes(random):
    z, x = np.append(np.linspace(-2, -1, 30), np.linspace(1, 2, 30)), random.normal(size=60)
    fit = threshold(np.where(z > 0, 9 + 2 * random.normal(size=60), x + np.sin(z * 99) / 9), x, z)
    prediction = fit.predict(0.0, -0.5)
    below, above = prediction.regimes
    assert prediction.regime_probs == pytest.approx([0.75, 0.25], abs=0.02)
    y = np.union1d(np.linspace(-25, 40, 4001), np.linspace(-1, 1, 2001))
    gain = prediction.mixture.pdf(y) * (np.log(above.pdf(y)) - np.log(below.pdf(y)))
    assert prediction.utility == pytest.approx(integrate.trapezoid(gain, y), rel=1e-3)
    assert (prediction.choose(), prediction.choose("utility")) == (0, 1)


def arma_covariance(above, ar, ma, past=400):
    """Of errors that ran in the first row's regime for a long time before it."""
    regimes = np.append(np.full(past, above[0]), above).astype(int)
    lags = [np.eye(len(regimes)), np.eye(len(regimes))]
    for matrix, coefficients in zip(lags, (-np.array(ar), np.array(ma)), strict=True):
        for lag in range(1, coefficients.shape[1] + 1):
            matrix += np.diag(coefficients[regimes[lag:], lag - 1], -lag)
    picked = linalg.solve_triangular(lags[0].T, np.eye(len(regimes))[:, past:]).T @ lags[1]
    return picked @ picked.T


@pytest.mark.filterwarnings("ignore:One point of the grid:jaxcp.ReliabilityWarning")
@pytest.mark.parametrize(
    ("arma", "switch", "prior"),
    [
        ((1, 0), "both", "reference"),
        ((1, 0), "level", STATED),
        ((1, 0), "dynamics", "reference"),
        ((1, 1), "both", STATED),
        ((2, 0), "level", STATED),
        ((0, 2), "level", "reference"),
    ],
)
def test_arma_regimes_match_dense_covariances(data, arma, switch, prior):
    y, z = data[0][:12], data[2][:12, 0].round()
    edges, (p, q) = np.unique(z), arma
    values, means, forecasts, firsts = [], [], [], []
    for low, width in zip(edges, np.diff(edges), strict=False):
        for node in itertools.product([-0.5, 0.5], repeat=(p + q) * (1 + (switch != "level"))):
            own = np.array([node[: p + q], node[-p - q :]])
            if 2 in arma:
                own[:, 0] *= 1 + (own[:, 1] if q else -own[:, 1])
            above = np.append(z > low, True)
            design = np.ones((13, 1)) if switch == "dynamics" else np.eye(2)[above.astype(int)]
            full = arma_covariance(above, own[:, :p], own[:, p:], past=150)
            value, mean, spread, df, s2 = conjugate(y, design[:12], prior, full[:12, :12])
            gain = np.linalg.solve(full[:12, :12], full[12, :12])
            row, noise = design[12] - gain @ design[:12], full[12, 12] - gain @ full[12, :12]
            forecasts.append(density(0.7 - gain @ y, row, (mean, spread, df, s2), noise))
            values.append(value + np.log(width))
            means.append(mean[-1])
            firsts.append(own[1, -1] > 0)
    probs = special.softmax(values)
    fit = threshold(y, None, z, arma=arma, switch=switch, prior=prior, points=2)
    cells = probs.reshape(len(edges) - 1, -1)
    np.testing.assert_allclose(fit.to_frame()["probability"], cells.sum(1), atol=1e-8)
    assert fit.parameter("mean", 1).mean == pytest.approx(probs @ means)
    assert fit.parameter("ma" if q else "ar", 1)[-1].cdf(0) == pytest.approx(1 - probs @ firsts)
    assert fit.predict(None, 9.0).mixture.pdf(0.7) == pytest.approx(probs @ forecasts)
    if prior is STATED:
        total = special.logsumexp(values) - np.log(np.ptp(z) * cells.shape[1])
        assert fit.log_evidence == pytest.approx(total)


def autoregression(random, above, levels, ar):
    phi = np.take(ar, above.astype(int))
    errors = random.normal(size=len(above))
    errors[0] /= np.sqrt(1 - phi[0] ** 2)
    for t in range(1, len(errors)):
        errors[t] += phi[t] * errors[t - 1]
    return np.take(levels, above.astype(int)) + errors


def test_a_coarse_arma_grid_closes_in_on_the_posterior_or_warns(random):
    z = random.integers(4, size=120)
    y = autoregression(random, z > 1, (0, 3), (0.7, 0.7))
    settings = {"arma": (1, 0), "switch": "level"}
    coarse, fine = (threshold(y, None, z, **settings, points=m) for m in (12, 400))
    assert coarse.log_evidence == pytest.approx(fine.log_evidence, abs=0.02)
    assert coarse.parameter("ar").mean == pytest.approx(fine.parameter("ar").mean, abs=0.005)
    with pytest.warns(ReliabilityWarning, match="too coarse"):
        threshold(y, None, z, **settings, points=2)


def covered(marginal, truth):
    return 0.05 <= marginal.cdf(truth) <= 0.95


def covers_angle(fit, angle):
    return covered(
        fit.location, angle + 2 * np.pi * round((fit.location.median - angle) / 2 / np.pi)
    )


@pytest.mark.parametrize("prior", ["reference", "auto"])
def test_intervals_cover_for_a_line_against_a_constant(random, prior):
    hits = []
    for _ in range(150):
        angle, x, z = random.uniform(0, 6.28), random.uniform(0, 8, 20), random.normal(size=(20, 2))
        above = z @ [np.cos(angle), np.sin(angle)] > 0
        y = above * (2 + x / 2) + random.normal(size=20)
        fit = threshold(y, None, z, x_above=x, vary="coefficients", prior=prior)
        parts = fit.parameter("mean"), *fit.parameter("coefficients", 1), fit.parameter("variance")
        hits.append([covers_angle(fit, angle), *map(covered, parts, (0, 2, 0.5, 1))])
    np.testing.assert_allclose(np.mean(hits, 0), 0.9, atol=0.075)


def test_intervals_cover_for_two_autoregressions(random):
    hits = []
    for _ in range(100):
        angle, z = random.uniform(0.4, 1.2), random.normal(size=(40, 2))
        y = autoregression(random, z @ [np.cos(angle), np.sin(angle)] > 0, (0, 2), (-0.6, -0.6))
        fit = threshold(y, None, z, arma=(1, 0), switch="level", prior="reference", points=24)
        parts = [fit.parameter("mean", j) for j in range(2)]
        parts += [fit.parameter("ar")[0], fit.parameter("variance")]
        hits.append([covers_angle(fit, angle), *map(covered, parts, (0, 2, -0.6, 1))])
    np.testing.assert_allclose(np.mean(hits, 0), 0.9, atol=0.09)


@pytest.mark.parametrize("settings", [{}, {"prior": "reference"}, {"arma": (1, 0)}], ids=str)
def test_units_offsets_and_missing_rows(data, settings):
    y, x, z = data[0], data[1], data[2][:, 0]
    fit = threshold(y, x, z, **settings)
    scale = 1e-9
    moved = threshold((y + 1e9) * scale, x + 1e9, z + 1e9, **settings)
    np.testing.assert_allclose(moved.regime_probs, fit.regime_probs, atol=1e-4)
    medians = (
        fit.predict(0.5, 1).marginal.median,
        moved.predict(1e9 + 0.5, 1e9 + 1).marginal.median / scale - 1e9,
    )
    assert medians[0] == pytest.approx(medians[1], abs=1e-4)
    gaps = [0, 5, 24]
    extra = ([np.nan, 1, 1], [1, np.nan, 1], [0.1, 0.2, np.nan])
    holed = threshold(*map(np.insert, (y, x, z), [gaps] * 3, extra), **settings)
    np.testing.assert_allclose(np.delete(holed.regime_probs, [0, 6, 26], 0), fit.regime_probs)
    np.testing.assert_allclose(holed.regime_probs[[0, 6]], fit.regime_probs_at([0.1, 0.2]))
    np.testing.assert_allclose(holed.regime_probs[26], fit.regime_probs.mean(0))


def test_the_auto_prior_on_hard_series(random):
    z, noise = random.permutation(100) * 1.0, random.normal(size=100)
    for y in (z >= 30, 1e6 * (z >= 30) + noise, noise * np.where(z >= 30, 1e3, 1e-3)):
        assert threshold(y, None, z).location.median == pytest.approx(29.5, abs=0.1)
    assert 0.5e-6 < threshold(y, None, z).parameter("variance").median < 2e-6
    assert threshold(1e6 * (z >= 30) + noise, None, z).parameter("variance").median < 2
    for y, at in ((np.full(100, 7.0), z), ([1, 2], [0, 1])):
        assert np.isfinite(threshold(y, None, at).log_evidence)


def test_collinear_columns(data):
    y, x, z = data[0], data[1], data[2][:, 0]
    twice = pd.DataFrame({"a": x, "b": 2 * x + 1})
    found = threshold(y, twice, z)
    np.testing.assert_allclose(found.regime_probs, threshold(y, x, z).regime_probs, atol=1e-6)
    assert np.isfinite(found.parameter("coefficients")["b"].interval()).all()
    assert np.isfinite(threshold(y, twice, z, arma=(1, 0), switch="level").log_evidence)
    with pytest.raises(InputError, match=r"Column 1 of x_above \('b'\)"):
        threshold(y, x, z, x_above=twice, prior="reference")
    with pytest.warns(ReliabilityWarning, match="column 1 of x is constant"):
        lost = threshold(y, np.column_stack([x, np.maximum(z, -0.3)]), z, prior="reference")
    assert lost.diagnostics["lost"] > 0
    with pytest.raises(InputError, match=r"No split .* column 1 of x"):
        threshold(y, np.column_stack([x, z > 0]), z, prior="reference")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": []}, "y is empty"),
        ({"y": [np.nan] * 6}, "All 6 rows"),
        ({"y": [1, 2, 3, np.inf, 5, 6]}, r"y\[3\] is inf"),
        ({"y": [0, 0, 0, 1, 1, 1], "prior": "reference"}, "fit y exactly"),
        ({"x": [1, 2]}, "x has shape"),
        ({"z": None}, "z is None"),
        ({"z": [1] * 6}, "z that varies"),
        ({"z": np.ones((6, 3))}, "Give g="),
        ({"min_size": 4}, "leaves 4 of the 6"),
        ({"min_size": 0.5}, "min_size"),
        ({"intercept": False}, "no regressors"),
        ({"vary": "mean"}, "vary="),
        ({"prior": NormalInverseGamma([0, 0], 1, 1, 1)}, "does not fit its 1"),
        ({"prior": [STATED, NormalInverseGamma(0, 1, 1, 1)], "vary": "coefficients"}, "differ"),
        ({"grid": [1, 2]}, "go together"),
        ({"g": lambda pi, z: np.sin(z), "grid": [1]}, "with jax.numpy"),
        ({"g": lambda pi, z: jnp.log(z - pi), "grid": [-1, 2]}, r"NaN at grid\[1\]"),
        ({"g": band, "grid": [1], "weights": [-1]}, "weights"),
        ({"arma": (3, 0)}, "arma="),
        ({"arma": (2, 1)}, "6 dimensions"),
        ({"arma": (1, 1), "points": 100}, "limits"),
        ({"arma": (1, 0), "vary": "both"}, "one variance"),
        ({"switch": "level"}, "Give arma="),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        threshold(**{"y": [0.1, 0.3, 0, 2, 2.4, 1.9], "x": None, "z": range(6)} | change)


def test_the_result_shows_itself_and_refuses_bad_questions(data):
    from matplotlib.figure import Figure

    y, x, z = data
    for fit in (threshold(y, x, z[:, 0]), threshold(y, x, z)):
        assert isinstance(fit, jaxcp.ThresholdPosterior) and fit.location.name in repr(fit)
        assert "coefficients[intercept]" in fit.summary()
        assert len(json.loads(json.dumps(fit.to_dict(), allow_nan=False))["regime_probs"]) == 24
        assert all(ax.has_data() for ax in fit.plot(Figure().subplots(2)))
    prediction = fit.predict(0.1, [1, 1])
    assert "mixture" in prediction.summary() and prediction.plot(Figure().subplots()).has_data()
    for question, message in (
        (lambda: fit.parameter("ar"), "no parameter 'ar'"),
        (lambda: fit.parameter("variance", 2), "regime=2"),
        (lambda: fit.predict(None, [1, 1]), "x has a missing"),
        (lambda: fit.predict([1, 2], [1, 1]), "one row at a time"),
        (lambda: fit.regime_probs_at([1, 2, 3]), "2 column"),
        (lambda: prediction.choose("best"), "rule="),
    ):
        with pytest.raises(InputError, match=message):
            question()
