"""`Normal` for y of shape (n, p): from its settings to a family.

| settings | family |
|---|---|
| `sparse=True` | `sparse.Sparse` |
| `vary="variance"` around an unknown mean | `common_mean` |
| a known first or last mean, `proportional=`, or an unknown `precision` | `nonconjugate` |
| any other that has a closed form | `conjugate.Multivariate` |
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp import _checks
from jaxcp._errors import InputError
from jaxcp._models import weights
from jaxcp._models.contract import Row, Rule, SegmentModel, Series
from jaxcp._models.normal.multivariate import sparse, whitening
from jaxcp._models.normal.multivariate.common_mean import CommonMeanVector
from jaxcp._models.normal.multivariate.conjugate import Level, Multivariate, Wishart
from jaxcp._models.normal.multivariate.nonconjugate import NonconjugateMultivariate
from jaxcp._models.normal.multivariate.whitening import Frame
from jaxcp._numerics import layouts
from jaxcp._priors.conjugate import NormalInverseWishart
from jaxcp._priors.hierarchical import Hierarchical


def _kind(prior: Any) -> Any:
    """The prior's word, or its class. A list is of one kind."""
    first = prior[0] if isinstance(prior, list | tuple) else prior
    return first if isinstance(first, str) else type(first)


def _priors(model: Any) -> tuple[Any, ...]:
    return tuple(model.prior) if isinstance(model.prior, list | tuple) else (model.prior,)


def _common_mean(model: Any) -> Any:
    """The known mean of all segments, if there is one."""
    if model.vary != "variance":
        return None
    return model.after if model.before is None else model.before


def _covariance(model: Any) -> str:
    if model.variance is not None:
        return "known"
    return "shared" if model.vary == "mean" or model.proportional is not False else "own"


def needs_gibbs(model: Any, most_changes: int | None) -> bool:
    """Whether the means and the covariances cannot both be integrated out, for so many changes."""
    kind, own = _kind(model.prior), _covariance(model) == "own"
    if _common_mean(model) is not None:
        return False
    if model.vary == "variance":
        if own and isinstance(kind, str):  # an improper prior leaves one change as the default
            return kind == "auto" if most_changes is None else most_changes > 1
        return own or kind in (NormalInverseWishart, Hierarchical)
    if kind is Hierarchical:
        return own or not model.prior._integrated
    return not getattr(model.prior, "scaled", True)


def rules(model: Any, rows: Row) -> list[Rule]:
    """Under an improper prior on the covariance, no column may be a combination of the others."""
    kind, columns = _kind(model.prior), rows.y.shape[1]
    for df in (getattr(prior, "df", columns) for prior in _priors(model)):
        if model.variance is None and not isinstance(df, jax.core.Tracer) and df <= columns - 1:
            raise InputError(
                f"The prior's df is {df:g}, but y has {columns} columns. Give more than "
                f"{columns - 1}."
            )
    vague = kind in ("reference", "limit") or (kind is Hierarchical and model.prior._vague)
    if not vague or model.variance is not None:
        return []
    y = rows.y
    xp = y.__array_namespace__()
    moved = y - y[:1]
    lengths = xp.sqrt(xp.sum(moved**2, axis=0, keepdims=True))
    rest = xp.abs(xp.diagonal(xp.linalg.qr(moved / xp.where(lengths > 0, lengths, 1), mode="r")))
    sound = xp.pad(rest > xp.finfo(y.dtype).eps ** 0.5, (0, y.shape[1] - len(rest)))
    requirement = (
        "no column may be constant or a combination of those before it under an improper prior, "
        "and there must be more rows than columns. "
    )
    return [
        Rule(
            "y",
            xp.broadcast_to((sound | (xp.arange(len(sound)) != j))[None], y.shape),
            f'{requirement}Drop column {j} (counted from 0), or use prior="auto".',
        )
        for j in range(y.shape[1])
    ]


def moved(model: Any, offset: Any) -> Any:
    """The same model for y - offset."""

    def shifted(prior: Any) -> Any:
        centre = getattr(prior, "mean", "flat")
        return prior if isinstance(centre, str) else prior._replace(mean=centre - offset)

    if _kind(model.prior) is Hierarchical and not model.prior._integrated:
        return None
    listed = isinstance(model.prior, list | tuple)
    known = {name: getattr(model, name) for name in ("before", "after")}
    centres: list[Any] = [getattr(prior, "mean", None) for prior in _priors(model)]
    if any(np.shape(v) not in ((), np.shape(offset)) for v in (*known.values(), *centres)):
        return None  # `bind` names the fault
    return model._replace(
        prior=tuple(map(shifted, model.prior)) if listed else shifted(model.prior),
        **{name: value - offset for name, value in known.items() if value is not None},
    )


def _vector(name: str, value: Any, y: Array) -> Array:
    return _checks.vector(name, value, y.shape[1]).astype(y.dtype)


def _matrix(name: str, value: Any, y: Array) -> Array:
    return _checks.matrix(name, value, y.shape[1]).astype(y.dtype)


