"""Hard inputs for the families of counts, labels and lifetimes."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import gammaln

import jaxcp
from tests.reference.enumeration import assert_matches, enumerate_posterior

RANDOM = np.random.default_rng(3)
AFTER = np.arange(120) >= 60
WAITS = RANDOM.gamma(4, 1 + 4 * AFTER)
LIFETIMES = {
    "exponential": jaxcp.Exponential(),
    "estimated": jaxcp.Gamma("estimate"),
    "integrated": jaxcp.Gamma(dist.LogNormal(0.0, 2.0)),
    "both": jaxcp.Gamma("estimate", vary="both"),
    "shifted": jaxcp.ShiftedExponential(),
}
DISCRETE = [jaxcp.Binomial(), jaxcp.NegativeBinomial(), jaxcp.Multinomial(), jaxcp.Markov()]


def detect(y, model, **settings):
    return jaxcp.detect(y, model, changes=range(2), **settings)


@pytest.mark.parametrize("name", LIFETIMES)
def test_lifetimes(name):
    model = LIFETIMES[name]
    post = detect(WAITS, model)
    assert abs(post.changes[0] - 60) <= 2
    for other in [1e-9 * WAITS, 1e12 * WAITS] + [WAITS + 1e9] * (name == "shifted"):
        np.testing.assert_allclose(detect(other, model).change_probs, post.change_probs, atol=1e-5)
    assert abs(detect(np.ceil(WAITS / 3), model).changes[0] - 60) <= 2
    assert detect(np.repeat([1.0, 5.0], 30), model).changes.tolist() == [30]
    assert detect(np.full(50, 7.0), model).count_probs[0] > 0.7
    assert detect([2.0], model).count_probs.tolist() == [1, 0]


@pytest.mark.parametrize("model", DISCRETE, ids=repr)
def test_flags(model):
    # One chain that seldom switches explains a lone step, so for Markov the switching must change.
    after = np.arange(30) % 2 == 0 if isinstance(model, jaxcp.Markov) else np.ones(30, bool)
    assert detect(np.r_[np.zeros(30, bool), after], model).changes.tolist() == [30]
    rare = (np.arange(120) % 20 == 7).astype(np.int8)
    assert len(detect(rare, model).changes) == 0
    assert detect([1], model).count_probs.tolist() == [1, 0]
    assert len(detect(np.zeros(50), model).changes) == 0


def test_labels_may_be_text_with_gaps():
    y = ["a", "b"] * 15 + [None] + ["a"] * 15 + ["b"] * 15
    post = detect(y, jaxcp.Markov())
    assert post.model.categories == ("a", "b") and post.changes.tolist() == [32]
    with pytest.raises(jaxcp.InputError, match=r"y\[1\] is 'b', which is not among"):
        detect(y, jaxcp.Multinomial(["a", "c"]))


def test_zero_times_and_few_events():
    y = np.r_[0, WAITS[:30], 0, 0]
    for observed in (np.zeros(33), np.arange(33) == 9):
        post = detect(y, jaxcp.Exponential(), observed=observed)
        assert post.count_probs.sum() == pytest.approx(1) and np.isfinite(post.log_evidence)
    assert detect(np.zeros(20), jaxcp.Exponential()).count_probs[0] > 0.9
    with pytest.raises(jaxcp.InputError, match="have no events"):
        detect(y, jaxcp.Exponential("reference"), observed=np.zeros(33))


@pytest.mark.parametrize("vary", ["rate", "both"])
def test_the_method_of_moments_for_each_segmentation(vary):
    y = jaxcp.datasets.load("diaz_gamma")["x"] * np.repeat([1, 3], [8, 12])

    def marginal(edges, power):
        parts, sizes = np.split(y, edges[1:-1]), np.diff(edges)
        shapes = np.array([part.mean() ** 2 / part.var(ddof=1) for part in parts])
        shapes = shapes if vary == "both" else np.full(len(parts), shapes @ sizes / len(y))
        return sum(
            gammaln(power * a * len(p))
            - power * a * len(p) * np.log(power * p.sum())
            + power * np.sum((a - 1) * np.log(p) - gammaln(a))
            for a, p in zip(shapes, parts, strict=True)
        )

    post = detect(y, jaxcp.Gamma("estimate", vary, "reference"))
    expected = enumerate_posterior(20, marginal, {0: 1, 1: 1}, min_size=2, fraction=lambda _: 0.2)
    assert_matches(post, expected, 1e-8)


def test_a_shift_under_the_reference_prior():
    """The least lifetime alone is no valid segment: its integral diverges at the least."""
    y = np.array([1.0, 1.4, 1.2, 3.0, 5.5, 2.2])
    gaps = np.exp(np.linspace(-60, 0, 200_001))

    def marginal(edges, power):
        parts = np.split(y - 1, edges[1:-1])
        terms = sum(
            gammaln(power * len(p)) - power * len(p) * np.log(power * (p.sum() + len(p) * gaps))
            for p in parts
        )
        return np.log(np.trapezoid(np.exp(terms) * gaps, np.log(gaps))) if edges[1] > 1 else np.nan

    with pytest.warns(jaxcp.ReliabilityWarning, match="no lifetime above the least"):
        post = detect(y, jaxcp.ShiftedExponential("reference"))
    assert_matches(
        post, enumerate_posterior(6, marginal, {0: 1, 1: 1}, fraction=lambda _: 1 / 3), 1e-6
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxcp.Poisson(jaxcp.Gamma()), "numpyro.distributions.Gamma"),
        (lambda: jaxcp.Poisson(dist.Gamma(np.ones(2), 1.0)), "one number above 0"),
        (lambda: jaxcp.Poisson(["auto", "auto"]), "In a list of priors"),
        (lambda: jaxcp.Binomial(dist.Gamma(1.0, 1.0)), "cannot take the prior 'Gamma'"),
        (lambda: jaxcp.NegativeBinomial(0), "successes is 0"),
        (lambda: jaxcp.Multinomial(["a", "a"]), "distinct labels"),
        (lambda: jaxcp.Multinomial(3), "distinct labels"),
        (lambda: jaxcp.Gamma(-1), "shape is -1"),
        (lambda: jaxcp.Gamma(2, "both"), "known shape cannot change"),
        (lambda: jaxcp.Gamma(dist.Normal(2.0, 1.0)), "one positive number"),
        (lambda: jaxcp.Gamma(dist.Uniform(-1.0, 1.0)), "a distribution above 0"),
        (lambda: jaxcp.Epidemic(0), "above 0"),
        (lambda: jaxcp.Fractional("half"), "sqrt"),
        (lambda: jaxcp.Intrinsic("mean"), "geometric"),
        (lambda: detect([1, 2], jaxcp.Gamma(2), observed=[1, 0]), r"observed\[1\].*shape of 1"),
        (lambda: detect([1, 2], jaxcp.Exponential(), observed=[1, 2]), r"observed\[1\] is 2"),
        (lambda: detect([1, 0], jaxcp.Binomial(), trials=[1, 0]), r"trials\[1\] is 0"),
        (lambda: detect(WAITS, jaxcp.Markov()), "limit is 4,096"),
        (lambda: detect([0, 1], jaxcp.Markov(prior=dist.Dirichlet(np.ones(3)))), "2 categories"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jaxcp.InputError, match=message):
        call()
