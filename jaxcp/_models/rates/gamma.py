"""`Gamma`: positive measurements whose rate, or rate and shape, change.

With a known shape k, a total T, and a Gamma(a, b) prior on the rate,

    m = b^a / Gamma(a) x Gamma(a + k n) / (b + T)^(a + k n) x prod y^(k - 1) / Gamma(k).

See Schoeman (4.2.23) to (4.2.25). `gamma_shape` has the unknown shape.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp import _checks
from jaxcp._errors import InputError, require_choice
from jaxcp._models.contract import Conditional, Model, Row, Rule, SegmentModel, Series
from jaxcp._models.rates import gamma_shape
from jaxcp._models.rates.exponential import Censored, Complete, events, lifetime_rules
from jaxcp._models.rates.poisson import Events, gamma_prior
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.special import LOG_2PI, lgamma, log
from jaxcp._numerics.trees import Frozen
from jaxcp._priors.hierarchical import Hierarchical


class Gamma(Model):
    """Gamma observations with mean shape / rate.

    `shape` is a number, a NumPyro distribution with one peak that is integrated out, or
    "estimate". With `vary="both"` each segment has its own, and "estimate" is a log-normal prior
    around the estimate. Under the "reference" prior, "estimate" is the method of moments, applied
    anew to each segmentation. `prior` is that of `Exponential` on the rate. Censoring needs a
    shape of 1: for no other do censored rows reduce to a few numbers.
    """

    shape: Any = "estimate"
    vary: str = "rate"
    prior: Any = "auto"
    _takes: ClassVar[tuple[str, ...]] = ("observed",)

    def __post_init__(self) -> None:
        require_choice("vary", self.vary, ("rate", "both"))
        spanning = Hierarchical if self._known else None
        _checks.require_prior("Gamma", self.prior, "auto", "reference", "Gamma", spanning=spanning)
        if isinstance(self.shape, str):
            require_choice("shape", self.shape, ("estimate",))
        elif not self._known:
            _require_positive(self.shape)
        elif self.vary == "both":
            raise InputError(
                'A known shape cannot change. With vary="both" give shape="estimate" or a '
                "distribution."
            )
        else:
            _checks.positive("Gamma's shape", self.shape)

    @property
    def _known(self) -> bool:
        return not isinstance(self.shape, str) and not hasattr(self.shape, "log_prob")

    def _rules(self, rows: Row) -> list[Rule]:
        exponential = self._known and self.shape == 1
        zero = "Gamma needs values above 0. Mark the row as missing, or use Exponential."
        rules = [*lifetime_rules(rows), Rule("y", (rows.y != 0) | exponential, zero)]
        if rows.observed is not None:
            whole = "Gamma takes censored rows only with a shape of 1. Use Exponential."
            rules.append(Rule("observed", (rows.observed != 0) | exponential, whole))
        return rules

    def _bind(self, series: Series) -> SegmentModel:
        rows, shape = series.rows, self.shape
        mean = series.average(rows.y)
        if isinstance(shape, str) and self.prior == "reference":
            family = gamma_shape.MomentShapes if self.vary == "both" else gamma_shape.MomentShape
            return family(gamma_shape.Rates(0 * mean, 0 * mean, mean, False, False))
        if isinstance(shape, str):
            shape = neighbour_shape(series)
            shape = _Around(jnp.log(shape)) if self.vary == "both" else shape
        if not hasattr(shape, "log_prob"):
            prior = gamma_prior(self.prior, shape * series.average(events(rows)), mean)
            return (KnownShape if rows.observed is None else CensoredShape)(*prior, shape)
        a, b, proper = gamma_prior(self.prior, jnp.ones_like(mean), mean)
        rates = gamma_shape.Rates(a, b / mean, mean, proper, self.prior == "auto")
        integrated = gamma_shape.OwnShape if self.vary == "both" else gamma_shape.SharedShape
        return integrated(rates, shape, jnp.asarray(series.size, mean.dtype))


def _require_positive(prior: Any) -> None:
    scalar = getattr(prior, "batch_shape", None) == () == prior.event_shape
    if not scalar or prior.support.is_discrete or not hasattr(prior.support, "lower_bound"):
        raise InputError(
            f"shape is a {type(prior).__name__}, which is not a continuous distribution of one "
            "positive number. Give one such as numpyro.distributions.LogNormal(0, 1)."
        )
    lowest = prior.support.lower_bound
    _checks.numbers("The least shape", lowest, lambda a: a >= 0, "a distribution above 0")


def neighbour_shape(series: Series) -> Array:
    """An estimate of the shape that changes in the rate barely move.

    Whatever the rate, ((y' - y) / (y' + y))² has mean 1 / (2 shape + 1) for neighbours y and y'.
    """
    y = series.rows.y
    pairs = Series(Row(y[1:]), series.size - 1)
    squares = (jnp.diff(y) / jnp.where(pairs.present, y[1:] + y[:-1], 1)) ** 2
    mean = pairs.average(squares)
    for _ in range(3):  # a step is a lone large square
        mean = pairs.average(jnp.minimum(squares, 16 * mean))
    shape = (1 / jnp.where(mean > 0, mean, 1 / 3) - 1) / 2
    return jnp.clip(shape, 0.01, jnp.finfo(y.dtype).eps ** -0.5)


class _Around(Frozen):
    """A log-normal distribution with a standard deviation of 1, without importing NumPyro."""

    centre: Array

    def log_prob(self, shape: Array) -> Array:
        return -log(shape) - ((log(shape) - self.centre) ** 2 + LOG_2PI) / 2


class CensoredShape(Censored):
    """The gamma likelihood with the shape `known`, which must be 1 if a row is censored."""

    known: Array

    def statistics(self, row: Row) -> Events:
        constant = (self.known - 1) * log(jnp.where(row.y > 0, row.y, 1)) - lgamma(self.known)
        return Events(self.known * events(row), row.y, constant)

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return self.known / parameters["rate"]

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law("gamma", a=self.known, scale=1 / parameters["rate"])

    def _predictive(self, segments: Events, used: Array, row: Row) -> Conditional:
        shape, rate = self._updated(segments, 1.0)
        return Conditional({"y": law("betaprime", a=self.known, b=shape, scale=rate)})

    def _conditional(self, segments: Events, used: Array) -> Conditional:
        shape = law("norm", loc=self.known, scale=jnp.zeros_like(segments.events))
        return Conditional(super()._conditional(segments, used).laws | {"shape": shape})


class KnownShape(CensoredShape, Complete):
    """The same without censoring."""

    @property
    def _events_a_row(self) -> ArrayLike:
        return self.known
