"""What can be checked of accelerators without one."""

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp._numerics import backend, fusing, programs
from tests.numerics import lowering
from tests.reference.integrated import CASES


def workload(y, dtype):
    """Calls that reach each kind of kernel, and the figures that they give."""
    figures = []
    for model, settings in [
        (jaxcp.Normal(), {}),
        (jaxcp.Normal(), {"method": "pruned"}),
        (jaxcp.Normal(vary="mean"), {"changes": range(3)}),
    ]:
        post = jaxcp.detect(y, model, dtype=dtype, **settings)
        figures += [post.change_probs, post.count_probs[:3], post.probability([50])]
    for model, changes in [(jaxcp.Normal(vary="mean"), range(2)), (jaxcp.Normal(), None)]:
        batch = jaxcp.detect_batch([y, y[::-1]], model, changes=changes, dtype=dtype)
        figures.append(batch.change_probs)
    return figures


def test_the_accelerators_tuning_agrees_in_float32_and_has_no_float64(step, monkeypatch):
    y = step[50:] + 1e6
    expected = workload(y, "float64")
    lowering.tune_as_accelerator(monkeypatch)
    calls = {}
    monkeypatch.setattr(programs, "call", lowering.recording(calls))
    for found, wanted in zip(workload(y, "float32"), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-3)
    assert len(calls) >= 10
    for kernel, call in calls.items():
        code = lowering.for_accelerators(kernel, *call)
        assert "f64" not in code, kernel
        assert all("HIGHEST" in line for line in code.splitlines() if "stablehlo.dot" in line), (
            kernel
        )


def test_the_gradient_lowers():
    def loss(y):
        return jaxcp.change_probs(y, jaxcp.Normal())[3]

    call = (np.zeros(20, np.float32),), {}, False
    assert "f64" not in lowering.for_accelerators(jax.grad(loss), *call)


def test_float32_on_a_long_series_is_accurate_or_warns(random):
    after = np.arange(100_000) > 40_000
    cases = [
        (1e3 * random.normal(1.5 * after) + 1e6, jaxcp.Normal(), None),
        (random.poisson(20 + 3 * after), jaxcp.Poisson(), None),
        (random.binomial(500, 0.3 + 0.01 * after), jaxcp.Binomial(), 500),
        (random.binomial(2, 0.3 + 0.2 * after), jaxcp.Markov(), None),
    ]
    for y, model, trials in cases:
        wide, narrow = (
            jaxcp.detect(y, model, trials=trials, changes=1, dtype=d)
            for d in ("float64", "float32")
        )
        np.testing.assert_allclose(narrow.change_probs, wide.change_probs, atol=0.01)
        assert narrow.log_evidence == pytest.approx(wide.log_evidence, rel=1e-4)
    with pytest.warns(jaxcp.ReliabilityWarning, match="float64"):
        jaxcp.detect(
            random.binomial(10**6, 0.3 + 3e-4 * after),
            jaxcp.Binomial(),
            trials=10**6,
            changes=1,
            dtype="float32",
        )


@pytest.mark.parametrize("name", ["normal_both", "markov"])
def test_one_change_is_the_same_under_the_accelerators_tuning(name, monkeypatch):
    case = CASES[name]()
    plain = jaxcp.detect(model=case.model, changes=range(2), **case.data)
    expected = plain.change_probs, plain.log_evidence
    lowering.tune_as_accelerator(monkeypatch)
    post = jaxcp.detect(model=case.model, changes=range(2), **case.data)
    np.testing.assert_allclose(post.change_probs, expected[0], atol=1e-12)
    assert post.log_evidence == pytest.approx(expected[1], abs=1e-10)


@pytest.mark.parametrize("back", [False, True])
def test_mapped_loops_over_blocks_stop_at_each_series_own_end(back):
    def digits(used):
        return fusing.over_blocks(
            used, lambda block, so_far: 10 * so_far + block + 1, 0 * used, back
        )

    found = programs.tuned(jax.vmap(digits), backend.ACCELERATOR)(np.int32([0, 3, 2]))
    assert found.tolist() == ([0, 321, 21] if back else [0, 123, 12])
