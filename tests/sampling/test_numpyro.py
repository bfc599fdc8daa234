"""The kernels under NumPyro's `MCMC`, and changes inside a user's own model."""

import itertools
import os
import pickle
import subprocess
import sys

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, HMCGibbs
from scipy import special

import jaxcp
from jaxcp.samplers import GibbsKernel, ReversibleJumpKernel, gibbs_fn, segmented

Y = np.array([1, 0, np.nan, 2, 1, 6, 4, np.nan, 7, 5, 2, 3])


@pytest.mark.parametrize(
    ("kernel", "chain_method"), [(ReversibleJumpKernel, "vectorized"), (GibbsKernel, "sequential")]
)
def test_kernels_run_under_mcmc(kernel, chain_method, capsys):
    sampler = kernel(Y, jaxcp.Poisson(), changes=range(2))
    options = {"num_chains": 2, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(sampler, num_warmup=50, num_samples=5000, **options)
    mcmc.run(jax.random.key(0))
    exact, changes = (
        jaxcp.detect(Y, jaxcp.Poisson(), changes=range(2)),
        mcmc.get_samples()["changes"],
    )
    visits = np.bincount(changes[:, 0], minlength=13) / len(changes)
    np.testing.assert_allclose(visits, [*exact.change_probs, exact.count_probs[0]], atol=0.02)
    np.testing.assert_allclose(sampler.posterior(mcmc).change_probs, exact.change_probs, atol=0.02)
    copy = pickle.loads(pickle.dumps(sampler.posterior(mcmc)))
    assert copy.summary() == sampler.posterior(mcmc).summary()
    assert arviz.from_numpyro(mcmc).posterior["changes"].shape == (2, 5000, 1)
    mcmc.print_summary()
    assert "changes[0]" in capsys.readouterr().out


PARALLEL = """
import jax, jaxcp, numpyro
kernel = jaxcp.samplers.ReversibleJumpKernel([0] * 9 + [9] * 9, jaxcp.Poisson(), changes=1)
mcmc = numpyro.infer.MCMC(kernel, num_warmup=50, num_samples=50, num_chains=2, progress_bar=False)
mcmc.run(jax.random.key(0))
print(mcmc.chain_method, mcmc.get_samples(True)["changes"][:, -1, 0])
"""


def test_parallel_chains():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    found = subprocess.check_output([sys.executable, "-c", PARALLEL], env=environment, text=True)
    assert found.strip() == "parallel [9 9]"


def test_changes_beside_nuts_agree_with_quadrature():
    y, season = np.array([1.0, 0, 3, 1, 9, 4, 11, 5]), np.tile([1.0, -1.0], 4)

    def model(y):
        amplitude = numpyro.sample("amplitude", dist.Normal(0.0, 1.0))
        rates, exposure = jaxcp.Poisson(dist.Gamma(2.0, 0.5)), jax.numpy.exp(amplitude * season)
        segmented("starts", y, rates, changes=range(3), exposure=exposure)

    grid = np.linspace(-2, 3, 400)
    exposure = np.exp(np.outer(grid, season))
    weights, flags = [], []
    for count in range(3):
        for changes in itertools.combinations(range(1, 8), count):
            value = -(grid**2) / 2 + np.log(exposure) @ y - np.log(special.comb(7, count))
            for a, b in itertools.pairwise((0, *changes, 8)):
                shape = 2 + y[a:b].sum()
                value += special.gammaln(shape) - shape * np.log(0.5 + exposure[:, a:b].sum(1))
                value += 2 * np.log(0.5)
            weights.append(np.exp(value))
            flags.append(np.isin(range(8), changes))
    weights = np.array(weights) / np.sum(weights)

    # The draws must follow the data of the run, and not those that `gibbs_fn` was first given.
    kernel = HMCGibbs(NUTS(model), gibbs_fn(model, y[::-1]), gibbs_sites=["starts"])
    mcmc = MCMC(kernel, num_warmup=100, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    draws = jax.tree.map(np.asarray, mcmc.get_samples())
    np.testing.assert_allclose(draws["starts"].mean(0), weights.sum(1) @ flags, atol=0.04)
    assert draws["amplitude"].mean() == pytest.approx(weights.sum(0) @ grid, abs=0.03)


def test_a_site_needs_stated_priors_and_whole_rows():
    with pytest.raises(jaxcp.InputError, match="explicit prior"):
        segmented("starts", np.ones(5), jaxcp.Poisson())
    with pytest.raises(jaxcp.InputError, match="Row 2 is missing"):
        segmented("starts", Y, jaxcp.Poisson(dist.Gamma(1.0, 1.0)))
