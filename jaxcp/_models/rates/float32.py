"""`GammaRate` for float32, in which lgamma(events) - events x log(exposure) cancels badly."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._models.adapters.base import Steadied
from jaxcp._models.rates.poisson import Events, GammaRate
from jaxcp._numerics.special import deviance, lgamma_remainder


class Deviance(Steadied):
    """Leaves out the likelihood at the rate `overall`, which all segmentations share."""

    base: GammaRate

    def log_marginal(self, statistics: Events, power: ArrayLike = 1.0) -> Array:
        prior = self.base
        shape, rate = prior._updated(statistics, power)
        density = prior.shape * jnp.log(self.overall) - prior.rate * self.overall
        fit = deviance(shape, rate * self.overall) + lgamma_remainder(shape)
        return fit + density + prior._normaliser()


def as_deviance(family: GammaRate, whole: Events) -> tuple[Deviance, Array]:
    """The family, and the log likelihood that its scores leave out of the `whole` series."""
    events, exposure, constant = whole
    overall = lax.stop_gradient((family.shape + events) / (family.rate + exposure))
    return Deviance(family, overall), events * jnp.log(overall) - exposure * overall + constant
