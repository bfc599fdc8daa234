"""`Binomial` and `NegativeBinomial`: trials whose probability of success changes.

With S successes and F failures in a segment, and a Beta(a, b) prior,

    m = B(a + S, b + F) / B(a, b) x the number of ways in which each row can arise.

See Schoeman (4.1.8) for the binomial, and (4.1.14) for the negative binomial.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp import _checks
from jaxcp._models.contract import Assumptions, Conditional, Model, Row, Rule, SegmentModel, Series
from jaxcp._models.rates.log_linear import NegativeBinomialTrend, check_trend, successes_in
from jaxcp._models.rates.poisson import exposure_rules
from jaxcp._numerics.beta import log_beta
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.special import lgamma
from jaxcp._numerics.trees import static


class Binomial(Model):
    """Successes out of `trials`, which is 1 by default.

    `prior` is "auto" (a Beta around the overall proportion), "reference" (Beta(0, 0)) or a
    `numpyro.distributions.Beta` on the probability.
    """

    prior: Any = "auto"
    _takes: ClassVar[tuple[str, ...]] = ("trials",)

    def __post_init__(self) -> None:
        _checks.require_prior("Binomial", self.prior, "auto", "reference", "Beta")

    def _rules(self, rows: Row) -> list[Rule]:
        whole = "Binomial needs whole counts of at least 0. Give successes, not proportions."
        rules = [Rule("y", (rows.y >= 0) & (rows.y % 1 == 0), whole)]
        if rows.trials is None:
            return [*rules, Rule("y", rows.y <= 1, "each row is one trial. Give trials=.")]
        some = "trials must be whole and at least 1. Mark a row that has none as missing."
        within = "that is more successes than the row has trials. Check y and trials."
        return [
            Rule("trials", (rows.trials >= 1) & (rows.trials % 1 == 0), some),
            *rules,
            Rule("y", rows.y <= rows.trials, within),
        ]

    def _bind(self, series: Series) -> SegmentModel:
        rows = series.rows
        means = series.average(rows.y), series.average(_trials(rows) - rows.y)
        return (Bernoulli if rows.trials is None else Successes)(*_beta(self.prior, *means))


class NegativeBinomial(Model):
    """The failures before a known number of `successes`. With one it is the geometric model.

    `successes` need not be whole: the variance is mean + mean² / successes. `prior` is as for
    `Binomial`. With `trend=True` the mean grows or decays exponentially within each segment, and
    the parameters are those of `Poisson(trend=True)`. An `exposure` multiplies a row's successes,
    and so its mean.
    """

    successes: Any = 1
    prior: Any = "auto"
    trend: bool = dataclasses.field(default=False, kw_only=True)
    _takes: ClassVar[tuple[str, ...]] = ("exposure",)

    def _assumptions(self) -> Assumptions:
        return super()._assumptions()._replace(successes=self.successes)

    def __post_init__(self) -> None:
        _checks.positive("NegativeBinomial's successes", self.successes)
        _checks.require_prior("NegativeBinomial", self.prior, "auto", "reference", "Beta")
        check_trend(self, "Beta")

    @property
    def _timed(self) -> bool:  # type: ignore[override]
        return self.trend

    def _rules(self, rows: Row) -> list[Rule]:
        whole = "NegativeBinomial needs whole counts of at least 0. For other values use Normal."
        return [Rule("y", (rows.y >= 0) & (rows.y % 1 == 0), whole), *exposure_rules(rows)]

    def _bind(self, series: Series) -> SegmentModel:
        usual = series.average(successes_in(self.successes, series.rows))
        prior = _beta(self.prior, usual, series.average(series.rows.y))
        if not self.trend:
            return Failures(*prior, self.successes)
        # Under a trend a segment may lie far below the overall mean, which "auto" must allow.
        failures = jnp.ones_like(prior[1]) if isinstance(self.prior, str) else prior[1]
        return NegativeBinomialTrend(failures, prior[0], self.successes)


def concentration(totals: Array) -> Array:
    """The "auto" Dirichlet prior for outcomes that occur `totals` times, along the last axis.

    It is uniform, except that the commonest outcome weighs as many times more as it outnumbers
    the next. So a rare outcome's probability is about exponential around its overall share.
    """
    first = jnp.arange(totals.shape[-1]).reshape((1,) * (totals.ndim - 1) + (-1,))
    commonest = first == jnp.argmax(totals, -1, keepdims=True)
    second = jnp.max(jnp.where(commonest, 0, totals), -1, keepdims=True)
    return jnp.where(commonest & (second > 0), totals / jnp.where(second > 0, second, 1), 1)


def _beta(prior: Any, successes: Array, failures: Array) -> tuple[Array, Array, bool]:
    if prior == "reference":
        return jnp.zeros_like(failures), jnp.zeros_like(failures), False
    if prior != "auto":
        return prior.concentration1, prior.concentration0, True
    alpha, beta = concentration(jnp.stack([successes, failures]))
    return alpha, beta, True


class Outcomes(NamedTuple):
    """The likelihood p^successes (1 - p)^failures exp(constant)."""

    successes: Array
    failures: Array
    constant: Array


class BetaProbability(SegmentModel):
    """A likelihood of `Outcomes`, under Beta(alpha, beta) or, unless `proper`, Beta(0, 0)."""

    alpha: Array
    beta: Array
    proper: bool = static()
    _commutative: ClassVar[bool] = True

    @property
    def _proper(self) -> bool:
        return self.proper

    def _lost_because(self, fractional: bool) -> str:
        return "a segment has no successes or no failures"

    def _updated(self, statistics: Outcomes, power: ArrayLike) -> tuple[Array, Array]:
        return self.alpha + power * statistics.successes, self.beta + power * statistics.failures

    def log_marginal(self, statistics: Outcomes, power: ArrayLike = 1.0) -> Array:
        # One `log_beta` costs less than two lgammas, so a table for the third would not pay.
        alpha, beta = self._updated(statistics, power)
        constant = power * statistics.constant
        if self.proper:
            return log_beta(alpha, beta) - log_beta(self.alpha, self.beta) + constant
        valid = (alpha > 0) & (beta > 0)
        value = log_beta(jnp.where(valid, alpha, 1), jnp.where(valid, beta, 1))
        return jnp.where(valid, value + constant, -jnp.inf)

    def _conditional(self, segments: Outcomes, used: Array) -> Conditional:
        alpha, beta = self._updated(segments, 1.0)
        return Conditional({"probability": law("beta", a=alpha, b=beta)})

    def _draw(self, key: Array, segments: Outcomes, used: Array) -> dict[str, Array]:
        alpha, beta = (jnp.where(used, shape, 1) for shape in self._updated(segments, 1.0))
        return {"probability": jax.random.beta(key, alpha, beta, dtype=alpha.dtype)}


class Successes(BetaProbability):
    """The binomial likelihood."""

    def statistics(self, row: Row) -> Outcomes:
        failures = row.trials - row.y
        ways = lgamma(row.trials + 1) - lgamma(row.y + 1) - lgamma(failures + 1)
        return Outcomes(row.y, failures, ways)

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["probability"] * row.trials

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law("binom", n=row.trials, p=parameters["probability"])

    def _predictive(self, segments: Outcomes, used: Array, row: Row) -> Conditional:
        alpha, beta = self._updated(segments, 1.0)
        return Conditional({"y": law("betabinom", n=row.trials, a=alpha, b=beta)})


class Bernoulli(BetaProbability):
    """The binomial likelihood with one trial a row."""

    @property
    def _min_size(self) -> int:
        return 1 if self.proper else 2

    def statistics(self, row: Row) -> Outcomes:
        return Outcomes(row.y, 1 - row.y, jnp.zeros_like(row.y))

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["probability"]

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law("bernoulli", p=parameters["probability"])

    def _predictive(self, segments: Outcomes, used: Array, row: Row) -> Conditional:
        alpha, beta = self._updated(segments, 1.0)
        return Conditional({"y": law("bernoulli", p=alpha / (alpha + beta))})


class Failures(BetaProbability):
    """The negative binomial likelihood."""

    successes: Array
    _signal_inverts: ClassVar[tuple[str, ...] | None] = ("probability",)

    def _lost_because(self, fractional: bool) -> str:
        return "a segment has no failures"

    def statistics(self, row: Row) -> Outcomes:
        successes = successes_in(self.successes, row)
        return Outcomes(
            successes, row.y, lgamma(row.y + successes) - lgamma(row.y + 1) - lgamma(successes)
        )

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return (
            successes_in(self.successes, row)
            * (1 - parameters["probability"])
            / parameters["probability"]
        )

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law("nbinom", n=successes_in(self.successes, row), p=parameters["probability"])


def _trials(row: Row) -> Array:
    return jnp.ones_like(row.y) if row.trials is None else row.trials
