"""`Trend`: a polynomial in time that changes."""

from typing import Any, ClassVar

import jax.numpy as jnp

from jaxcp._errors import InputError, require_choice
from jaxcp._models.coefficients import Local
from jaxcp._models.contract import Model, SegmentModel, Series
from jaxcp._models.linear import OwnVariance, SharedVariance
from jaxcp._models.normal import moved, stated
from jaxcp._models.scales import scales
from jaxcp._numerics import moments
from jaxcp._numerics.trees import static
from jaxcp._priors.changes import is_count
from jaxcp._priors.checks import require_prior

MAX_DEGREE = 5


class Trend(Model):
    """A polynomial in the time since the first row, with independent normal errors.

    Time is a numeric `index` as it is, dates in days, and else positions. `prior` is "auto",
    "reference", "limit" or a `NormalInverseGamma`, the intercept first.
    """

    degree: int = static(default=1)
    vary: str = "both"
    prior: Any = "auto"
    _timed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not is_count(self.degree) or self.degree > MAX_DEGREE:
            raise InputError(
                f"degree={self.degree!r} is out of range. Give a whole number, 0 to {MAX_DEGREE}."
            )
        require_choice("vary", self.vary, ("both", "coefficients"))
        require_prior("Trend", self.prior, "auto", "reference", "limit", "NormalInverseGamma")

    def _bind(self, series: Series) -> SegmentModel:
        family = OwnVariance if self.vary == "both" else SharedVariance
        y, time = series.rows.y, series.rows.time
        if self.prior != "auto":
            return stated(family, self.prior, self.degree, "coefficients", y)
        found = scales(series, y, time if self.degree else None)
        zero = jnp.zeros_like(found.centre)
        spacing = time[jnp.maximum(series.size - 1, 0)] / jnp.maximum(series.size, 1).astype(
            y.dtype
        )
        spacing = jnp.where(spacing > 0, spacing, 1)
        floors = [found.precision * spacing ** (2 * i + 2) / 12 for i in range(self.degree)]
        scatter = moments.lower(jnp.diag(jnp.stack([*floors, zero])))
        line = moments.Moments(found.precision, (*[zero] * self.degree, found.centre), scatter)
        return family(Local(self.degree, line), 0, "coefficients", zero + 1, found.noise)

    def _moved(self, offset: Any) -> Model:
        return self._replace(prior=moved(self.prior, offset, self.degree))
