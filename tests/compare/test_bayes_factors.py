"""Partial Bayes factors, `compare` and `sensitivity`, against brute force."""

import itertools
import json

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import gammaln

import jaxcp
from tests.reference import enumeration as reference
from tests.reference.enumeration import assert_matches, enumerate_posterior

pytestmark = pytest.mark.filterwarnings("ignore:Under this improper prior")

COUNTS = np.array([1, 3, 0, 2, 7, 5, 9, 4])
LEVELS = np.array([0.3, -0.8, 0.5, 0.1, 2.4, 1.6, 2.9, 1.1])
N, UP_TO_TWO = 8, {0: 1, 1: 1, 2: 1}
POISSON, MEAN = jaxcp.Poisson("reference"), jaxcp.Normal(vary="mean", prior="reference")


def poisson(y, *prior):
    return reference.poisson(y, np.ones(len(y)), *prior)


def mean_shift(y):
    return reference.shared_variance(y, np.ones((len(y), 1)), "reference")


def intrinsic(marginal_of, y, spare, average):
    """A `log_marginal` with the correction, from every subset of the rows that trains."""

    def log_marginal(edges, power):
        size, ratios = len(edges) - 1 + spare, []
        for rows in itertools.combinations(range(len(y)), size):
            cuts, marginal = np.searchsorted(rows, edges), marginal_of(y[list(rows)])
            if np.all(np.diff(cuts) > 0):
                ratios.append(np.exp(marginal((0, size), 1) - marginal(cuts, 1)))
        ratios = np.array(ratios)[np.isfinite(ratios)]
        return marginal_of(y)(edges, 1) + np.log(average(ratios)) if len(ratios) else np.nan

    return log_marginal


AVERAGES = {"arithmetic": np.mean, "median": np.median}
AVERAGES["geometric"] = lambda ratios: np.exp(np.log(ratios).mean())


@pytest.mark.parametrize("average", AVERAGES)
def test_intrinsic_over_all_samples(average):
    factor = jaxcp.Intrinsic(average)
    post = jaxcp.detect(COUNTS, POISSON, changes=range(3), bayes_factor=factor)
    marginal = intrinsic(poisson, COUNTS, 0, AVERAGES[average])
    assert_matches(post, enumerate_posterior(N, marginal, UP_TO_TWO))
    assert post.diagnostics["training_samples"] == "all" and post.log_evidence is None
    post = jaxcp.detect(LEVELS, MEAN, changes=range(2), bayes_factor=factor)
    marginal = intrinsic(mean_shift, LEVELS, 1, AVERAGES[average])
    assert_matches(post, enumerate_posterior(N, marginal, {0: 1, 1: 1}))


def test_drawn_training_samples_are_seeded_and_within_their_error(random):
    y = random.normal(size=40) + np.repeat([0, 0.8], 20)

    def run(samples, seed=0):
        factor = jaxcp.Intrinsic("geometric", samples)
        post = jaxcp.detect(y, MEAN, changes=range(2), bayes_factor=factor, seed=seed)
        return np.log(post.count_probs[1] / post.count_probs[0]), post.diagnostics

    (exact, notes), (odds, drawn) = run(8000), run(512)
    assert (notes["training_samples"], drawn["training_samples"]) == ("all", 512)
    assert 0 < abs(odds - exact) < 3 * drawn["log_bayes_factor_error"] < 0.3
    assert run(512)[0] == odds != run(512, seed=1)[0]


def test_intrinsic_limits():
    with pytest.raises(jaxcp.InputError, match="at most 12,207 segmentations"):
        jaxcp.detect(np.ones(100), POISSON, changes=3, bayes_factor=jaxcp.Intrinsic())
    with pytest.raises(jaxcp.InputError, match="changes= as a range"):
        jaxcp.detect(COUNTS, POISSON, changes=jaxcp.Rate(0.1), bayes_factor=jaxcp.Intrinsic())


def test_posterior_mean():
    factor, marginal = jaxcp.PosteriorMean(), poisson(COUNTS)
    post = jaxcp.detect(COUNTS, POISSON, changes=jaxcp.Rate(0.2), bayes_factor=factor)
    assert_matches(post, enumerate_posterior(N, lambda e, _: marginal(e, 2) - marginal(e, 1), 0.2))
    marginal = mean_shift(LEVELS)
    post = jaxcp.detect(LEVELS, MEAN, changes=1, bayes_factor=factor)
    expected = enumerate_posterior(N, lambda e, _: marginal(e, 2) - marginal(e, 1), {1: 1})
    assert_matches(post, expected)


def test_imaginary_sample():
    """For counts it is one row at the overall mean in each segment; for levels it has no units."""
    factor, mean = jaxcp.ImaginarySample(), COUNTS.mean()

    def marginal(edges, power):
        parts = len(edges) - 1
        constant = gammaln(parts * mean) - parts * (mean * np.log(parts) + gammaln(mean))
        return poisson(COUNTS)(edges, 1) + constant

    post = jaxcp.detect(COUNTS, POISSON, changes=range(3), bayes_factor=factor)
    assert_matches(post, enumerate_posterior(N, marginal, UP_TO_TWO))
    plain, scaled = (
        jaxcp.detect(y, MEAN, changes=range(2), bayes_factor=factor) for y in (LEVELS, 1e6 * LEVELS)
    )
    np.testing.assert_allclose(plain.count_probs, scaled.count_probs, rtol=1e-9)


