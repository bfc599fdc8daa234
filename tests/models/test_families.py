"""The contract that every family keeps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcp
from jaxcp._detect.request import Request, plain_problem
from jaxcp._engine import statistics
from jaxcp._engine.problem import empty_statistics, row_statistics
from jaxcp._engine.statistics import prefixes
from jaxcp._inputs import series
from jaxcp._numerics.beta import log_beta
from jaxcp._numerics.launch import run
from jaxcp._numerics.trees import select, take
from jaxcp._priors.changes import change_prior
from tests.reference.enumeration import assert_matches, enumerate_posterior
from tests.reference.integrated import CASES, N

each = pytest.mark.parametrize("name", CASES)
CUT = 3
SIDES = range(CUT), range(CUT, N)
POWERS = np.array([0.5, 1.0, 2.0])
# The recursions compile slowly, so they run for lags and lattices. Of the other families they use
# only the two terms, which `at_powers` checks.
RECURSIVE = ("poisson", "markov", "gamma_shared", "shifted")


@functools.cache
def problem(name):
    case = CASES[name]()
    return plain_problem(
        Request(series.read(model=case.model, **case.data), change_prior(range(2)))
    )


def sides(problem):
    """The statistics of the two sides of CUT, merged in opposite orders and with an empty one."""
    model = problem.model
    rows = row_statistics(model, problem.series, jnp.arange(N + 1))  # the last is padding
    slot, empty = jnp.arange(N + 1), empty_statistics(model, problem.series)
    left = prefixes(model.merge, empty, select((slot < CUT) | (slot == N), rows, empty))[0]
    backwards = take(select(slot >= CUT, rows, empty), slice(None, None, -1))
    return left, prefixes(lambda a, b: model.merge(b, a), empty, backwards)[0]


def at_powers(problem, powers):
    """log m of the two sides, from the terms that the recursions add if they are independent."""
    model, segments = problem.model, sides(problem)
    if not model._independent:
        return jax.vmap(lambda power: model._log_joint(segments, power))(powers)
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *segments)
    sizes = jnp.array([len(side) for side in SIDES], powers.dtype)

    def total(power):
        terms = jax.vmap(lambda s, n: model._size_term(n, power) + model._data_term(s, power))
        return jnp.sum(terms(stacked, sizes))

    return jax.vmap(total)(powers)


@each
def test_marginal_likelihood_is_the_integral(name):
    """Also under jit and vmap, which `run` and `at_powers` apply, and in float32."""
    expected = [CASES[name]().grid.joint(SIDES, power) for power in POWERS]
    np.testing.assert_allclose(run(at_powers, problem(name), POWERS), expected, atol=1e-6)

    def narrow(leaf):
        return leaf.astype(np.float32) if np.asarray(leaf).dtype == np.float64 else leaf

    single = run(at_powers, jax.tree.map(narrow, problem(name)), POWERS.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, atol=5e-4)


@each
def test_posterior_is_the_enumeration_without_the_missing_rows(name):
    case = CASES[name]()
    gaps = [0, CUT, N]  # at the start, across the change and at the end
    given = {key: np.insert(c.astype(float), gaps, np.nan, 0) for key, c in case.data.items()}
    changes, plain = (jaxcp.Rate(0.3), 0.3) if name in RECURSIVE else (range(2), {0: 1, 1: 1})
    post = jaxcp.detect(model=case.model, changes=changes, **given)
    expected = enumerate_posterior(N, case.grid.marginal(), plain)
    spread = np.insert(expected.change_probs, gaps, 0)
    assert post.method == "exact"
    assert_matches(post, expected._replace(change_probs=spread), 1e-6)


def parameters(problem):
    model, (left, right) = problem.model, sides(problem)
    segments = jax.tree.map(lambda *parts: jnp.stack(parts), left, right, model.empty(left))
    used = jnp.array([True, True, False])
    keys = jax.random.split(jax.random.key(0), 2000)
    drawn = jax.vmap(lambda key: model._draw(key, segments, used))(keys)
    try:
        return drawn, model._conditional(segments, used)
    except jaxcp.InputError:
        return drawn, None


@each
def test_parameters_have_the_integrated_moments(name):
    grid = CASES[name]().grid
    drawn, conditional = run(parameters, problem(name))
    assert (conditional is None) == (name == "gamma_both")
    for parameter in grid.values:
        for j in range(2):
            mean = grid.mean(parameter, SIDES, j)
            std = np.sqrt(grid.mean(parameter, SIDES, j, 2) - mean**2)
            draws = drawn[parameter][:, j].reshape(2000, -1)[:, 0]
            assert draws.mean() == pytest.approx(mean, abs=0.09 * std)
            assert draws.std() == pytest.approx(std, rel=0.25)
            if conditional is None or parameter not in conditional.laws:
                continue
            law, logs = conditional.laws[parameter], conditional.log_weights
            weights = np.ones(1) if logs is None else np.exp(logs)
            first = {k: v.reshape(len(weights), 3, -1)[:, j, 0] for k, v in law.arguments.items()}
            means, variances = getattr(stats, law.name).stats(**first)
            assert weights @ means == pytest.approx(mean, abs=5e-3 * std)
            assert weights @ (variances + (means - mean) ** 2) == pytest.approx(std**2, rel=0.01)


@each
def test_wrong_support_names_the_first_row(name):
    case = CASES[name]()
    y = case.data["y"].astype(float)
    y[[2, 5]] = np.inf if case.bad is None else case.bad
    with pytest.raises(jaxcp.InputError, match=r"^y\[2[],]"):
        jaxcp.detect(model=case.model, **(case.data | {"y": y}))


# Families that have no grid. Each is checked against a reference in a file of its own.
VALUES = np.array([[3.0, 1], [0, 4], [5, 2], [9, 2], [4, 7], [12, 1], [20, 3]])
PRECISIONS = {"weights": np.arange(1.0, N + 1)}
OTHERS = {
    "sparse": (jaxcp.Normal(sparse=True), VALUES, PRECISIONS),
    "poisson_trend": (jaxcp.Poisson(trend=True), VALUES[:, 0], {}),
    "negative_binomial_trend": (jaxcp.NegativeBinomial(2, trend=True), VALUES[:, 0], {}),
    "autoregression": (jaxcp.Autoregression(2), VALUES[:, 0], {}),
    "ranks": (jaxcp.Ranks(), VALUES, {}),
    "weighted_default": (jaxcp.RobustTrend(), VALUES[:, 0], PRECISIONS),
}


@pytest.mark.parametrize("name", OTHERS)
def test_statistics_merge_in_any_grouping(name):
    model, y, columns = OTHERS[name]
    posed = plain_problem(Request(series.read(y, model, **columns), change_prior(range(2))))

    def scores(problem):
        family, whole = problem.model, statistics.whole(problem.model, problem.series)
        left, right = sides(problem)
        swapped = family.merge(right, left) if family._commutative else whole
        each = whole, family.merge(left, right), swapped, family.empty(whole)
        return jax.vmap(family.log_marginal)(jax.tree.map(lambda *parts: jnp.stack(parts), *each))

    found = run(scores, posed)
    np.testing.assert_allclose(found[:3], found[0], atol=1e-9)
    assert abs(found[3]) < 0.01


def test_log_beta():
    a, b = (grid.ravel() for grid in np.meshgrid(*[[1e-9, 0.5, 1, 7.9, 8, 30, 1e4]] * 2))
    np.testing.assert_allclose(run(log_beta, a, b), special.betaln(a, b), rtol=1e-11, atol=1e-10)
