"""`Poisson`: counts whose rate changes.

With Y events in an exposure of E, and a Gamma(a, b) prior on the rate,

    m = b^a / Gamma(a) x Gamma(a + Y) / (b + E)^(a + Y) x prod exposure^y / y!.

See Schoeman (4.2.3), and (4.2.15) for the reference prior a = b = 0.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp import _checks
from jaxcp._errors import InputError
from jaxcp._models.contract import Conditional, Model, Row, Rule, SegmentModel, Series
from jaxcp._models.rates.log_linear import PoissonTrend, check_trend
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.special import lgamma, log
from jaxcp._numerics.trees import Frozen, static
from jaxcp._priors.hierarchical import Hierarchical


class ImproperGamma(Frozen):
    """Gamma(concentration, 0): the density rate^(concentration - 1)."""

    concentration: Any


def _is_zero(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and jnp.ndim(value) == 0 and float(value) == 0


class Poisson(Model):
    """Counts with mean rate x `exposure`.

    `prior` is "auto" (exponential around the overall rate), "reference" (1 / rate), "jeffreys"
    (Gamma(1/2, 0)), a `numpyro.distributions.Gamma` on the rate, or `Hierarchical`.

    With `trend=True` the rate grows or decays exponentially within each segment, against time as
    `Trend` has it. "rate" is then that in the segment's middle, and "growth" the slope of its log.

    >>> import jaxcp
    >>> cases = [2, 3, 6, 9, 15, 26, 44, 70, 118, 190, 160, 131, 112, 90, 77, 60]
    >>> round(jaxcp.detect(cases, Poisson(trend=True)).parameter("growth", 0).median, 1)
    0.5
    """

    prior: Any = "auto"
    trend: bool = dataclasses.field(default=False, kw_only=True)
    _takes: ClassVar[tuple[str, ...]] = ("exposure",)

    def __post_init__(self) -> None:
        if _checks.is_distribution(self.prior, "Gamma") and _is_zero(self.prior.rate):
            shape = _checks.positive("The prior's concentration", self.prior.concentration)
            vars(self)["prior"] = ImproperGamma(shape)
        if not isinstance(self.prior, ImproperGamma):
            accepted = "auto", "reference", "jeffreys", "Gamma"
            _checks.require_prior("Poisson", self.prior, *accepted, spanning=Hierarchical)
        check_trend(self, "Gamma")

    @property
    def _timed(self) -> bool:  # type: ignore[override]
        return self.trend

    def _rules(self, rows: Row) -> list[Rule]:
        whole = "Poisson needs whole counts of at least 0. For other values use Normal."
        return [Rule("y", (rows.y >= 0) & (rows.y % 1 == 0), whole), *exposure_rules(rows)]

    def _bind(self, series: Series) -> SegmentModel:
        means = series.average(series.rows.y), series.average(_exposure(series.rows))
        prior = gamma_prior(self.prior, *means)
        return PoissonTrend(*prior[:2]) if self.trend else PoissonCounts(*prior)


def gamma_prior(prior: Any, events: Array, exposure: Array) -> tuple[Array, Array, bool]:
    """The fields of a `GammaRate`, given the mean events and exposure of a row."""
    zero = jnp.zeros_like(exposure)
    if prior == "reference":
        return zero, zero, False
    if prior == "jeffreys" or isinstance(prior, ImproperGamma):
        return zero + getattr(prior, "concentration", 0.5), zero, False
    if isinstance(prior, Hierarchical):
        raise InputError(
            "A Hierarchical prior on rates is sampled, which only detect does. Call detect, or "
            'use prior="auto".'
        )
    if prior != "auto":
        return prior.concentration, prior.rate, True
    return zero + 1, jnp.where(exposure > 0, exposure, 1) / jnp.where(events > 0, events, 1), True


class Events(NamedTuple):
    """The likelihood rate^events exp(-rate x exposure + constant)."""

    events: Array
    exposure: Array
    constant: Array


class GammaRate(SegmentModel):
    """A likelihood of `Events`, under a Gamma(shape, rate) prior. Unless `proper`, rate is 0."""

    shape: Array
    rate: Array
    proper: bool = static()
    _commutative: ClassVar[bool] = True

    @property
    def _proper(self) -> bool:
        return self.proper

    def _updated(self, statistics: Events, power: ArrayLike) -> tuple[Array, Array]:
        return self.shape + power * statistics.events, self.rate + power * statistics.exposure

    def _normaliser(self) -> Array | float:
        return self.shape * log(self.rate) - lgamma(self.shape) if self.proper else 0.0

    def log_marginal(self, statistics: Events, power: ArrayLike = 1.0) -> Array:
        shape, rate = self._updated(statistics, power)
        constant = power * statistics.constant
        if self.proper:
            return lgamma(shape) - shape * log(rate) + constant + self._normaliser()
        valid = (shape > 0) & (rate > 0)
        shape, rate = jnp.where(valid, shape, 1), jnp.where(valid, rate, 1)
        return jnp.where(valid, lgamma(shape) - shape * log(rate) + constant, -jnp.inf)

    def _conditional(self, segments: Events, used: Array) -> Conditional:
        shape, rate = self._updated(segments, 1.0)
        return Conditional({"rate": law("gamma", a=shape, scale=1 / rate)})

    def _draw(self, key: Array, segments: Events, used: Array) -> dict[str, Array]:
        shape, rate = self._updated(segments, 1.0)
        return {"rate": jax.random.gamma(key, jnp.where(used, shape, 1), dtype=rate.dtype) / rate}


class PoissonCounts(GammaRate):
    """The Poisson likelihood."""

    def statistics(self, row: Row) -> Events:
        exposure = _exposure(row)
        return Events(row.y, exposure, row.y * log(exposure) - lgamma(row.y + 1))

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["rate"] * _exposure(row)

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law("poisson", mu=self._signal(parameters, row))

    def _predictive(self, segments: Events, used: Array, row: Row) -> Conditional:
        shape, rate = self._updated(segments, 1.0)
        return Conditional({"y": law("nbinom", n=shape, p=rate / (rate + _exposure(row)))})


def exposure_rules(rows: Row) -> list[Rule]:
    """The support of the exposures, if there are any."""
    positive = "an exposure must be above 0. Mark a row that has none as missing."
    return [] if rows.exposure is None else [Rule("exposure", rows.exposure > 0, positive)]


def _exposure(row: Row) -> Array:
    return jnp.ones_like(row.y) if row.exposure is None else row.exposure
