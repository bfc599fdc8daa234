"""Geweke's test: alternating a sampler's step with fresh data must leave the prior as it is."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcp
from jaxcp._engine.problem import Problem, pose
from jaxcp._models.contract import Row, Series
from jaxcp._numerics.launch import run
from jaxcp._numerics.trees import repeat
from jaxcp._priors.changes import change_prior
from jaxcp._sampling import gibbs
from jaxcp._sampling.gibbs import blocks
from jaxcp._sampling.jump import jump
from jaxcp._sampling.select import SampledModel
from jaxcp._sampling.uncollapsed import Uncollapsed, uncollapsed
from jaxcp.samplers import NumPyroModel

ROWS, COPIES, ROUNDS = 4, 1000, 30
X = np.array([[0.5], [1.5], [0.0], [1.0]])
WISHART = np.array([[0.5, 0.2], [0.2, 0.8]])


def posed(model, y, most, x=None):
    series = Series(Row(y, x=x, time=np.arange(ROWS) * 1.0), np.int32(ROWS))
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
    return run(pose, model, series, change_prior(range(most + 1)), np.ones(ROWS), None)


def with_data(series, y):
    return series._replace(rows=series.rows._replace(y=y))


def alternate(step, first, simulate, *inputs):
    """The draws after many rounds of new data given the state, and a step given the data."""
    random = np.random.default_rng(1)
    states = jax.tree.map(lambda leaf: np.repeat(leaf[None], COPIES, 0), first)
    for _ in range(ROUNDS):
        z = states.z
        owners = np.sum(z["changes"][:, None, :] <= np.arange(ROWS)[None, :, None], 2)
        each = {k: v[np.arange(COPIES)[:, None], owners] for k, v in z.items() if is_own(k)}
        keys = random.integers(2**32, size=(COPIES, 2), dtype=np.uint32)
        y = simulate(random, **each) * 1.0
        states = run(step, states._replace(rng_key=keys), y, *inputs, quick_compile=True)
    return states.z


def is_own(name):
    return name not in ("count", "changes") and not name.startswith("prior_")


def prior_changes(random, most, number):
    options = [list(itertools.combinations(range(1, ROWS), r)) for r in range(most + 1)]
    counts = random.integers(most + 1, size=number)
    chosen = [options[r][random.integers(len(options[r]))] for r in counts]
    return counts, np.array([[*c, *[ROWS] * (most - len(c))] for c in chosen])


def features(z):
    """Each quantity, and some that tie the levels of the hierarchy together."""
    found = {"count": z["count"], "first": z["changes"][:, 0], "last": z["changes"][:, -1]}
    last = (np.arange(len(z["count"])), z["count"])
    for name in set(z) - {"count", "changes"}:
        parts = {"": z[name]}
        if is_own(name):
            parts = {"first": z[name][:, 0], "last": z[name][last]}
            parts["step"] = np.abs(parts["last"] - parts["first"])
        for part, values in parts.items():
            for i, column in enumerate(values.reshape(len(values), -1).T):
                found[f"{name} {part} {i}"] = column
    for own, shared in [
        ("mean last 0", "prior_mean  0"),
        ("coefficients last 1", "prior_mean  1"),
    ]:
        if own in found and shared in found:
            gap = (found[own] - found[shared]) ** 2 * found["prior_precision  0"]
            found |= {"gap": gap, "scaled gap": gap / found["variance last 0"]}
    if "prior_scale" in z:
        found["scaled variance"] = found["variance first 0"] / z["prior_scale"]
    if "prior_rate" in z:
        found["scaled rate"] = found["rate last 0"] * z["prior_rate"]
    return found


def smallest_p(drawn, prior):
    """The least p-value of a difference between the two samples, adjusted for their number."""
    ours, theirs = features(drawn), features(prior)
    tests = [stats.ks_2samp(ours[k].round(9), theirs[k].round(9), method="asymp") for k in theirs]
    return len(tests) * min(test.pvalue for test in tests)


def check(model, y, simulate, prior, kernel=blocks, most=1, x=None, shared=None):
    """`shared(hierarchy, values)` names what is sampled for a model that has a closed form."""
    problem = posed(model if shared else SampledModel(model), y, most, x)
    sizes = {"capacity": most, "counts": tuple(range(most + 1)), "bounded": False}

    def shown(sampler, state):
        if shared is None:
            return state
        each = repeat(shared(sampler.model, state.values), most + 1)
        return state._replace(z=state.z | each | {"slot": jnp.arange(most + 1)})

    def first(problem):
        sampler = kernel(problem, **sizes)
        return shown(sampler, sampler.start(jax.random.PRNGKey(0), 0.5)), getattr(
            sampler, "interest", None
        )

    def step(states, ys, problem, interest):
        def one(state, y):
            sampler = kernel(problem._replace(series=with_data(problem.series, y)), **sizes)
            sampler = sampler._replace(interest=interest) if interest else sampler
            return shown(sampler, sampler.step(state))

        return jax.vmap(one)(states, ys)

    state, interest = run(first, problem)
    drawn = alternate(step, state, simulate, problem, interest)
    random = np.random.default_rng(2)
    counts, changes = prior_changes(random, most, 20 * COPIES)
    expected = prior(random, 20 * COPIES, most + 1) | {"count": counts, "changes": changes}
    if shared:
        expected["slot"] = np.tile(np.arange(most + 1), (20 * COPIES, 1))
    assert set(expected) == set(drawn)
    assert smallest_p(drawn, expected) > 1e-3


def test_gamma_rates():
    def prior(random, number, slots):
        rate = random.gamma(6, 1 / 2, number)
        return {"prior_rate": rate, "rate": random.gamma(2, size=(number, slots)) / rate[:, None]}

    model = jaxcp.Poisson(jaxcp.Hierarchical(shape=2, rate=dist.Gamma(6.0, 2.0)))
    check(model, np.ones(ROWS), lambda random, rate: random.poisson(rate), prior)


def normal_rows(random, mean, variance, covariance):
    noise = random.normal(size=(*mean.shape, 1))
    return mean + (np.linalg.cholesky(covariance) @ noise)[..., 0]


def normal_prior(vary, scaled, proportional, random, number, slots):
    """Two columns, written out from the definition of `Hierarchical`."""
    scale, centre = random.gamma(8, 1 / 4, number), random.normal([1, -1], 0.4, (number, 2))
    units = stats.invwishart(7, 2 * np.eye(2)).rvs(number * slots, random)
    covariance = units.reshape(number, slots, 2, 2) * scale[:, None, None, None]
    first = np.broadcast_to(covariance[:, :1], covariance.shape)
    if vary == "mean" or proportional:
        ratios = random.gamma(3, 1 / 3, (number, slots)) if proportional else 1
        covariance = first / np.where(np.arange(slots) > 0, ratios, 1)[..., None, None]
    found = {"covariance": covariance, "variance": np.diagonal(covariance, 0, 2, 3)}
    found |= {"prior_scale": scale, "mean": np.repeat(centre[:, None], slots, 1)}
    if vary == "variance":
        return found
    if scaled:
        precision = random.gamma(6, 1 / 2, number)
        spread = (first if proportional else covariance) / precision[:, None, None, None]
    else:
        precision = stats.wishart(8, WISHART).rvs(number, random)
        spread = np.linalg.inv(precision)[:, None]
    mean = normal_rows(random, found["mean"], None, spread)
    return found | {"mean": mean, "prior_mean": centre, "prior_precision": precision}


@pytest.mark.parametrize(
    ("vary", "scaled", "proportional"),
    [
        pytest.param("mean", True, False, id="2.2.9, 2.2.23, 2.6.8"),
        pytest.param("both", False, False, id="2.2.41"),
        pytest.param("both", True, True, id="2.2.50"),
        pytest.param("variance", True, True, id="2.2.56"),
    ],
)
def test_normal_hierarchies(vary, scaled, proportional, monkeypatch):
    monkeypatch.setattr(gibbs, "_LEAPS", 1)
    precision = dist.Gamma(6.0, 2.0) if scaled else dist.Wishart(8.0, scale_matrix=WISHART)
    prior = jaxcp.Hierarchical(
        mean=dist.Normal(np.array([1.0, -1.0]), 0.4),
        precision="auto" if vary == "variance" else precision,
        shape=3,
        scale=dist.Gamma(8.0, 4.0),
        scaled=scaled,
    )
    model = jaxcp.Normal(vary=vary, prior=prior, proportional=proportional)
    y = np.random.default_rng(0).normal(size=(ROWS, 2))
    check(model, y, normal_rows, functools.partial(normal_prior, vary, scaled, proportional))


def by_slot(draws, slot):
    return draws[np.arange(COPIES)[:, None], slot]


def test_a_shared_variance():
    def prior(random, number, slots):
        return {"variance": np.repeat(2 / random.gamma(3, size=(number, 1)), slots, 1)}

    def rows(random, variance, slot):
        levels = by_slot(random.normal(size=(COPIES, 3)), slot) / 0.5**0.5
        return 1 + variance**0.5 * (levels + random.normal(size=levels.shape))

    def shared(hierarchy, values):
        return {"variance": jnp.exp(-values["u"])}

    model = jaxcp.Normal(vary="mean", prior=jaxcp.NormalInverseGamma(1.0, 0.5, 3.0, 2.0))
    check(model, np.array([0.3, -1.0, 2.0, 0.5]), rows, prior, shared=shared)


def test_a_shared_mean_by_reversible_jump():
    def prior(random, number, slots):
        return {"mean": np.repeat(random.normal(1, 2**0.5, (number, 1)), slots, 1)}

    def rows(random, mean, slot):
        return random.normal(mean, by_slot(2 / random.gamma(3, size=(COPIES, 3)), slot) ** 0.5)

    def shared(hierarchy, values):
        return {"mean": hierarchy.base._warp().at(values["u"])[0]}

    model = jaxcp.Normal(vary="variance", prior=jaxcp.NormalInverseGamma(1.0, 0.5, 3.0, 2.0))
    check(model, np.array([0.3, -1.0, 2.0, 0.5]), rows, prior, jump, 2, shared=shared)


def test_a_shared_covariance():
    def prior(random, number, slots):
        drawn = stats.invwishart(6, WISHART).rvs(number, random)
        return {"covariance": np.repeat(drawn[:, None], slots, 1)}

    def rows(random, covariance, slot):
        levels = by_slot(
            normal_rows(random, np.zeros((COPIES, 2, 2)), None, covariance[:, :2]), slot
        )
        return normal_rows(random, np.array([1.0, -1.0]) + levels / 0.5**0.5, None, covariance)

    def shared(hierarchy, values):
        colour = hierarchy.base.frame.colour
        return {"covariance": colour @ values["covariance"] @ colour.T}

    stated = jaxcp.NormalInverseWishart(np.array([1.0, -1.0]), 0.5, 6.0, WISHART)
    y = np.random.default_rng(0).normal(size=(ROWS, 2))
    check(jaxcp.Normal(vary="mean", prior=stated), y, rows, prior, shared=shared)


def test_conjugate_regressions_with_two_changes():
    """Equation 2.2.40's hierarchy, for lines, and by reversible jump."""

    def prior(random, number, slots):
        centre, precision = random.normal([1, -1], 0.4, (number, 2)), random.gamma(6, 1 / 2, number)
        variance = 2 / random.gamma(3, size=(number, slots))
        spread = np.sqrt(variance / precision[:, None])[..., None]
        lines = centre[:, None] + spread * random.normal(size=(number, slots, 2))
        own = {"coefficients": lines, "variance": variance}
        return own | {"prior_mean": centre, "prior_precision": precision}

    def rows(random, coefficients, variance):
        return random.normal(coefficients[..., 0] + coefficients[..., 1] * X[:, 0], variance**0.5)

    mean = dist.Normal(np.array([1.0, -1.0]), 0.4)
    model = jaxcp.Regression(prior=jaxcp.Hierarchical(mean, dist.Gamma(6.0, 2.0), 3, 2))
    check(model, np.array([0.3, -1.0, 2.0, 0.5]), rows, prior, jump, 2, X)


