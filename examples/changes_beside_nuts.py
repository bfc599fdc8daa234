"""Changes inside your own NumPyro model: NUTS fits a season, and Gibbs draws the changes whole."""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, HMCGibbs

import jaxcp
from jaxcp.samplers import gibbs_fn, segmented


def model(counts: Any, season: Any) -> None:
    amplitude = numpyro.sample("amplitude", dist.Normal(0.0, 1.0))
    exposure = jax.numpy.exp(amplitude * season)
    rates = jaxcp.Poisson(dist.Gamma(2.0, 0.5))
    segmented("starts", counts, rates, changes=jaxcp.Rate(0.01), exposure=exposure)


def main() -> None:
    season = np.sin(2 * np.pi * np.arange(120) / 12)
    counts = np.random.default_rng(0).poisson(np.repeat([3.0, 8.0], 60) * np.exp(0.6 * season))
    kernel = HMCGibbs(NUTS(model), gibbs_fn(model, counts, season), gibbs_sites=["starts"])
    mcmc = MCMC(kernel, num_warmup=200, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0), counts, season)
    draws = mcmc.get_samples()
    change_probs = np.mean(np.asarray(draws["starts"]), 0)
    print(f"amplitude {draws['amplitude'].mean():.2f} ± {draws['amplitude'].std():.2f} (true: 0.6)")
    print(f"P(a change at {change_probs.argmax()}) = {change_probs.max():.2f} (true: 60)")


if __name__ == "__main__":
    main()
