"""Changes in the rate of events, against quadrature and against their prior."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import jaxcp
from examples.papers import samplers as published


def test_green_coal():
    post = published.coal_events()
    by_quadrature = [0.057, 0.245, 0.290, 0.229, 0.116, 0.044, 0.014]
    np.testing.assert_allclose(post.count_probs[1:8], by_quadrature, atol=0.012)
    grid = np.linspace(0, 40907, 2000)
    assert integrate.trapezoid(post.rate(grid), grid) == pytest.approx(191, rel=0.02)
    low, high = post.rate_interval(5000)
    assert low < post.rate(5000) < high
    assert post.probability_between(13000, 17000) > 0.9
    assert post.ratio().median < 0.5
    assert post.to_arviz().posterior["changes"].max() < 40907
    assert len(post.to_frame()) == 192
    assert post.to_dict()["changes"][0]["time"] == post.changes[0]
    assert "191 event" in post.summary()


def test_events_without_a_likelihood_return_greens_prior():
    """A rate that is known leaves the events nothing to say. They are dates, in any order."""
    start = np.datetime64("2020-01-01")
    times = start + np.random.default_rng(0).integers(0, 100, 150).astype("m8[D]")
    known = jaxcp.Poisson(dist.Gamma(1.5e9, 1e9))
    post = jaxcp.detect_events(times, (start, start + 100), known, changes=dist.Poisson(2.0))
    np.testing.assert_allclose(post.count_probs[:6], stats.poisson.pmf(range(6), 2), atol=0.015)
    drawn = np.array([c for c in post.sample(4000).changes if len(c) == 2])
    assert stats.kstest(drawn[:, 0] / 100, stats.beta(2, 4).cdf).pvalue > 1e-3
    assert post.labels.dtype.kind == "M"
    assert post.rate(start + 50) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxcp.detect_events([1, 5], (0, 4)), r"times\[1\] is 5"),
        (lambda: jaxcp.detect_events([1, np.nan], (0, 4)), "missing"),
        (lambda: jaxcp.detect_events([], (4, 4)), "empty"),
        (lambda: jaxcp.detect_events([1], (0, 4), jaxcp.Normal()), "Poisson"),
        (lambda: jaxcp.detect_events(np.array(["2020"], "M8[D]"), (0, 4)), "numbers"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jaxcp.InputError, match=message):
        call()