def _refuse_others(model: Any, columns: int) -> None:
    """Refuse the settings that have no meaning, or no closed form, for several columns."""
    kind = _kind(model.prior)
    for name, idle in (("errors", "independent"), ("direction", None)):
        if getattr(model, name) != idle:
            raise InputError(
                f"{name}={getattr(model, name)!r} is for one column, but y has {columns}. "
                f"Choose a column, or leave {name}= out."
            )
    if kind not in ("auto", "reference", "limit", NormalInverseWishart, Hierarchical):
        raise InputError(
            f"A {kind.__name__} is for one column, but y has {columns}. Use a NormalInverseWishart."
        )
    if needs_gibbs(model, 1):
        raise InputError(
            f"For several columns {model!r} has no closed form, so only detect serves it, by Gibbs "
            'sampling. Use detect, use vary="both" with a scaled prior, or with vary="variance" '
            'give the common mean as before= or use prior="auto".'
        )
    if kind is Hierarchical:
        fixed = not isinstance(model.prior.precision, str) and not _is_gamma(model.prior.precision)
        if fixed and jnp.ndim(model.prior.precision):
            raise InputError("For several columns Hierarchical's precision must be one number.")
        if model.before is not None or model.after is not None:
            raise InputError(
                "Hierarchical makes the means exchangeable, so none of them can be known. Leave "
                "out before= and after=, or use another prior."
            )
        if model.proportional is True and not fixed:
            raise InputError(
                "The ratio and Hierarchical's precision cannot both be unknown. Give a number for "
                "proportional= or for precision=."
            )


def _is_gamma(value: Any) -> bool:
    return hasattr(value, "concentration")


def _frame(model: Any, series: Series) -> Frame:
    """An explicit prior takes nothing from the data, so that it serves streams too."""
    y, kind = series.rows.y, _kind(model.prior)
    origin = _vector("", 0, y)
    if model.variance is not None:
        centre = origin if kind is NormalInverseWishart else weights.average(series, y)
        return whitening.frame(centre, _matrix("variance", model.variance, y))
    if kind is NormalInverseWishart:
        return whitening.frame(origin, _matrix("", 1, y))
    return whitening.around_noise(series) if kind == "auto" else whitening.standardised(series)


def _wishart(model: Any, frame: Frame, y: Array) -> Wishart | None:
    prior, kind = model.prior, _kind(model.prior)
    if kind == "auto" and model.variance is None:
        # For one column this is the InverseGamma(1, noise) of the univariate model.
        scale = jnp.diag(frame.kept * frame.rank + 1)
        return Wishart(2 * frame.rank, layouts.matrix(scale))
    if isinstance(prior, str) or model.variance is not None or getattr(prior, "_vague", False):
        return None
    df, scale = getattr(prior, "df", None), _matrix("The prior's scale", prior.scale, y)
    if df is None:
        df, scale = 2 * prior.shape + y.shape[1] - 1, 2 * scale
    return Wishart(jnp.asarray(df, y.dtype), layouts.matrix(frame.whiten @ scale @ frame.whiten.T))


def bind(model: Any, series: Series) -> SegmentModel:
    """The family for `Normal` on a series of several columns."""
    if model.sparse:
        return sparse.bind(model, series)
    y, prior, kind = series.rows.y, model.prior, _kind(model.prior)
    _refuse_others(model, y.shape[1])
    frame, zero = _frame(model, series), jnp.zeros((), y.dtype)

    def known(name: str, value: Any) -> Level:
        return Level(layouts.vector(frame.inward(_vector(name, value, y))), zero, zero, zero)

    def spread() -> Array:
        """The variance of the series in units of the noise's, as `scales` has it."""
        white = frame if kind == "auto" or model.variance is not None else None
        found = whitening.spread_in(white or whitening.around_noise(series), series)
        return jnp.maximum(found, 1 / weights.typical(series))

    level, centre, means, gamma = known("", frame.centre), None, "proper", None
    common = model.vary == "variance" and _covariance(model) == "own"
    common, width = common and _common_mean(model) is None, None
    if _common_mean(model) is not None:
        level = known("after" if model.before is None else "before", _common_mean(model))
    elif common and kind == "auto":
        width = 4 * spread()
    elif common:
        level, means = level._replace(flat=zero + 1, spent=zero + 1), "flat"
    elif model.vary == "variance":  # exchangeable means with no spread
        centre, means = (1 / (4 * spread()), means) if kind == "auto" else (zero, "exchangeable")
    elif kind == "auto":
        level = level._replace(slack=4 * spread())
    elif kind is NormalInverseWishart:
        level = known("The prior's mean", prior.mean)._replace(slack=zero + 1 / prior.precision)
    elif kind is Hierarchical:
        centre, means = zero, "exchangeable"
        if isinstance(prior.precision, str):
            gamma = zero + 1, spread()
        elif _is_gamma(prior.precision):
            gamma = zero + prior.precision.concentration, zero + prior.precision.rate
        else:
            level = level._replace(slack=zero + 1 / prior.precision)
    else:
        level, means = level._replace(flat=zero + 1, spent=zero + (kind == "reference")), "flat"
    wishart = _wishart(model, frame, y)
    family = Multivariate(frame, level, wishart, centre, zero, _covariance(model), means)
    family = family._replace(weighted=series.rows.weights is not None)
    if common:
        return CommonMeanVector(family, width)
    ends = [
        None if value is None or model.vary == "variance" else known(name, value)
        for name, value in (("before", model.before), ("after", model.after))
    ]
    ratio = None if isinstance(model.proportional, bool) else zero + model.proportional
    unknown = "ratio" if model.proportional is True else None if gamma is None else "precision"
    if all(part is None for part in (*ends, ratio, unknown)):
        return family
    return NonconjugateMultivariate(family, ends[0], ends[1], ratio, gamma, unknown)
