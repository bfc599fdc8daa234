"""The pruned recursion, against enumeration and against the exact recursion."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxcp
from jaxcp._detect import methods
from jaxcp._solvers.pruned import solution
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


N = 6000


def square(every, size):
    return size * (np.arange(N) // every % 2) + np.random.default_rng(0).normal(size=N)


def hard_series():
    random = np.random.default_rng(3)
    noise, levels = random.normal(size=N), 2 * random.normal(size=N)
    bursts = np.convolve(random.random(N) < 0.005, np.ones(11))[:N]
    return {
        "heavy tails": (random.standard_t(2, N) + np.repeat(levels[:6], 1000), None),
        "every 10 rows": (noise + np.repeat(levels[:600], 10), None),
        "probable only together": (square(20, 4.0), None),
        "correlated": (lfilter([1], [1, -0.8], noise), None),
        "a drift": (noise + np.linspace(0, 2, N), None),
        "short bursts": (noise + 2.0 * bursts, None),
        "weak and many": (square(300, 0.25), jaxcp.Rate(0.005)),
        "none under a high rate": (noise, jaxcp.Rate(0.05)),
    }


@pytest.mark.parametrize("name", hard_series())
def test_hard_series_are_right_without_a_warning(name):
    y, changes = hard_series()[name]
    exact, pruned = both(y, changes=changes)
    error = pruned.change_probs - exact.change_probs
    assert np.abs(error).max() < 0.01
    assert np.abs(np.convolve(error, np.ones(50))).max() < 0.02
    assert pruned.log_evidence == pytest.approx(exact.log_evidence, abs=0.1)
    counts = np.zeros((2, N))
    for row, post in zip(counts, (exact, pruned), strict=True):
        row[: len(post.count_probs)] = post.count_probs
    assert np.abs(counts[0] - counts[1]).max() < 0.01
    for start in range(1, N, 700):
        window = start, start + 1 + start // 60
        wanted = exact.probability_between(*window)
        assert pruned.probability_between(*window) == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize("name", hard_series())
def test_with_too_little_capacity_the_error_is_small_or_stated(name):
    y, changes = hard_series()[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxcp.ReliabilityWarning)
        exact, pruned = both(y, method=jaxcp.Pruned(6), changes=changes)
    error = np.abs(pruned.change_probs - exact.change_probs).max()
    assert error < max(0.01, 3 * pruned.diagnostics["probability_error"])
    assert error < 0.01 or "Pruned(capacity=24)" in str(caught[0].message)
    error = abs(pruned.log_evidence - exact.log_evidence)
    assert error < max(0.1, 3 * pruned.diagnostics["log_evidence_error"])


def test_draws_windows_and_counts_come_from_the_same_graph():
    y, draws = staircase(N, 1200, 0.4), 20_000
    post = jaxcp.detect(y, MODEL, changes=jaxcp.Rate(0.001), min_size=3, method="pruned")
    drawn = post._solution.draw(draws, np.random.default_rng(0))
    seen = np.bincount(np.concatenate(drawn), minlength=N) / draws
    assert np.all(np.abs(seen - post.change_probs) < 5 * np.sqrt(post.change_probs / draws) + 2e-4)
    assert min(np.diff([0, *changes, N]).min() for changes in drawn) >= 3
    owners = np.repeat(np.arange(draws), [len(changes) for changes in drawn])
    for start, stop in [(1, 30), (1190, 1200), (1164, 1229), (100, 3300), (4790, N)]:
        inside = np.isin(np.concatenate(drawn), range(start, stop))
        share = len(np.unique(owners[inside])) / draws
        assert post.probability_between(start, stop) == pytest.approx(share, abs=0.015)
    mean = post.count_probs @ np.arange(len(post.count_probs))
    assert mean == pytest.approx(post.change_probs.sum(), abs=0.03)
    assert 0 < post.diagnostics["count_error"] < 0.005


def test_a_count_below_the_truth_finds_changes_that_lose_for_a_long_time():
    exact, pruned = both(staircase(4000, 300, 1.5), changes=3)
    assert np.abs(pruned.change_probs - exact.change_probs).max() < 0.01
    np.testing.assert_array_equal(pruned.changes, exact.changes)


def test_auto_prunes_where_exact_would_be_slow_and_exact_refuses(monkeypatch):
    with pytest.raises(jaxcp.InputError, match='method="pruned"'):
        jaxcp.detect(np.arange(210_000.0), MODEL, method="exact")
    monkeypatch.setattr(methods, "SLOW_WORK", N**2 / 2)
    post = jaxcp.detect(square(2000, 4.0), MODEL)
    assert post.method == "pruned"
    np.testing.assert_allclose(post.changes, [2000, 4000], atol=2)


SHARED = jaxcp.Normal(vary="mean", prior=PRIOR)


@pytest.mark.parametrize(("model", "changes"), [(SHARED, None), (MODEL, jaxcp.Rate())])
def test_a_shared_variance_and_an_unknown_rate_are_searched_from_their_peaks(model, changes):
    exact, pruned = both(staircase(4200, 600, 1.0), model, changes=changes)
    assert np.abs(pruned.change_probs - exact.change_probs).max() < 0.01
    assert pruned.log_evidence == pytest.approx(exact.log_evidence, abs=0.05)


def test_of_two_peaks_in_the_rate_the_higher_is_found():
    """The evidence is a sum over segmentations and rates, so any one term bounds it below."""
    y = square(10, 4.0)
    post = jaxcp.detect(y, MODEL, changes=jaxcp.Rate(), method="pruned")
    prior = 599 * np.log(1 / 8) + (N - 600) * np.log(7 / 8) - 10
    assert post.log_evidence > sum(map(log_marginal, y.reshape(-1, 10))) + prior
    assert len(post.changes) == pytest.approx(599, abs=10)


@pytest.mark.parametrize(("size", "count"), [(6.0, 0), (12.0, 599)])
def test_of_two_peaks_in_a_shared_variance_the_higher_is_found(size, count):
    post = jaxcp.detect(square(10, size), SHARED, method="pruned")
    assert post.log_evidence > log_marginal(square(10, size)) + (N - 1) * np.log1p(-1 / N) - 0.01
    assert len(post.changes) == count


def test_float32_holds_over_long_segments_far_from_zero():
    y = 1e6 + np.random.default_rng(1).normal(size=100_000) + np.repeat([0, 1.5], [90_000, 10_000])
    wide, narrow = (jaxcp.detect(y, jaxcp.Normal(), dtype=d) for d in ("float64", "float32"))
    assert narrow.method == "pruned"
    assert np.abs(narrow.change_probs - wide.change_probs).max() < 0.01


def test_the_gradient_is_close_to_the_exact_one():
    def gradient(method):
        def evidence(y, scale, rates):
            model = jaxcp.Normal(prior=jaxcp.NormalInverseGamma(0.0, 0.2, scale, scale))
            return jaxcp.log_evidence(
                y, model, changes=jaxcp.Rate(jnp.exp(rates[0] + rates[1])), method=method
            )

        rates = np.log(0.002), np.zeros(2000)
        return jax.jit(jax.grad(evidence, (0, 1, 2)))(staircase(2000, 400, 1.5), 2.0, rates)

    with jax.enable_x64(True):
        found = (jax.tree.leaves(gradient(method)) for method in ("pruned", "exact"))
        for pruned, exact in zip(*found, strict=True):
            np.testing.assert_allclose(pruned, exact, rtol=0.005, atol=0.005)


def test_what_it_cannot_do_is_refused(step, monkeypatch):
    with pytest.raises(jaxcp.InputError, match="capacity=1 "):
        jaxcp.Pruned(1)
    with pytest.raises(jaxcp.InputError, match="'pruned', 'rjmcmc'"):
        jaxcp.detect(step, MODEL, method="prune")
    with pytest.raises(jaxcp.InputError, match="independent"):
        jaxcp.detect(step, MODEL, changes=jaxcp.Epidemic(), method="pruned")
    monkeypatch.setattr(solution, "MAX_BYTES", 1000)
    with pytest.raises(jaxcp.InputError, match="lower the capacity"):
        jaxcp.detect(step, MODEL, method="pruned")
