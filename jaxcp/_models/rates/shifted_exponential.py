"""`ShiftedExponential`: exponential lifetimes that cannot end before a common time.

With D lifetimes that were not censored, a total time T, and a Gamma(a, b) prior on each rate,

    m(segment | shift) = b^a / Gamma(a) x Gamma(a + D) / (b + T - n shift)^(a + D).

The shift is uniform, and integrated out of the product: Schoeman (4.2.36) to (4.2.42).
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._checks import require_prior
from jaxcp._models.contract import Model, Row, Rule, SegmentModel, Series
from jaxcp._models.rates.exponential import Censored, events, lifetime_rules
from jaxcp._models.rates.poisson import Events, gamma_prior
from jaxcp._models.rates.shared_scalar import SharedScalar
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.quadrature.one_peak import Span

_DEPTH = 45.0  # the smallest gap that is integrated over is exp(-45) of a typical one


class ShiftedExponential(Model):
    """Lifetimes that are a `"shift"`, the same in all segments, plus an exponential time.

    `observed` is 0 where a lifetime is censored. `prior` is that of `Exponential` on the rates.
    The shift is uniform up to the least of `y`, censored or not: from 0, or under "auto" from as
    far below the least as the mean is above it.
    """

    prior: Any = "auto"
    _takes: ClassVar[tuple[str, ...]] = ("observed",)

    def __post_init__(self) -> None:
        require_prior("ShiftedExponential", self.prior, "auto", "reference", "Gamma")

    def _rules(self, rows: Row) -> list[Rule]:
        room = 'that leaves no room for a shift above 0. Use Exponential, or prior="auto".'
        return lifetime_rules(rows) + [Rule("y", rows.y != 0, room)] * (self.prior != "auto")

    def _bind(self, series: Series) -> SegmentModel:
        y = series.rows.y
        least = jnp.min(jnp.where(series.present, y, y[0]))
        excess = series.average(y - least)
        rates = Censored(*gamma_prior(self.prior, series.average(events(series.rows)), excess))
        typical = jnp.where(excess > 0, excess, 1)
        return SharedShift(rates, least, typical if self.prior == "auto" else least, typical)


class Excess(NamedTuple):
    """Lifetimes, measured from the least in the whole series."""

    size: Array
    events: Array
    total: Array


def _excess(row: Row, least: Array) -> Excess:
    return Excess(jnp.ones_like(row.y), events(row), row.y - least)


class KnownShift(SegmentModel):
    """The shift is `gap` below `least`."""

    rates: Censored
    least: Array
    gap: Array
    _commutative: ClassVar[bool] = True

    @property
    def _proper(self) -> bool:
        return self.rates.proper

    def statistics(self, row: Row) -> Excess:
        return _excess(row, self.least)

    def _events(self, statistics: Excess) -> Events:
        exposure = statistics.total + statistics.size * self.gap
        return Events(statistics.events, exposure, jnp.zeros_like(exposure))

    def log_marginal(self, statistics: Excess, power: ArrayLike = 1.0) -> Array:
        return self.rates.log_marginal(self._events(statistics), power)


class SharedShift(SharedScalar):
    """The shift is exp(v) below `least`, and that gap is uniform up to `widest`."""

    rates: Censored
    least: Array
    widest: Array
    typical: Array
    _shared: ClassVar[tuple[str, ...]] = ("shift",)
    _signal_inverts: ClassVar[tuple[str, ...] | None] = (
        None  # the recursions do not carry the shift
    )

    @property
    def _proper(self) -> bool:
        return self.rates.proper

    def _lost_because(self, fractional: bool) -> str:
        return "a segment has no events, or no lifetime above the least"

    def statistics(self, row: Row) -> Excess:
        return _excess(row, self.least)

    def _span(self) -> Span:
        low = jnp.log(jnp.minimum(self.widest, self.typical)) - _DEPTH
        return Span(low, jnp.log(self.widest), jnp.asarray(True))

    def _log_density(self, v: Array) -> Array:
        return v - jnp.log(self.widest)

    def _curvature(self) -> Array:
        # At a peak the log likelihood falls by 1 for each unit of v, and bends by less than that.
        return jnp.ones_like(self.least)

    def _has_lattice(self, fractional: bool) -> bool:
        # Under 1 / rate a segment can be valid at every gap, and yet have no finite integral.
        return self._proper and not fractional

    def _at(self, v: Array) -> KnownShift:
        return KnownShift(self.rates, self.least, jnp.exp(v))

    def _rate(self, v: Array, statistics: Excess) -> tuple[Array, Array]:
        return self.rates._updated(self._at(v)._events(statistics), 1.0)

    def _value(self, v: Array) -> Array:
        return self.least - jnp.exp(v)

    def _joint_each(
        self, families: Sequence[SharedScalar], segments: Sequence[Excess], power: ArrayLike
    ) -> Array:
        value = super()._joint_each(families, segments, power)
        if self._proper:
            return value
        # Events with no excess make the integrand grow as gap^-events towards no gap.
        stuck = sum(jnp.where(segment.total > 0, 0, segment.events) for segment in segments)
        return jnp.where(jnp.multiply(power, stuck) >= 1, -jnp.inf, value)

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["shift"] + 1 / parameters["rate"]

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law("expon", loc=parameters["shift"], scale=1 / parameters["rate"])
