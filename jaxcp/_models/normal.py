"""`Normal`: a level that changes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._errors import InputError, require_choice
from jaxcp._models.coefficients import Coefficients, Conjugate, conjugate
from jaxcp._models.contract import Model, SegmentModel, Series
from jaxcp._models.linear import OwnVariance, SharedVariance
from jaxcp._models.scales import scales
from jaxcp._numerics.moments import Moments
from jaxcp._priors.checks import require_prior


class Normal(Model):
    """Independent normal observations whose mean, or mean and variance, change.

    `prior` is "auto", "reference", "limit" or a `NormalInverseGamma`.
    """

    vary: str = "both"
    prior: Any = "auto"

    def __post_init__(self) -> None:
        require_choice("vary", self.vary, ("both", "mean"))
        require_prior("Normal", self.prior, "auto", "reference", "limit", "NormalInverseGamma")

    def _bind(self, series: Series) -> SegmentModel:
        family = OwnVariance if self.vary == "both" else SharedVariance
        if self.prior != "auto":
            return stated(family, self.prior, 0, "mean", series.rows.y)
        found = scales(series, series.rows.y)
        zero = jnp.zeros_like(found.centre)
        level = Conjugate(0, Moments(found.precision, (found.centre,), ((zero,),)))
        return family(level, 0, "mean", zero + 1, found.noise)

    def _moved(self, offset: Any) -> Model:
        return self._replace(prior=moved(self.prior, offset, 0))


def stated(family: type[OwnVariance], prior: Any, slopes: int, name: str, y: Array) -> OwnVariance:
    """The linear family under an improper or an explicit prior."""
    if isinstance(prior, str):
        zero = jnp.zeros((), y.dtype)
        spent = slopes + 1 if prior == "reference" else 0
        return family(Coefficients(slopes), spent, name, zero, zero)
    if not prior.scaled:
        raise InputError("This model needs a prior scaled by the variance. Use scaled=True.")
    return family(conjugate(prior, slopes), 0, name, prior.shape, prior.scale)


def moved(prior: Any, offset: Any, slopes: int) -> Any:
    """The prior of a linear family for y - offset."""
    if isinstance(prior, str):
        return prior
    size = len(prior.mean) if jnp.ndim(prior.mean) else slopes + 1
    return prior._replace(mean=prior.mean - offset * (np.arange(size) == 0))