@pytest.mark.parametrize(
    ("rule", "b"),
    [
        ("m/n", 2 / N),
        ("sqrt(m/n)", 0.5),
        ("m*log(n)/(n*log(m))", 0.75),
        ("1/sqrt(n)", N**-0.5),
        ("log(n)/n", np.log(N) / N),
    ],
)
def test_rules_for_b(rule, b):
    post = jaxcp.detect(COUNTS, POISSON, changes=range(2), bayes_factor=jaxcp.Fractional(rule))
    assert_matches(
        post, enumerate_posterior(N, poisson(COUNTS), {0: 1, 1: 1}, fraction=lambda _: b)
    )


def odds(marginal, fraction=None, counts=(1,)):
    weights = {0: 1} | dict.fromkeys(counts, 1 / len(counts))
    probs = enumerate_posterior(N, marginal, weights, fraction=fraction).count_probs
    return probs[1:].sum() / probs[0]


def test_compare_under_reference_priors_shares_b():
    models = {"mean": MEAN, "both": jaxcp.Normal(prior="reference")}
    found = jaxcp.compare(LEVELS, models, weights={"none": 2, "mean": 1, "both": 3})
    both = reference.own_variance(LEVELS, np.ones((N, 1)), "reference")
    expected = np.array([2, odds(mean_shift(LEVELS), lambda _: 0.5), 3 * odds(both, lambda _: 0.5)])
    np.testing.assert_allclose(list(found.probs.values()), expected / expected.sum())
    assert list(found.probs) == ["none", "mean", "both"] and found.diagnostics["b"] == {1: 0.5}
    assert found["mean"].changes.tolist() == [4]
    assert json.loads(json.dumps(found.to_dict()))["model"] == list(found.probs)
    assert "mean" in found.summary() and len(found.to_frame()) == 3


def test_compare_needs_a_null_where_the_models_disagree():
    priors = {"tight": (8.0, 2.0), "wide": (1.0, 0.1)}
    models = {name: jaxcp.Poisson(dist.Gamma(*prior)) for name, prior in priors.items()}
    with pytest.raises(jaxcp.InputError, match=r"disagree on what no change is\. Give null="):
        jaxcp.compare(COUNTS, models)
    found = jaxcp.compare(COUNTS, models, range(3), null=jaxcp.Poisson(dist.Gamma(2.0, 1.0)))
    for name, prior in priors.items():
        evidence = enumerate_posterior(N, poisson(COUNTS, *prior), {1: 1, 2: 1}).log_evidence
        expected = evidence - poisson(COUNTS, 2.0, 1.0)((0, N), 1)
        assert found.log_bayes_factors[name] == pytest.approx(expected)


@pytest.mark.parametrize(
    "factor", [jaxcp.Intrinsic(), jaxcp.ImaginarySample(), jaxcp.PosteriorMean()], ids=repr
)
def test_compare_with_one_model_is_detect(factor):
    found = jaxcp.compare(COUNTS, {"rate": POISSON}, bayes_factor=factor)
    post = jaxcp.detect(COUNTS, POISSON, changes=range(2), bayes_factor=factor)
    np.testing.assert_allclose(list(found.probs.values()), post.count_probs)


def test_compare_says_what_changed(random):
    models = {vary: jaxcp.Normal(vary=vary) for vary in ("mean", "variance", "both")}
    noise, after = random.normal(size=120), np.arange(120) >= 60
    series = noise, noise + 2 * after, noise * (1 + 3 * after), noise * (1 + 3 * after) + 6 * after
    assert [jaxcp.compare(y, models).best for y in series] == ["none", *models]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"models": {"none": POISSON}}, "names other than"),
        ({"models": [POISSON]}, "must map names"),
        ({"changes": 0}, "at least 1"),
        ({"changes": jaxcp.Rate(0.1)}, "cannot take changes"),
        ({"changes": 9}, "At most 7 change"),
        ({"weights": {"rate": 1}}, "a weight for each"),
        ({"models": {"a": jaxcp.Normal(before=0)}, "bayes_factor": jaxcp.Intrinsic()}, "ends of"),
        ({"trials": 9}, "does not use trials"),
    ],
)
def test_compare_refuses(settings, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.compare(COUNTS, **({"models": {"rate": POISSON}} | settings))


def test_sensitivity_to_b():
    curve = jaxcp.sensitivity(np.insert(COUNTS * 1.0, 2, np.nan), POISSON)
    assert (curve.name, curve.values[0], curve.values[-1]) == ("b", 0.25, 0.5)
    for i in (0, 17, 39):
        b = curve.values[i]
        expected = enumerate_posterior(N, poisson(COUNTS), {0: 1, 1: 1}, fraction=lambda _, b=b: b)
        assert curve.prob_change[i] == pytest.approx(expected.count_probs[1])
        np.testing.assert_allclose(np.delete(curve.change_probs[i], 2), expected.change_probs)


@pytest.mark.parametrize(("changes", "plain"), [(range(3), UP_TO_TWO), (jaxcp.Rate(0.2), 0.2)])
def test_sensitivity_to_the_prior(changes, plain):
    rates = [0.01, 0.3, 2.0]
    curve = jaxcp.sensitivity(
        COUNTS, lambda rate: jaxcp.Poisson(dist.Gamma(2.0, rate)), rates, changes=changes
    )
    none = [enumerate_posterior(N, poisson(COUNTS, 2.0, r), plain).count_probs[0] for r in rates]
    np.testing.assert_allclose(curve.prob_change, 1 - np.array(none))
    assert curve.name == "rate" and curve.to_dict()["value"] == rates


def test_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    curve, found = jaxcp.sensitivity(COUNTS, POISSON), jaxcp.compare(COUNTS, {"rate": POISSON})
    np.testing.assert_array_equal(curve.plot().lines[0].get_ydata(), curve.prob_change)
    assert [bar.get_width() for bar in found.plot().patches] == list(found.probs.values())
    pyplot.close("all")
