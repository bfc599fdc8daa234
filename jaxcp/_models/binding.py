"""From the options of a normal model with one column to the family that serves them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._errors import InputError
from jaxcp._models import automatic
from jaxcp._models.coefficients import Anchored, Coefficients, Known, conjugate, normal_terms
from jaxcp._models.contract import SegmentModel, Series
from jaxcp._models.linear import KnownVariance, OwnVariance, SharedVariance
from jaxcp._priors.conjugate import LevelAndShift, NormalInverseGamma


def spans_segments(prior: Any) -> bool:
    """Whether `prior` is one normal distribution over the coefficients of all the segments."""
    if isinstance(prior, NormalInverseGamma):
        return np.ndim(prior.mean) == 2
    return isinstance(prior, LevelAndShift)


def _known(model: Any, name: str, flat: Coefficients, vague: bool) -> Known | None:
    line = getattr(model, name)
    if line is None:
        return None
    if jnp.atleast_1d(line).shape != (flat.size,):
        raise InputError(
            f"{name} has shape {jnp.shape(line)}, but the model has {flat.size} coefficient(s). "
            "Give one number for each, any intercept first."
        )
    return Known(flat.slopes, jnp.atleast_1d(line), vague, intercept=flat.intercept)


def _prior(model: Any, flat: Coefficients, series: Series) -> tuple[Coefficients, Array, Array]:
    prior, zero = model.prior, jnp.zeros((), series.rows.y.dtype)
    if prior == "auto":
        found = automatic.linear_scales(flat, series)
        return automatic.local_prior(flat, series, found), zero + 1, found.noise
    if isinstance(prior, str):
        return flat, zero, zero
    terms = normal_terms(prior.mean, prior.precision, flat.size, zero.dtype)
    return conjugate(flat, *terms), prior.shape, prior.scale


def bind(model: Any, flat: Coefficients, series: Series) -> SegmentModel:
    """The family for a `Normal`, `Trend` or `Regression` with independent errors."""
    explicit = not isinstance(model.prior, str)
    if (
        model.vary == "variance"
        or model.proportional is not False
        or getattr(model, "direction", None)
        or (explicit and not (isinstance(model.prior, NormalInverseGamma) and model.prior.scaled))
    ):
        raise InputError("These options have no family.")
    coefficients, shape, scale = _prior(model, flat, series)
    before, after = (_known(model, n, flat, not coefficients.proper) for n in ("before", "after"))
    if before is not None or after is not None:
        coefficients = Anchored(flat.slopes, coefficients, before, after, intercept=flat.intercept)
    spent = flat.size if model.prior == "reference" else 0
    if model.variance is not None:
        return KnownVariance(coefficients, spent, model._name, model.variance)
    family = OwnVariance if model.vary == "both" else SharedVariance
    return family(coefficients, spent, model._name, shape, scale)
