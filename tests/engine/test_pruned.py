"""The pruned recursion, against enumeration and against the exact recursion."""

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp._solvers import capacity
from tests.reference import normal
from tests.reference.enumeration import enumerate_posterior
from tests.reference.normal import log_marginal, staircase

PRIOR = jaxcp.NormalInverseGamma(*normal.PRIOR)
MODEL = jaxcp.Normal(prior=PRIOR)


def both(y, model=MODEL, method="pruned", **settings):
    return (jaxcp.detect(y, model, method=m, **settings) for m in ("exact", method))


@pytest.mark.parametrize("changes", [0.2, {0: 1.0, 2: 2.0, 3: 1.0}])
def test_with_room_for_every_start_it_equals_enumeration(changes):
    y = staircase(10, 4, 3.0)

    def score(edges, power):
        return sum(log_marginal(part) for part in np.split(y, edges[1:-1]))

    truth = enumerate_posterior(10, score, changes, min_size=2)
    prior = changes if isinstance(changes, dict) else jaxcp.Rate(changes)
    post = jaxcp.detect(y, MODEL, changes=prior, min_size=2, method="pruned")
    assert post.method == "pruned"
    assert post.log_evidence == pytest.approx(truth.log_evidence, abs=1e-9)
    np.testing.assert_allclose(post.change_probs, truth.change_probs, atol=1e-9)
    np.testing.assert_allclose(post.count_probs[:4], truth.count_probs[:4], atol=0.006)
    inside = sum(p for s, p in truth.probs.items() if any(3 <= k < 7 for k in s))
    assert post.probability_between(3, 7) == pytest.approx(inside, abs=1e-9)
    assert tuple(post._solution.mode()) == max(truth.probs, key=truth.probs.get)


@pytest.mark.parametrize(
    ("every", "size", "rate"), [(50, 1.0, 0.02), (4000, 0.2, 1e-4), (np.inf, 0.0, 1e-3)]
)
def test_it_is_close_to_exact_on_a_long_series(every, size, rate):
    exact, pruned = both(staircase(20_000, every, size), changes=jaxcp.Rate(rate))
    assert np.abs(pruned.change_probs - exact.change_probs).max() < 0.01
    assert pruned.log_evidence == pytest.approx(exact.log_evidence, abs=0.1)
    assert pruned.diagnostics["capacity"] == 128


@pytest.fixture(scope="module")
def coarse():
    """So small a capacity that most starts are merged, many of them more than once."""
    with pytest.warns(jaxcp.ReliabilityWarning, match=r"Pruned\(capacity=24\)"):
        y = staircase(1000, 200, 0.7)
        return tuple(both(y, method=jaxcp.Pruned(6), changes=jaxcp.Rate(0.01), min_size=3))


def test_the_diagnostics_track_the_true_error(coarse):
    exact, pruned = coarse
    error = np.abs(pruned.change_probs - exact.change_probs).max()
    assert error / 3 < pruned.diagnostics["probability_error"] < 10 * error
    error = abs(pruned.log_evidence - exact.log_evidence)
    assert error / 3 < pruned.diagnostics["log_evidence_error"]


def test_draws_windows_and_counts_come_from_the_same_graph(coarse):
    post, draws = coarse[1], 20_000
    drawn = post._solution.draw(draws, np.random.default_rng(0))
    seen = np.bincount(np.concatenate(drawn), minlength=1000) / draws
    assert np.all(np.abs(seen - post.change_probs) < 5 * np.sqrt(post.change_probs / draws) + 2e-4)
    assert min(np.diff([0, *changes, 1000]).min() for changes in drawn) >= 3
    owners = np.repeat(np.arange(draws), [len(changes) for changes in drawn])
    for start, stop in [(1, 30), (60, 70), (64, 129), (100, 330), (700, 1000)]:
        inside = np.isin(np.concatenate(drawn), range(start, stop))
        share = len(np.unique(owners[inside])) / draws
        assert post.probability_between(start, stop) == pytest.approx(share, abs=0.015)
    mean = post.count_probs @ np.arange(len(post.count_probs))
    assert mean == pytest.approx(post.change_probs.sum(), abs=0.03)
    assert 0 < post.diagnostics["count_error"] < 0.002


def test_a_count_below_the_truth_finds_changes_that_lose_for_a_long_time():
    exact, pruned = both(staircase(4000, 300, 1.5), changes=3)
    assert np.abs(pruned.change_probs - exact.change_probs).max() < 0.01
    np.testing.assert_array_equal(pruned.changes, exact.changes)


def test_auto_prunes_where_exact_would_be_slow_and_exact_refuses():
    y = np.random.default_rng(0).normal(size=210_000) + np.repeat([0, 4, 0], 70_000)
    with pytest.raises(jaxcp.InputError, match='method="pruned"'):
        jaxcp.detect(y, MODEL, method="exact")
    post = jaxcp.detect(y, MODEL)
    assert post.method == "pruned"
    np.testing.assert_allclose(post.changes, [70_000, 140_000], atol=2)


def test_a_shared_variance_and_an_unknown_rate_are_searched_from_their_peaks():
    y = staircase(4200, 600, 1.0)
    for model, changes in [(jaxcp.Normal(vary="mean", prior=PRIOR), None), (MODEL, jaxcp.Rate())]:
        exact, pruned = both(y, model, changes=changes)
        assert np.abs(pruned.change_probs - exact.change_probs).max() < 0.01
        assert pruned.log_evidence == pytest.approx(exact.log_evidence, abs=0.05)


def test_float32_holds_over_long_segments_far_from_zero():
    y = 1e6 + np.random.default_rng(1).normal(size=100_000) + np.repeat([0, 1.5], [90_000, 10_000])
    wide, narrow = (jaxcp.detect(y, jaxcp.Normal(), dtype=d) for d in ("float64", "float32"))
    assert narrow.method == "pruned"
    assert np.abs(narrow.change_probs - wide.change_probs).max() < 0.01


def test_the_gradient_is_close_to_the_exact_one():
    def gradient(method):
        def evidence(y, scale, rate):
            model = jaxcp.Normal(prior=jaxcp.NormalInverseGamma(0.0, 0.2, scale, scale))
            return jaxcp.log_evidence(y, model, changes=jaxcp.Rate(rate), method=method)

        return jax.jit(jax.grad(evidence, (0, 1, 2)))(staircase(500, 100, 1.5), 2.0, 0.01)

    with jax.enable_x64(True):
        for pruned, exact in zip(gradient("pruned"), gradient("exact"), strict=True):
            np.testing.assert_allclose(pruned, exact, rtol=0.005, atol=0.005)


def test_what_it_cannot_do_is_refused(step, monkeypatch):
    with pytest.raises(jaxcp.InputError, match="capacity=1 "):
        jaxcp.Pruned(1)
    with pytest.raises(jaxcp.InputError, match="'pruned', 'rjmcmc'"):
        jaxcp.detect(step, MODEL, method="prune")
    with pytest.raises(jaxcp.InputError, match="independent"):
        jaxcp.detect(step, MODEL, changes=jaxcp.Epidemic(), method="pruned")
    monkeypatch.setattr(capacity, "MAX_BYTES", 1000)
    with pytest.raises(jaxcp.InputError, match="lower the capacity"):
        jaxcp.detect(step, MODEL, method="pruned")
