"""From the options of a normal model with one column to the family that serves them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp import _checks
from jaxcp._errors import InputError
from jaxcp._models import weights
from jaxcp._models.contract import Series
from jaxcp._models.normal import auto_prior
from jaxcp._models.normal.coefficients import Anchored, Coefficients, Known, conjugate, normal_terms
from jaxcp._models.normal.conjugate import KnownVariance, Linear, OwnVariance, SharedVariance
from jaxcp._models.normal.nonconjugate import joint_prior
from jaxcp._models.normal.nonconjugate.changing_variance import ChangingVariance, CommonMean
from jaxcp._models.normal.nonconjugate.own_coefficients import Directed, OwnCoefficients, Unscaled
from jaxcp._priors.conjugate import LevelAndShift, NormalInverseGamma, NormalInverseWishart
from jaxcp._priors.hierarchical import Hierarchical


class _Prior(NamedTuple):
    coefficients: Coefficients
    shape: Array
    scale: Array
    noise: str = "gamma"  # see `Nonconjugate`
    scaled: bool = True


def spans_segments(prior: Any) -> bool:
    """Whether `prior` is one normal distribution over the coefficients of all the segments."""
    if isinstance(prior, NormalInverseGamma):
        return np.ndim(prior.mean) == 2
    return isinstance(prior, LevelAndShift)


def bind(model: Any, flat: Coefficients, series: Series) -> Linear:
    """The family for a `Normal`, `Trend` or `Regression` with independent errors."""
    if model.variance is not None:
        model = model._replace(variance=_number("variance", model.variance))
    if model.vary == "variance":
        family = _common(model, flat, series)
    elif spans_segments(model.prior) or isinstance(model.prior, Hierarchical):
        family = _stacked(model, flat, series)
    else:
        family = _separate(model, flat, series)
    family = family._replace(weighted=series.rows.weights is not None)
    if (
        family.coefficients.proper
        or series.rows.x is None
        or isinstance(family, joint_prior.JointPrior)
    ):
        return family
    return family._replace(suspects=auto_prior.suspects(flat, series))


def _number(name: str, value: Any) -> Array:
    if jnp.size(value) != 1:
        raise InputError(
            f"{name} has shape {jnp.shape(value)}, but y has one column. Give one number."
        )
    return jnp.reshape(value, ())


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


def _noise(prior: Any, flat: Coefficients, zero: Array) -> _Prior:
    """Flat coefficients, under what `prior` says of the variance."""
    if isinstance(prior, str) or getattr(prior, "shape", 1) is None:
        return _Prior(flat, zero, zero, "reference")
    if isinstance(prior, NormalInverseWishart):
        return _Prior(flat, prior.df / 2, _number("The prior's scale", prior.scale) / 2)
    if isinstance(prior, Hierarchical):
        if not prior._integrated:
            raise InputError(
                f"{prior!r} must be sampled, which only detect does. Use detect, or mean='flat'."
            )
        if prior._vague:
            return _Prior(flat, prior.shape, zero, "exchangeable")
    return _Prior(flat, prior.shape, _number("The prior's scale", prior.scale))


def _prior(model: Any, flat: Coefficients, series: Series) -> _Prior:
    prior, zero = model.prior, jnp.zeros((), series.rows.y.dtype)
    if prior == "auto":
        found = auto_prior.linear_scales(flat, series)
        if model.variance is not None:
            spread = jnp.maximum(found.spread, model.variance / weights.typical(series))
            found = found._replace(noise=model.variance, spread=spread)
        if model.vary != "variance":
            return _Prior(auto_prior.local_prior(flat, series, found), zero + 1, found.noise)
        unscaled = auto_prior.global_prior(flat, series, found).rescaled(1 / found.noise)
        return _Prior(unscaled, zero + 1, found.noise, scaled=False)
    noise = _noise(prior, flat, zero)
    if isinstance(prior, str | Hierarchical):
        return noise
    terms = normal_terms(prior.mean, prior.precision, flat.size, zero.dtype)
    scaled = prior.scaled and model.vary != "variance"
    return noise._replace(coefficients=conjugate(flat, *terms), scaled=scaled)


def _settings(model: Any, prior: _Prior) -> dict[str, Any]:
    """The keywords of a `Nonconjugate` family."""
    ratio = None if isinstance(model.proportional, bool) else model.proportional
    variances = "one" if model.vary == model._name else "free" if ratio is None else "fixed"
    # With one unknown variance, the density 1 / scale on its scale is 1 / variance.
    noise = "reference" if prior.noise == "exchangeable" and variances != "free" else prior.noise
    given = {"variance": model.variance, "ratio": ratio}
    return {"variances": variances, "noise": noise, "scaled": prior.scaled, **given}


def _separate(model: Any, flat: Coefficients, series: Series) -> Linear:
    prior = _prior(model, flat, series)
    coefficients, settings = prior.coefficients, _settings(model, prior)
    before, after = (_known(model, n, flat, not coefficients.proper) for n in ("before", "after"))
    if before is not None or after is not None:
        coefficients = Anchored(flat.slopes, coefficients, before, after, intercept=flat.intercept)
    spent = flat.size if model.prior == "reference" else 0
    fields = coefficients, spent, model._name, prior.shape, prior.scale
    if (direction := getattr(model, "direction", None)) is not None:
        return Directed(*fields, **settings, sign=1 if direction == "up" else -1)
    if settings["variances"] == "fixed":
        return OwnCoefficients(*fields, **settings)
    if model.variance is not None:
        coefficients = coefficients if prior.scaled else coefficients.rescaled(model.variance)
        return KnownVariance(coefficients, spent, model._name, model.variance)
    if not prior.scaled:
        return (Unscaled if model.vary == "both" else OwnCoefficients)(*fields, **settings)
    return (OwnVariance if model.vary == "both" else SharedVariance)(*fields)


def _common(model: Any, flat: Coefficients, series: Series) -> Linear:
    prior = _prior(model, flat, series)
    name = "after" if model.before is None else "before"
    known = _known(model, name, flat, prior.noise != "gamma")
    if known is not None:
        prior = prior._replace(coefficients=known, scaled=True)
    settings = _settings(model, prior)
    spent = flat.size if prior.coefficients is flat else 0
    fields = prior.coefficients, spent, model._name, prior.shape, prior.scale
    plain = settings["variances"] == "free" and prior.noise != "exchangeable"
    if plain and known is not None:
        return OwnVariance(*fields)
    if not plain or flat.slopes or isinstance(model.prior, Hierarchical):
        return ChangingVariance(*fields, **settings)
    family = CommonMean(*fields)
    if not family._proper:
        return family
    blocks = auto_prior.block_moments(flat, series, 8), auto_prior.block_sizes(series, 8)
    return family.located(*blocks, series)


def _stacked(model: Any, flat: Coefficients, series: Series) -> Linear:
    stated, dtype = model.prior, series.rows.y.dtype
    prior = _noise(stated, flat, jnp.zeros((), dtype))._replace(scaled=stated.scaled)
    settings = _settings(model, prior)
    fields = model._name, prior.shape, prior.scale
    if isinstance(stated, LevelAndShift):
        level = normal_terms(stated.level, stated.level_precision, flat.size, dtype)
        shift = normal_terms(stated.shift, stated.shift_precision, flat.size, dtype)
        rows = jnp.stack([joint_prior.prior_rows(*level), joint_prior.prior_rows(*shift)])
        return joint_prior.Walk(flat, 0, *fields, jnp.stack([level[0], shift[0]]), rows, **settings)
    if isinstance(stated, NormalInverseGamma):
        if stated.mean.shape != (2, flat.size):
            raise InputError(
                f"The prior's mean has shape {stated.mean.shape}. For two phases give "
                f"(2, {flat.size}): a row for each, any intercept first."
            )
        _, precision = normal_terms(stated.mean.ravel(), stated.precision, 2 * flat.size, dtype)
        return joint_prior.TwoPhases(flat, 0, *fields, stated.mean, precision, **settings)
    root, spread = _population(stated.precision, flat, series)
    return joint_prior.Exchangeable(flat, flat.size, *fields, root, spread=spread, **settings)


def _population(precision: Any, flat: Coefficients, series: Series) -> tuple[Array, Array | None]:
    """The root of an exchangeable prior's precision, and the gamma prior of its multiplier."""
    dtype = series.rows.y.dtype
    if _checks.is_distribution(precision, "Gamma"):
        gamma = jnp.stack([precision.concentration, precision.rate]).astype(dtype)
        return jnp.eye(flat.size, dtype=dtype), gamma
    if not isinstance(precision, str):
        return joint_prior.prior_rows(*normal_terms(0, precision, flat.size, dtype))[:, :-1], None
    found = auto_prior.linear_scales(flat, series)
    one_row = auto_prior.global_prior(flat, series, found).rescaled(1 / found.precision).imaginary
    root = joint_prior.rows_of(one_row, flat.intercept)[-flat.size :, :-1]
    return root, jnp.stack([jnp.ones((), dtype), found.spread / found.noise])
