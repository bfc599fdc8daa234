"""The pure evidence, against `switchpoint`'s adaptive quadrature and finite differences."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcp
from jaxcp import InputError, switchpoint, switchpoint_log_evidence

N = 40


def data(seed, noise=0.1, bend=2.0, ties=False, missing=0):
    random = np.random.default_rng(seed)
    x = random.random(N).round(1 if ties else 15)
    y = 1 - x + bend * np.maximum(x - 0.43, 0) + noise * random.normal(size=N)
    y[:missing] = np.nan
    return 50 * y + 3, 20 * x - 7


SETS = [data(0), data(1, bend=0), data(2, 1e-6), data(3, ties=True), data(4, 0.5, missing=33)]


def log_factor(y, x, **settings):
    one, none = (switchpoint_log_evidence(y, x, changes=k, **settings) for k in (1, 0))
    return one - none


@pytest.mark.parametrize("prior", ["auto", "reference"])
@pytest.mark.parametrize("case", range(len(SETS)))
def test_the_bayes_factor_is_that_of_switchpoint(case, prior):
    y, x = SETS[case]
    factor = jaxcp.Fractional(4 / np.isfinite(y).sum()) if prior == "reference" else None
    with jax.enable_x64():
        found = log_factor(y, x, prior=prior, bayes_factor=factor)
    expected = switchpoint(y, x, prior=prior).diagnostics["log_bayes_factor"]
    assert float(found) == pytest.approx(expected, abs=1e-3)


def test_one_line_has_the_evidence_of_quadrature_over_its_variance():
    y, x = SETS[1]
    design = np.vander(x, 2)
    errors, volume = y - design @ np.polyfit(x, y, 1), np.linalg.det(design.T @ design)
    logs = np.linspace(0, 8, 400)
    fits = [stats.norm.pdf(errors, 0, np.exp(v / 2)).prod() * 2 * np.pi * np.exp(v) for v in logs]
    with jax.enable_x64():
        found = float(switchpoint_log_evidence(y, x, changes=0))
    assert found == pytest.approx(np.log(integrate.trapezoid(fits, logs) / volume**0.5), abs=1e-6)


def test_gradients_and_a_map_in_float32():
    ys, xs = np.stack([SETS[0], SETS[4], (SETS[0][0], np.arange(N) % 3)], 1)
    both = jax.vmap(jax.value_and_grad(switchpoint_log_evidence, (0, 1)))
    values, gradients = both(ys.astype(np.float32), xs.astype(np.float32))
    assert values.dtype == np.float32 and np.isnan(values[2]) and not gradients[0][1, :33].any()
    step = np.random.default_rng(0).normal(size=(2, N)) * 1e-5
    for i in range(2):
        with jax.enable_x64():
            high, low = (
                float(switchpoint_log_evidence(*np.stack([ys[i], xs[i]]) + sign * step))
                for sign in (1, -1)
            )
        assert values[i] == pytest.approx(high, abs=1e-3)
        assert np.sum(np.array(gradients)[:, i] * step) == pytest.approx((high - low) / 2, rel=5e-3)


def test_it_lowers_for_cuda_and_tpu_without_float64():
    rows = np.zeros(N, np.float32)
    exported = jax.export.export(jax.jit(switchpoint_log_evidence), platforms=["cuda", "tpu"])
    assert "f64" not in exported(rows, rows).mlir_module()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"changes": 2}, "sampled"),
        ({"prior": "reference"}, "Fractional"),
        ({"prior": "reference", "bayes_factor": jaxcp.Fractional(0.05)}, "4 / n"),
        ({"x": np.arange(N) % 3}, "distinct"),
        ({"x": None}, "needs x"),
    ],
)
def test_refusals(settings, message):
    with jax.enable_x64(), pytest.raises(InputError, match=message):
        switchpoint_log_evidence(SETS[0][0], **({"x": SETS[0][1]} | settings))
