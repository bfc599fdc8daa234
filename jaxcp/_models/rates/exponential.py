"""`Exponential`: lifetimes, or waits between events, whose rate changes.

With D lifetimes that were not censored, a total time T, and a Gamma(a, b) prior on the rate,

    m = b^a / Gamma(a) x Gamma(a + D) / (b + T)^(a + D).

This is Schoeman (4.2.25) with a shape of 1, as in his section 4.2.2.1.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._checks import require_prior
from jaxcp._models.contract import Conditional, Model, Row, Rule, SegmentModel, Series
from jaxcp._models.rates.poisson import Events, GammaRate, gamma_prior
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.special import lgamma, log
from jaxcp._priors.hierarchical import Hierarchical


class Exponential(Model):
    """Lifetimes with mean 1 / rate. `observed` is 0 where a lifetime is censored.

    `prior` is "auto" (exponential around the overall rate), "reference" (1 / rate), a
    `numpyro.distributions.Gamma` on the rate, or `Hierarchical`.
    """

    prior: Any = "auto"
    _takes: ClassVar[tuple[str, ...]] = ("observed",)

    def __post_init__(self) -> None:
        require_prior(
            "Exponential", self.prior, "auto", "reference", "Gamma", spanning=Hierarchical
        )

    def _rules(self, rows: Row) -> list[Rule]:
        return lifetime_rules(rows)

    def _bind(self, series: Series) -> SegmentModel:
        rows = series.rows
        prior = gamma_prior(self.prior, series.average(events(rows)), series.average(rows.y))
        return (Complete if rows.observed is None else Censored)(*prior)


def lifetime_rules(rows: Row) -> list[Rule]:
    """The support of lifetimes that may be censored."""
    rules = [Rule("y", rows.y >= 0, "a lifetime cannot be negative. For other values use Normal.")]
    if rows.observed is not None:
        flag = "it must be 1 for an event or 0 for a censored lifetime. Recode it."
        rules.append(Rule("observed", (rows.observed == 0) | (rows.observed == 1), flag))
    return rules


def events(row: Row) -> Array:
    """1 where a lifetime ends in an event, and 0 where it is censored."""
    return jnp.ones_like(row.y) if row.observed is None else row.observed


class Censored(GammaRate):
    """The likelihood of exponential lifetimes."""

    _signal_inverts: ClassVar[tuple[str, ...] | None] = ("rate",)

    def statistics(self, row: Row) -> Events:
        return Events(events(row), row.y, jnp.zeros_like(row.y))

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return 1 / parameters["rate"]

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law("expon", scale=1 / parameters["rate"])

    def _predictive(self, segments: Events, used: Array, row: Row) -> Conditional:
        shape, rate = self._updated(segments, 1.0)
        return Conditional({"y": law("lomax", c=shape, scale=rate)})


class Complete(Censored):
    """The same where every row counts for `_events_a_row`, so that lgamma goes in the table."""

    @property
    def _events_a_row(self) -> ArrayLike:
        return 1.0

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        return lgamma(self.shape + power * size * self._events_a_row) + self._normaliser()

    def _data_term(self, statistics: Events, power: ArrayLike) -> Array:
        shape, rate = self._updated(statistics, power)
        value = power * statistics.constant - shape * log(jnp.where(rate > 0, rate, 1))
        return value if self.proper else jnp.where(rate > 0, value, -jnp.inf)
