"""Regressors that are hard on arithmetic, refusals, and the published rows of the linear models."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxcp
from jaxcp import Hierarchical, LevelAndShift, Normal, NormalInverseGamma, Regression, Trend
from jaxcp._numerics.launch import run
from jaxcp._numerics.quadrature import several_peaks
from tests.reference import enumeration as reference
from tests.reference.enumeration import assert_matches, enumerate_posterior

N = 120
RANDOM = np.random.default_rng(0)
NOISE, X = RANDOM.normal(size=N), RANDOM.normal(size=(N, 2))
LATE = np.arange(N) >= 60
Y = NOISE + X[:, 0] * np.where(LATE, 3, 1)
PRIOR = NormalInverseGamma(0.5, 0.3, 2, 1.5)


def probs(y, x):
    return jaxcp.detect(y, Regression(), x=x).change_probs


@pytest.mark.parametrize(
    ("y", "x"),
    [
        (Y, X + 1e9),
        (Y, X @ [[1e7, 1e7], [0, 1e4]]),
        (Y * 1e-9, X * 1e12),
        (Y + 1e9, X[:, ::-1] + 2000),
    ],
)
def test_units_offsets_and_mixtures_of_columns_change_nothing(y, x):
    assert probs(Y, X)[55:65].sum() > 0.95
    np.testing.assert_allclose(probs(y, x), probs(Y, X), atol=1e-5)


def test_a_collinear_column_adds_no_more_than_a_constant_one():
    copied, constant = np.c_[X[:, 0], 3 * X[:, 0] + 1], np.c_[X[:, 0], np.full(N, 0.1)]
    np.testing.assert_allclose(probs(Y, copied), probs(Y, constant), atol=1e-9)
    assert probs(Y, copied)[55:65].sum() > 0.95
    assert probs(Y, np.c_[X[:, 0], np.arange(N) >= 20])[55:65].sum() > 0.95


@pytest.mark.parametrize(
    "column", [3 * X[:, 0] + 1, np.full(N, 0.1), np.arange(N) >= 20], ids=["copy", "flat", "dummy"]
)
def test_the_reference_prior_names_the_column(column):
    with pytest.raises(jaxcp.InputError, match=r"column 1 of x|x\[:, 1\]"):
        jaxcp.detect(Y, Regression(prior="reference"), x=np.c_[X[:, 0], column], changes=1)


@pytest.mark.parametrize(
    ("y", "changes"),
    [
        (NOISE + np.repeat([0, 1e6, 1e6 + 4], 40), [40, 80]),
        (np.full(N, 7.0), []),
        (1.0 * LATE, [60]),
        (np.round(NOISE + 3 * LATE), [60]),
        (NOISE[:1], []),
    ],
    ids=["huge step", "constant", "no noise", "ties", "one row"],
)
def test_hard_series(y, changes):
    assert jaxcp.detect(y, Regression(), x=X[: len(y)]).changes.tolist() == changes


@pytest.mark.parametrize(
    ("y", "change"),
    [(NOISE + np.repeat([0, 1e6, 1e6 + 4], 40), 40), (1.0 * LATE, 60), (NOISE * 1e-3**LATE, 60)],
    ids=["huge step", "no noise", "tiny variance"],
)
def test_the_common_mean_is_found_wherever_it_is(y, change):
    assert jaxcp.detect(y, Normal("variance")).change_probs[change] > 0.5


def test_the_auto_prior_is_zellners_within_each_segment():
    post = jaxcp.detect(Y, Regression(), x=X, candidates=[30, 55, 60, 90])
    family = post._solution.problem.model
    weight, centre = family.coefficients.imaginary.weight, family.coefficients.imaginary.mean[-1]
    design = np.c_[np.ones(N), X]

    def segment(a, b, power):
        precision = weight * design[a:b].T @ design[a:b] / (b - a)
        prior = np.array([centre, 0, 0]), precision, 1.0, family.scale
        return reference.linear_marginal(Y[a:b], design[a:b], prior, power)

    marginal = reference.independent(segment)
    assert_matches(post, enumerate_posterior(N, marginal, 1 / N, candidates=[30, 55, 60, 90]))
    assert 0.6 < family.scale < 1.6


def test_many_regressors_and_no_intercept(random):
    x = random.normal(size=(N, 8)) + 5
    y = x.sum(1) + NOISE + 0.5 * LATE
    post = jaxcp.detect(y, Regression("coefficients", False, PRIOR), x=x, changes=1)
    marginal = reference.shared_variance(y, x, (np.full(8, 0.5), 0.3 * np.eye(8), 2, 1.5))
    assert_matches(post, enumerate_posterior(N, marginal, {1: 1}))


@pytest.mark.parametrize(
    "model",
    [
        Normal("mean", [PRIOR, PRIOR], before=1.0),
        Normal(prior=LevelAndShift(1, 1, 2, 1)),
        Trend(prior=PRIOR, after=[1, 2]),
        Regression(prior=NormalInverseGamma(np.ones((2, 2)), 1, 1, 1)),
        Normal(prior=Hierarchical("flat")),
    ],
    ids=["list", "level and shift", "trend", "two phases", "exchangeable"],
)
def test_moving_y_moves_only_the_levels(model):
    moved = model._moved(10.0)
    gaps = [np.ravel(a - b) for a, b in zip(*map(jax.tree.leaves, (model, moved)), strict=True)]
    levels = {"Normal": 3 if model.before else 0, "Trend": 2, "Regression": 2}[type(model).__name__]
    expected = 1 if isinstance(model.prior, LevelAndShift) else levels
    assert sorted(gap for gap in np.concatenate(gaps) if gap) == [10] * expected


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Normal("variance", direction="up"), "direction"),
        (lambda: Normal(direction="left"), "direction"),
        (lambda: Normal("both", variance=1), "variance= is known"),
        (lambda: Normal(variance=-1), "variance is"),
        (lambda: Normal("mean", proportional=2), "proportional"),
        (lambda: Normal("variance", before=0, after=1), "differ"),
        (lambda: Normal("mean", [PRIOR, NormalInverseGamma(0, 1, 3, 3)]), "same shape"),
        (lambda: Normal("both", LevelAndShift(0, 1, 0, 1)), "one variance"),
        (lambda: Regression(vary="mean"), "coefficients"),
        (lambda: jaxcp.detect(Y, Regression(before=[1, 2]), x=X), "3 coefficient"),
        (lambda: jaxcp.detect(Y, Normal(proportional=2), changes=2), "at most (one|1) change"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(jaxcp.InputError, match=message):
        make()


def _two_peaks(shapes, gap):
    def log_integrand(x):
        z = x[:, None] - jnp.stack([0 * gap, gap])[None]
        terms = shapes[None] * (jnp.log(shapes)[None] - z - jnp.exp(-z))
        return jax.nn.logsumexp(terms - jax.scipy.special.gammaln(shapes)[None], 1)

    axis = several_peaks.PeakRange(0 * gap - 1.3, gap + 2, 0 * gap + 1e3, shapes.min())
    points, log_weights = several_peaks.search(log_integrand, axis).nodes()
    return log_integrand(points) + log_weights


@pytest.mark.parametrize(
    ("shapes", "gap", "tolerance"),
    [([0.1, 0.1], 0, 1e-3), ([1, 3], 2, 1e-6), ([5e5, 5e5], 0, 1e-6), ([500, 500], 6, 1e-4)],
)
def test_quadrature_of_long_tails_and_narrow_peaks(shapes, gap, tolerance):
    terms = run(_two_peaks, np.array(shapes, float), np.float64(gap))
    assert logsumexp(terms) == pytest.approx(np.log(2), abs=tolerance)


# Where the thesis is not reproduced, the value of an independent brute-force program.
RECOMPUTED = {
    "0.2976 0.2763 0.3517": "0.2954 0.2794 0.3789",
    "0.2088": "0.2099",
    "0.5353": "0.5363",
    "0.1894": "0.5042",
    "2.3e-6": "0.0824",
    "0.3536 0.1157 0.1948 0.3359": "0.2804 0.2210 0.2160 0.2826",
    "0.0003 0.9169 0.0828": "0.0326 0.7547 0.2127",
    "0.0000 0.1574 0.8425": "0.0103 0.2492 0.7405",
    "0.0820 0.8288 0.0891": "0.5503 0.3531 0.0965",
    "0.2786 0.6340 0.0874": "0.7301 0.2162 0.0537",
    "0.0778": "0.0499",
    "0.3570": "0.2251",
    "0.1708": "0.0820",
    "0.1457": "0.0768",
    "0.0781": "0.8224",
    "0.0020": "0.1479",
    "0.345 after 1780": "0.3948 0.2067",
}


def test_published_rows():
    rows = list(runpy.run_path(Path(__file__).parents[2] / "examples/papers/linear.py")["rows"]())
    assert len(rows) == 32
    for _, quantity, printed, computed in rows:
        expected = RECOMPUTED.get(printed, printed)
        if "." not in expected:
            assert computed == expected
            continue
        for ours, theirs in zip(computed.split(), expected.split(), strict=True):
            last_digit = 1.01 * 10.0 ** -len(theirs.split(".")[1])
            assert float(ours) == pytest.approx(float(theirs), abs=last_digit), quantity
