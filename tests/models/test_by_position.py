"""`Epidemic` and lists of priors, against numerical integration."""

import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxcp
from tests.reference import enumeration as reference
from tests.reference.enumeration import assert_matches, enumerate_posterior
from tests.reference.integrated import CASES, COUNTS, EXPOSURE, OBSERVED, TIMES, N, positive


def groups(edges):
    runs = [list(range(a, b)) for a, b in itertools.pairwise(edges)]
    return [runs[0] + runs[2], runs[1]] if len(runs) == 3 else runs


@pytest.mark.parametrize("name", ["poisson", "markov", "normal_mean"])
def test_epidemic(name):
    model, data, grid, _ = CASES[name]()
    post = jaxcp.detect(model=model, changes=jaxcp.Epidemic(), **data)
    expected = enumerate_posterior(N, lambda e, power: grid.joint(groups(e), power), {0: 1, 2: 1})
    assert_matches(post, expected, 1e-6)
    with pytest.raises(jaxcp.InputError, match="no change or two"):
        post.best(1)


def test_reversible_jump_samples_an_epidemic():
    model, data, _, _ = CASES["poisson"]()
    exact, sampled = (
        jaxcp.detect(model=model, changes=jaxcp.Epidemic(), method=method, **data)
        for method in ("exact", "rjmcmc")
    )
    np.testing.assert_allclose(sampled.change_probs, exact.change_probs, atol=0.04)


def test_the_parameters_of_an_epidemic_return():
    model, data, grid, _ = CASES["normal_mean"]()
    post = jaxcp.detect(model=model, changes=jaxcp.Epidemic(1), **data)
    first, second = (grid.mean("mean", groups((0, 3, 6, N)), j) for j in range(2))
    means = [post.parameter("mean", j, given=[3, 6]).mean for j in range(3)]
    np.testing.assert_allclose(means, [first, second, first], atol=1e-6)
    steps = [post.difference("mean", j, given=[3, 6]).mean for j in range(2)]
    np.testing.assert_allclose(steps, [second - first, first - second], atol=1e-6)
    drawn = np.array(post.sample(8).parameters["mean"])
    assert np.all(drawn[:, 0] == drawn[:, 2]) and np.all(drawn[:, 0] != drawn[:, 1])


PRIORS = [(1.0, 2.0), (6.0, 1.0), (2.0, 2.0)]


def test_a_prior_for_each_independent_segment():
    model = jaxcp.Poisson([dist.Gamma(*prior) for prior in PRIORS])
    post = jaxcp.detect(COUNTS, model, changes=2, exposure=EXPOSURE)

    def marginal(edges, power):
        pairs = zip(itertools.pairwise(edges), PRIORS, strict=True)
        return sum(reference.poisson(COUNTS, EXPOSURE, *p)(ends, power) for ends, p in pairs)

    assert_matches(post, enumerate_posterior(N, marginal, {2: 1}))
    rate = post.parameter("rate", 1, given=[3, 6])
    assert rate.mean == pytest.approx((6 + COUNTS[3:6].sum()) / (1 + EXPOSURE[3:6].sum()))
    with pytest.raises(jaxcp.InputError, match="fixes the count at 2"):
        post.best(1)


def test_a_prior_for_each_segment_with_a_shared_parameter():
    model = jaxcp.ShiftedExponential([dist.Gamma(*prior) for prior in PRIORS[:2]])
    post = jaxcp.detect(TIMES, model, changes=1, observed=OBSERVED)
    grid = CASES["shifted"]().grid
    grids = [grid._replace(own=positive(stats.gamma(a, scale=1 / b))[1]) for a, b in PRIORS[:2]]

    def marginal(edges, power):
        pairs = zip(grids, groups(edges), strict=True)
        return logsumexp(sum(logsumexp(g.terms(rows), 1) for g, rows in pairs) + grid.shared)

    assert_matches(post, enumerate_posterior(N, marginal, {1: 1}), 1e-6)


@pytest.mark.parametrize("changes", [None, 2, range(2), jaxcp.Epidemic()], ids=repr)
def test_a_list_needs_its_own_count(changes):
    with pytest.raises(jaxcp.InputError, match="Give changes=1"):
        jaxcp.detect(COUNTS, jaxcp.Poisson([dist.Gamma(1.0, 1.0)] * 2), changes=changes)
