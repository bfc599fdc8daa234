"""`learn`, and the examples that differentiate."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import special, stats

import jaxcp
from examples import learn_a_prior, nuts_over_hyperparameters, train_features


def test_learn_recovers_the_prior_and_beats_the_default():
    learned, tuned, default = learn_a_prior.main()
    assert learned.converged and learned.losses[-1] < learned.losses[0] and tuned < default
    found = jax.tree.leaves((learned.model.prior, learned.changes))
    np.testing.assert_allclose(
        found, [*jax.tree.leaves(learn_a_prior.TRUTH), learn_a_prior.RATE], rtol=0.1
    )


def test_minibatches_of_ragged_counts(random):
    ys = [random.poisson(random.gamma(3.0, 2.0), n) for n in random.integers(10, 30, 400)]
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 300))
    settings = {"changes": 0, "optimizer": optimizer, "batch_size": 32}
    learned = jaxcp.learn(ys, jaxcp.Poisson(), **settings)
    prior = learned.model.prior
    assert learned.converged and learned.changes == 0 and len(learned.losses) == 300
    np.testing.assert_allclose([prior.concentration, prior.rate], [3.0, 0.5], rtol=0.2)
    with pytest.warns(jaxcp.ReliabilityWarning, match="more steps"):
        assert not jaxcp.learn(ys, jaxcp.Poisson(), steps=2, **settings).converged
    with pytest.raises(jaxcp.InputError, match=r"Series 1 of ys: y\[0\] is -1"):
        jaxcp.learn([[1], [-1]], jaxcp.Poisson())


def test_an_optimiser_may_hold_a_random_key_and_float32(random):
    ys = random.poisson(3e8, (2, 10))
    model = jaxcp.Poisson(dist.Gamma(3.0, 1e-8))
    optimizer = optax.MultiSteps(optax.noisy_sgd(0.01, key=0), 2)
    with pytest.warns(jaxcp.ReliabilityWarning, match="more steps"):
        learned = jaxcp.learn(ys, model, 0, optimizer, steps=5)
    assert len(set(learned.losses)) == 3
    total = ys.sum(1)
    exact = special.gammaln(3 + total) - (3 + total) * np.log(10 + 1e-8) + np.log(1e-24 / 2)
    assert learned.losses[0] == pytest.approx(
        special.gammaln(ys + 1).sum() / 2 - exact.mean(), 1e-6
    )
    copy = pickle.loads(pickle.dumps(learned))
    assert copy.to_dict() == learned.to_dict()


def test_float32_takes_out_the_offset(random):
    ys = (
        1e9
        + random.normal(0, 3, (40, 1))
        + random.normal(size=(40, 20)) * random.gamma(4, size=(40, 1))
    )
    wide, narrow = (
        jaxcp.learn(ys, jaxcp.Normal(), 0, optax.adam(0.1), dtype=dtype, tolerance=0.01)
        for dtype in ("float64", "float32")
    )
    assert narrow.losses[-1] == pytest.approx(wide.losses[-1], abs=1e-3)
    found, expected = (np.array(jax.tree.leaves(one.model._moved(1e9))) for one in (narrow, wide))
    np.testing.assert_allclose(found, expected, rtol=0.02, atol=0.02)


def test_float32_warns_of_a_wrong_gradient(random):
    ys, model = random.poisson(3e8, (2, 10)), jaxcp.Poisson(dist.Gamma(3e6, 1e-2))
    with pytest.warns(jaxcp.ReliabilityWarning) as caught:
        jaxcp.learn(ys, model, 0, optax.sgd(0.0), steps=1, dtype="float32")
    assert "In float32 the gradient is off" in str(caught[0].message)


def test_a_network_learns_features():
    before, after = train_features.main()
    assert before < 0.05 and after > 0.25


def optimising_the_chain(function, **settings):
    """`jit` for NumPyro, whose loop repays the optimisation that conftest.py turns off."""
    outermost = getattr(function, "__name__", "") == "_fori_collect_loop"
    options = {"xla_backend_optimization_level": 3} if outermost else None
    return jax.jit(function, compiler_options=options, **settings)


def test_nuts_agrees_with_a_grid(monkeypatch):
    counts = jaxcp.datasets.load("coal_counts")["disasters"]
    rates, typical = np.meshgrid(np.linspace(0.002, 0.15, 25), np.geomspace(0.3, 10, 12))
    evidence = np.vectorize(
        lambda r, t: (
            jaxcp.detect(
                counts, jaxcp.Poisson(dist.Gamma(2.0, 2 / t)), changes=jaxcp.Rate(r)
            ).log_evidence
        )
    )(rates, typical)
    weights = (
        np.exp(evidence - evidence.max())
        * stats.beta(1, 20).pdf(rates)
        * stats.norm.pdf(np.log(typical))
    )
    monkeypatch.setattr("numpyro.util.jit", optimising_the_chain)
    draws = nuts_over_hyperparameters.main()
    assert draws["rate"].mean() == pytest.approx(np.average(rates, weights=weights), rel=0.2)
