"""NUTS over the rate of changes and the prior's scale, with every segmentation summed out."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxcp


def model(counts: np.ndarray) -> None:
    rate = numpyro.sample("rate", dist.Beta(1.0, 20.0))
    typical = numpyro.sample("typical", dist.LogNormal(0.0, 1.0))
    segments = jaxcp.Poisson(prior=dist.Gamma(2.0, 2.0 / typical))
    numpyro.factor("y", jaxcp.log_evidence(counts, segments, changes=jaxcp.Rate(rate)))


def main() -> dict[str, jax.Array]:
    mcmc = MCMC(NUTS(model), num_warmup=150, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0), jaxcp.datasets.load("coal_counts")["disasters"])
    mcmc.print_summary()
    return mcmc.get_samples()


if __name__ == "__main__":
    main()