def test_uncollapsed_jump_and_its_mutants(monkeypatch):
    """One compilation serves all three, since the terms are switched off by traced numbers."""
    priors = {"loc": dist.Normal(0.0, 0.7), "scale": dist.Gamma(4.0, 2.0)}
    model = NumPyroModel(priors, lambda p, row: dist.StudentT(3.0, p["loc"], p["scale"]))
    problem = posed(model, np.array([0.3, -1.0, 2.0, 0.5]), 2)

    def first(problem: Problem):
        sampler = uncollapsed(problem, None, capacity=2, counts=(0, 1, 2), bounded=False)
        return sampler, sampler.start(jax.random.PRNGKey(0), 0.5)

    def step(states, ys, sampler, kept):
        jacobian, ratio = NumPyroModel._log_jacobian, Uncollapsed._proposal_ratio
        with monkeypatch.context() as patch:
            patch.setattr(NumPyroModel, "_log_jacobian", lambda *a: kept[0] * jacobian(*a))
            patch.setattr(Uncollapsed, "_proposal_ratio", lambda *a: kept[1] * ratio(*a))
            return jax.vmap(
                lambda state, y: sampler._replace(series=with_data(sampler.series, y)).step(state)
            )(states, jnp.asarray(ys))

    def rows(random, loc, scale):
        return loc + scale * random.standard_t(3, loc.shape)

    random, number = np.random.default_rng(2), 20 * COPIES
    counts, changes = prior_changes(random, 2, number)
    expected = {"count": counts, "changes": changes, "loc": random.normal(0, 0.7, (number, 3))}
    expected["scale"] = random.gamma(4, 1 / 2, (number, 3))
    sampler, state = run(first, problem)
    right, no_jacobian, no_ratio = (
        smallest_p(alternate(step, state, rows, sampler, np.array(kept)), expected)
        for kept in ([1.0, 1.0], [0.0, 1.0], [1.0, 0.0])
    )
    assert right > 1e-3
    assert no_jacobian < 1e-6
    assert no_ratio < 1e-6
