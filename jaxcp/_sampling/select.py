"""From a model and its prior to the hierarchy that a sampler runs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._checks import is_distribution, matrix, vector
from jaxcp._errors import InputError
from jaxcp._models.contract import Model, SegmentModel, Series
from jaxcp._models.normal import auto_prior
from jaxcp._models.normal.multivariate import whitening
from jaxcp._models.normal.options import Gaussian
from jaxcp._models.rates.poisson import GammaRate
from jaxcp._models.scales import Scales, scales
from jaxcp._priors.conjugate import NormalInverseWishart
from jaxcp._priors.hierarchical import Hierarchical
from jaxcp._sampling.hierarchy import GammaRates
from jaxcp._sampling.matrices import factor, quadratic
from jaxcp._sampling.normal import ModelShape, Spread, kron
from jaxcp._sampling.population import NormalPopulation, PrecisionPrior, ScalePrior

_PRIORS = ("Hierarchical", "NormalInverseGamma", "NormalInverseWishart")


class SampledModel(Model):
    """`model`, bound to a `Hierarchy` in place of its own family."""

    model: Any

    def _annotated(self, series: Series) -> Series:
        if not isinstance(self.model, Gaussian):
            return self.model._annotated(series)
        ahead = jnp.arange(series.length, 0, -1).astype(series.rows.y.dtype)
        return series._replace(rows=series.rows._replace(derived=ahead))

    def _bind(self, series: Series) -> SegmentModel:
        if isinstance(self.model, Gaussian):
            return _Normal(self.model, series).family()
        prior, base = self.model.prior, self.model._replace(prior="auto")._bind(series)
        if not isinstance(base, GammaRate):
            raise InputError(
                f"{type(self.model).__name__} with these settings has no Hierarchical prior. "
                'Use prior="auto" or a Gamma.'
            )
        _require_unused(prior, self.model, "mean", "precision", "scale")
        typical, base = base.shape / base.rate, base._replace(shape=prior.shape)
        if isinstance(prior.rate, str):
            return GammaRates(base, jnp.ones_like(typical), typical / prior.shape)
        if is_distribution(prior.rate, "Gamma"):
            return GammaRates(base, prior.rate.concentration, prior.rate.rate)
        return base._replace(rate=prior.rate)


def _require_unused(prior: Hierarchical, model: Model, *names: str) -> None:
    for name in names:
        if not _is(getattr(prior, name), "auto"):
            raise InputError(
                f"{type(model).__name__} with these settings does not use Hierarchical's {name}. "
                "Leave it out."
            )


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _as_in_closed_form(series: Series, found: Scales) -> tuple[Array, Array]:
    """The covariances of the noise and of the series, as "auto" has them for one change."""
    frame = whitening.around_noise(series)
    colour = frame.colour * frame.kept[:, None]
    noise = colour @ colour.T + jnp.diag((1 - frame.kept) * found.noise)
    return noise, noise * jnp.maximum(whitening.spread_in(frame, series), 1)


class _Normal:
    """Reads a normal model, and puts its prior in the coordinates of its `ModelShape`."""

    def __init__(self, model: Any, series: Series) -> None:
        self.model, self.prior, self.length = model, model.prior, series.length
        self._refuse_others()
        y, flat = series.rows.y, model._flat(series.rows)
        self.vector, self.columns = y.ndim == 2, y.size // len(y)
        if self.vector:
            found = jax.vmap(lambda column: scales(series, column), 1)(y)
        else:
            found = Scales(*(part[None] for part in auto_prior.linear_scales(flat, series)))
        self.found, self.zero = found, jnp.zeros((), y.dtype)
        self.noise, self.spread = jnp.diag(found.noise), jnp.diag(found.spread)
        if self.vector and _is(self.prior, "auto"):
            self.noise, self.spread = _as_in_closed_form(series, found)
        common = model.vary == "variance"
        scaled = getattr(self.prior, "scaled", True) and not common
        layout = ModelShape(
            found.centre, flat.intercept, flat.slopes, common, self._covariance(), scaled
        )
        x = jax.vmap(layout.regressors)(series.rows)
        middle = series.average(x) * flat.intercept
        squares = series.average((x - middle[None]) ** 2)
        lead = jnp.ones(int(flat.intercept), y.dtype)
        self.layout = layout._replace(centre=jnp.concatenate([middle, found.centre]))
        # What one row says of the coefficients, in units of the noise.
        self.per_row = jnp.diag(jnp.concatenate([lead, jnp.where(squares > 0, squares, 1)]))
        self.size = len(self.per_row) * self.columns
        self.outward = jnp.eye(self.size, dtype=y.dtype)
        self.offset = jnp.pad(found.centre, (0, self.size - self.columns))
        if flat.intercept and flat.slopes:
            self.outward = self.outward.at[0, 1:].set(-middle)

    def _refuse_others(self) -> None:
        idle = {"before": None, "after": None, "direction": None, "errors": "independent"}
        for name, value in idle.items():
            given = getattr(self.model, name, None)
            if given is not None and not _is(given, value):  # type: ignore[arg-type]
                raise InputError(
                    f"This model is served by Gibbs sampling, which cannot take {name}=. Leave it "
                    "out, or use a prior that is not Hierarchical and at most one change."
                )
        if not isinstance(self.prior, str) and type(self.prior).__name__ not in _PRIORS:
            raise InputError(
                "This model is served by Gibbs sampling, which needs one prior for all segments. "
                f"Use one of: {', '.join(_PRIORS)}."
            )
        if isinstance(self.prior, Hierarchical):
            unused = ["rate"] + ["precision"] * (self.model.vary == "variance")
            _require_unused(self.prior, self.model, *unused)

    def _covariance(self) -> str:
        proportional = self.model.proportional
        if self.model.vary == self.model._name:
            return "shared"
        free = proportional is False or (proportional is True and not self.vector)
        return "own" if free else "proportional"

    def _inward(self, coefficients: Any) -> Array:
        gap = vector("The prior's mean", coefficients, self.size) - self.offset
        return gap + (jnp.eye(self.size, dtype=gap.dtype) - self.outward) @ gap

    def _information(self, precision: Any, scaled: bool = False) -> Array:
        """A user's precision on the coefficients. If `scaled`, it is for one column."""
        if scaled and self.vector:
            return matrix("The prior's precision", precision, 1)
        return quadratic(self.outward, matrix("The prior's precision", precision, self.size))

    def _mean(self) -> tuple[Array, Array | None]:
        """The centre of the population, or the common coefficients, and its prior precision."""
        mean, origin = getattr(self.prior, "mean", self.prior), jnp.zeros_like(self.offset)
        if isinstance(mean, str):
            wide = kron(self.per_row, factor(4 * self.spread).inverse)
            return origin, wide if mean == "auto" else 0 * wide
        if is_distribution(mean, "Normal"):
            return self._inward(mean.loc), self._information(mean.scale**-2)
        if self.layout.common and not isinstance(self.prior, Hierarchical):
            return self._inward(mean), self._information(self.prior.precision)
        return self._inward(mean), None

    def _precision(self) -> tuple[Array, PrecisionPrior | None]:
        if self.layout.common:
            return self.per_row, None
        precision, scaled, (_, spread, noise) = self.prior.precision, self.layout.scaled, self.found
        if isinstance(precision, str):
            base = self.per_row if scaled else kron(self.per_row, jnp.diag(spread[0] / spread))
            inverse = jnp.mean(spread / noise) if scaled else spread[0]
            return base, PrecisionPrior(self.zero + 2, 2 * inverse[None, None])
        base = self._information(self.zero + 1, scaled)
        if is_distribution(precision, "Gamma"):
            return base, PrecisionPrior(2 * precision.concentration, 2 * precision.rate[None, None])
        if is_distribution(precision, "Wishart"):
            scale = self._information(precision.scale_tril @ precision.scale_tril.T)
            return base, PrecisionPrior(precision.concentration.reshape(()), factor(scale).inverse)
        return self._information(precision, scaled), None

    def _spread(self) -> tuple[Array, Array, ScalePrior | None]:
        """The covariance's degrees of freedom and scale, and the prior of a factor on that."""
        prior, zero, columns, noise = self.prior, self.zero, self.columns, self.found.noise
        if self.model.variance is not None or (isinstance(prior, str) and prior != "auto"):
            return zero, jnp.diag(0 * noise), None
        if isinstance(prior, str):
            return zero + 2 * columns, (columns + 1) * self.noise, None
        if isinstance(prior, NormalInverseWishart):
            return prior.df, matrix("The prior's scale", prior.scale, columns), None
        df, relative = 2 * prior.shape + columns - 1, 2 * jnp.diag(noise / noise[0])
        if getattr(prior, "_vague", False):
            if self.layout.covariance != "own":
                return zero, 0 * relative, None
            return df, relative, ScalePrior(zero, zero, zero)
        if isinstance(prior.scale, str):
            centre = prior.shape * noise[0]
            return df, relative, ScalePrior(zero, 0.1 / centre, 0.1 * centre)
        if is_distribution(prior.scale, "Gamma"):
            unknown = ScalePrior(prior.scale.concentration, prior.scale.rate, zero)
            return df, matrix("", zero + 2, columns), unknown
        return df, 2 * matrix("The prior's scale", prior.scale, columns), None

    def family(self) -> NormalPopulation:
        model, prior, layout = self.model, self.prior, self.layout
        df, scale, scale_prior = self._spread()
        improper = isinstance(prior, str) and prior != "auto"
        vague = improper or getattr(prior, "_vague", False)
        ratio = None if isinstance(model.proportional, bool) else 1 / model.proportional
        ratio_shape = self.zero + (0 if vague else getattr(prior, "shape", 1))
        least = 1
        if layout.covariance == "own" and improper:
            least = self.size + 1
        elif layout.covariance == "proportional" and ratio is None and vague:
            least = 2
        known = model.variance is not None
        typical = matrix("variance", model.variance if known else self.found.noise, self.columns)
        return NormalPopulation(
            layout,
            *self._mean(),
            *self._precision(),
            Spread(df, scale, ratio, ratio_shape),
            scale_prior,
            typical,
            self.outward,
            self.offset,
            known,
            model._name,
            self.vector,
            self.length,
            least,
        )
