"""The integrands of hazards that bend, as pure functions.

An arm is the factor g(t) = (t / tau)^(beta - 1) on one side of tau. With the hazard rate * g(t),
the likelihood of exact times is

    rate^events exp(sum of log g over the events - rate * the integral of g over the time at risk)

(Schoeman 2000, equations 5.35 and 5.48), and a gamma prior on the rate integrates out (5.39, 5.50).
That fails for rounded times, and ties a bathtub's two arms together. Given the rate, though, each
arm multiplies the likelihood of a constant hazard by a factor of its own: an `ArmTable`.

A `side` is "early", "late", or "whole" for a Weibull hazard, which has one tau, the pivot.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._hazard import either
from jaxcp._hazard.curves import Arm, BentHazard, log_power_integral
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._hazard.risk_set import Intervals, RiskSet
from jaxcp._hazard.shapes import Shape, Step
from jaxcp._numerics import special
from jaxcp._numerics.backend import tuning

COARSEST = 6  # rounding intervals, whose likelihood is computed with no series


def _side_sums(
    times: Array, columns: Array, terms: Callable[[Array], Array], taus: Array, side: str
) -> Array:
    """(terms, taus): the sums of `terms(columns)` over the rows whose time is on the arm's side.

    A row of zeros must give terms of 0. Long data are summed in blocks, and each tau adds part of
    one, so that the terms of all rows are never in memory together.
    """
    counts = jnp.searchsorted(times, taus, side="right")
    if side == "late":
        columns, counts = columns[::-1], len(times) - counts
    elif side == "whole":
        counts = jnp.full_like(counts, len(times))
    size = 1 if len(times) <= 1024 else 16 if len(times) <= 32768 else 128
    blocks = jnp.pad(columns, ((0, size - len(times) % size), (0, 0)))
    blocks = blocks.reshape(-1, size, columns.shape[1]).swapaxes(0, 1)

    def add(sums: tuple[Array, Array], at: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        rows, position = at
        partial = jnp.where((position < counts % size)[:, None], rows[counts // size], 0)
        return (sums[0] + terms(rows), sums[1] + terms(partial)), None

    if size == 1:
        return _running(terms(blocks[0]))[counts].T
    start = jnp.zeros_like(terms(blocks[0])), jnp.zeros_like(terms(blocks[0, counts // size]))
    (totals, parts), _ = lax.scan(jax.checkpoint(add), start, (blocks, jnp.arange(size)))
    return (_running(totals)[counts // size] + parts).T


def _running(rows: Array) -> Array:
    """The sum of the rows before each."""
    if tuning().sequential_scan:
        return lax.scan(lambda total, row: (total + row, total), jnp.zeros_like(rows[0]), rows)[1]
    return jnp.pad(jnp.cumsum(rows[:-1], 0), ((1, 0), (0, 0)))


def _arm_sums(data: RiskSet, betas: Array, taus: Array, side: str) -> tuple[Array, Array]:
    """On (betas, taus): the sum of log g over exact events, and the log integral of g."""
    end, present = data.knots[-1], data.knots > 0
    logs, log_taus = special.log(jnp.where(present, data.knots / end, 1)), jnp.log(taus / end)
    exits = jnp.where(present, -jnp.diff(data.at_risk, prepend=data.at_risk[0]), 0)

    def powers(rows: Array) -> Array:
        return rows[:, :1] * special.decay(jnp.outer(rows[:, 1], betas))

    total = _side_sums(data.knots, jnp.column_stack([exits, logs]), powers, taus, side)
    events = jnp.column_stack([data.events_at * logs, data.events_at])
    sums = _side_sums(data.knots, events, lambda rows: rows, taus, side)
    lift = jnp.outer(betas, log_taus)
    if side != "whole":
        boundary = data.at_risk[data.gap(taus)][None] * jnp.exp(lift)
        total = total - boundary if side == "late" else total + boundary
    log_integral = either.floored_log(total) - lift + jnp.log(taus)[None] - jnp.log(betas)[:, None]
    return jnp.outer(betas - 1, sums[0] - sums[1] * log_taus), log_integral


def one_bend(
    data: RiskSet, betas: Array, taus: Array, prior: RatePrior, *, side: str
) -> tuple[Array, Array]:
    """On (betas, taus): the log marginal likelihood of exact times, less `prior.offset`.

    The second table is the log inverse scale of the gamma posterior of rate / pooled.
    """
    gain, bent = _arm_sums(data, betas, taus, side)
    flat = 0 * taus if side == "whole" else data.exposures(taus, data.gap(taus))[side == "early"]
    rest = special.masked_log((prior.rate + prior.power * flat) * prior.pooled)
    bent += jnp.log(prior.power * prior.pooled)
    peak = lax.stop_gradient(jnp.maximum(bent, rest[None]))
    log_rates = peak + special.log(jnp.exp(bent - peak) + jnp.exp(rest[None] - peak))
    shape = prior.concentration + prior.power * data.events
    constant = prior.log_height + special.lgamma_remainder(shape)
    return constant + prior.power * gain + shape * (jnp.log(shape) - log_rates), log_rates


class RoundedTerms(NamedTuple):
    """What rounding adds to an `ArmTable`.

    An interval that runs the hazard x gives each of its events log(1 - exp(-x)). In most, x is
    small, and log x - x / 2 + x^2 / 24 - x^4 / 2880 is short of that by less than x^6 / 181440.
    Those add up to a polynomial in the rate. The others are listed.
    """

    logarithmic: Any  # the coefficient of log rate
    square: Any
    quartic: Any
    events: Any  # (listed, 1, taus)
    bent: Any  # (listed, betas, taus): the hazard that each runs at the pooled rate
    flat: Any  # (listed, 1, taus): the same without the arm


class ArmTable(NamedTuple):
    """One arm on (betas, taus). For exact times its log factor is gain - rate * excess."""

    gain: Any
    excess: Any
    rounded: RoundedTerms | None

    def at(self, log_rate: Any) -> Any:
        """The log factor at this log(rate / pooled): one for all, or one for each tau."""
        rate = either.namespace(log_rate).exp(log_rate)
        logs = self.gain - rate * self.excess
        if (terms := self.rounded) is None:
            return logs
        squared = either.capped_exp(2 * log_rate, 0.1)
        logs += terms.logarithmic * log_rate + squared * (terms.square - squared * terms.quartic)
        logs -= (terms.events * either.log_failing(rate * terms.flat)).sum(0)
        if either.namespace(logs) is not jnp:
            return logs + (terms.events * either.log_failing(rate * terms.bent)).sum(0)

        # Faster than a sum over the axis, into which XLA would fuse the terms without vectorising.
        def add(total: Array, listed: tuple[Array, Array]) -> tuple[Array, None]:
            return total + listed[0] * either.log_failing(rate * listed[1]), None

        return lax.scan(add, logs, (terms.events, terms.bent))[0]


def _coarsest(data: RiskSet, held: Intervals) -> Array:
    """The intervals in which the series would be worst, judged by the share that fail in them."""
    survivors = data.at_risk[data.gap(held.low)]
    hazard = jnp.log1p(held.events / jnp.maximum(survivors, 1e-3))
    return lax.top_k(lax.stop_gradient(held.events * hazard**6), min(COARSEST, len(hazard)))[1]


def _with_rounding(
    data: RiskSet, excess: Array, betas: Array, taus: Array, pooled: Array, side: str
) -> ArmTable:
    held, relative = data.intervals, side != "whole"
    assert held is not None
    listed, end = _coarsest(data, held), held.high[-1]
    others = held.events.at[listed].set(0)

    # An interval inside the arm runs (tau / end)^(1 - beta) times what it would if tau were `end`.
    logs = log_power_integral(held.low[:, None], held.high[:, None], Arm(end, betas[None]))
    logs += jnp.log(pooled)
    plain = jnp.log(pooled * (held.high - held.low))[:, None]
    lift = jnp.outer(1 - betas, jnp.log(taus / end))
    both = jnp.column_stack([plain, logs])
    blocks = [jnp.ones_like(both), both, *(either.capped_exp(p * both, 0.5) for p in (1, 2, 4))]
    ends, columns = held.low if side == "late" else held.high, others[:, None] * jnp.hstack(blocks)
    sums = _side_sums(ends, columns, lambda rows: rows, taus, side).reshape(5, -1, len(taus))
    gain = sums[1, 1:] + sums[0, 1:] * lift - relative * sums[1, :1]
    linear, square, quartic = (
        either.capped_exp(either.floored_log(total[1:]) + p * lift, 0.15 * p + 0.1 * (p == 1))
        * (total[1:] > 0)
        - relative * total[:1]
        for p, total in zip((1, 2, 4), sums[2:], strict=True)
    )

    # The interval that holds tau is listed too.
    holding = jnp.minimum(jnp.searchsorted(held.high, taus, side="right"), len(held.high) - 1)
    index = jnp.vstack([jnp.tile(listed[:, None], (1, len(taus))), holding[None]])[:, None]
    inside = relative & (held.low[holding] <= taus) & (taus < held.high[holding])
    events = held.events[index].at[-1, 0].set(others[holding] * inside)
    low, high = held.low[index], held.high[index]
    arm = Arm(taus[None, None], betas[None, :, None])
    curve = BentHazard(pooled, None if side == "late" else arm, None if side == "early" else arm)
    flat = pooled * (high - low) if relative else jnp.full_like(low, 1e30)
    logarithmic = jnp.full_like(gain, 0 if relative else others.sum())
    terms = logarithmic, square / 24, quartic / 2880, events, curve.between(low, high), flat
    return ArmTable(gain, excess + linear / 2, RoundedTerms(*terms))


def arm_table(
    data: RiskSet, betas: Array, taus: Array, weights: Array, prior: RatePrior, *, side: str
) -> ArmTable:
    """The arm's factor times exp(weights). A "whole" arm's factor is all of the likelihood."""
    gain, bent = _arm_sums(data, betas, taus, side)
    bent += jnp.log(prior.pooled)
    excess = either.capped_exp(bent)
    if side != "whole":
        excess -= prior.pooled * data.exposures(taus, data.gap(taus))[side == "late"][None]
    terms = None
    if data.intervals is not None:
        gain, excess, terms = _with_rounding(data, excess, betas, taus, prior.pooled, side)
        assert terms is not None
        terms = RoundedTerms._make([*(prior.power * term for term in terms[:4]), *terms[4:]])
    within = bent < 0.8 * jnp.log(jnp.finfo(bent.dtype).max)
    gain = jnp.where(within, prior.power * gain, -jnp.inf)
    return ArmTable(gain + weights, prior.power * excess, terms)


def constant_hazard(data: RiskSet, logs: Any, prior: RatePrior) -> Any:
    """The log likelihood of a constant hazard at each log(rate / pooled), less `prior.offset`."""
    xp = either.namespace(logs)
    exposure = data.before[-1] * prior.pooled
    if (held := data.intervals) is None:
        shifted = data.events * (logs - xp.expm1(logs)) + (data.events - exposure) * xp.exp(logs)
        return prior.power * shifted
    first = held.events[0] * log_failing_in(held.high[0] - held.low[0], logs, prior)
    rest = (data.events - held.events[0]) * log_failing_in(held.resolution, logs, prior)
    return prior.power * (first + rest - exposure * xp.exp(logs))


def log_failing_in(width: Any, logs: Any, prior: RatePrior) -> Any:
    """log P(an event within `width`) at each log(rate / pooled), however low."""
    xp = either.namespace(logs)
    hazard = logs + xp.log(width * prior.pooled)
    return xp.where(hazard < -40, hazard, either.log_failing(xp.exp(hazard)))


def arm_totals(log_rates: Array, table: ArmTable) -> Array:
    """(rates, taus): the log integral of an arm's factor over beta."""
    return lax.map(jax.checkpoint(lambda rate: special.logsumexp(table.at(rate), 0)), log_rates)


def arm_masses(log_rates: Array, table: ArmTable, rest: Array) -> tuple[Array, Array]:
    """The posterior mass on (betas, taus) and on (rates, betas).

    `rest` (rates, taus) is the log weight of all that lies outside this arm.
    """
    if table.rounded is None:
        logs = jax.vmap(table.at)(log_rates) + rest[:, None]
    else:
        logs = lax.map(table.at, log_rates) + rest[:, None]
    # The barrier keeps XLA from computing the exponentials once for each sum.
    masses = lax.optimization_barrier(special.decay(jnp.minimum(logs, 0)))
    return special.fold(jnp.add, masses, 0), masses @ jnp.ones_like(table.gain[0])


def earlier(logs: Any, unit: Any, share: Any) -> Any:
    """Along each row, the log sum over the nodes in earlier units and `share` of the node's own."""
    first = either.namespace(unit).searchsorted(unit, unit)
    return either.logaddexp(either.running_log_sums(logs)[:, first], logs + either.log(share)[None])


def own_share(data: RiskSet, widths: Any) -> Any:
    """Of the pairs of times that one node stands for, the share that ascend in different units."""
    xp = either.namespace(widths)
    return xp.maximum(1 - data.resolution / xp.where(widths > 0, widths, 1), 0) / 2


def time_prior(data: RiskSet, widths: Any, changes: int) -> Any:
    """The log prior mass of each node, for each of one or two ascending change times."""
    volume = data.span if changes == 1 else data.span * (1 - data.resolution / data.span) ** 0.5
    return either.log(widths / volume * changes**0.5)


def rate_range(data: RiskSet, prior: RatePrior, shape: Shape, events: Any) -> tuple[Any, Any]:
    """The ends of the axis of log(rate / pooled), for a posterior as wide as that of `events`.

    Arms only add to the time at risk, which lowers the rate. A step's rate may rest on no event and
    on little time at risk, and a Weibull's may be above the pooled one by about its exponent.
    """
    xp = either.namespace(data.knots)
    fewest, exposure, scale = events, data.before[-1], 1 + (7 * xp.sqrt(events) + 25) / events
    if isinstance(shape, Step) and max(shape._counts()) > 0:
        fewest = prior.concentration + prior.power * (max(shape._counts()) == 1)
        exposure = 0.0
    least = prior.rate + prior.power * (exposure + 1e-4 * data.resolution)
    top = xp.log(scale * (prior.concentration + prior.power * data.events) / (least * prior.pooled))
    return -200 - 40 / fewest, top + (12 if "whole" in shape._sides() else 0)


def base_weights(data: RiskSet, logs: Any, prior: RatePrior, sides: tuple[str, ...]) -> Any:
    """The log of the prior and of the likelihood that is in no arm, at each log(rate / pooled)."""
    return prior.log_density(logs) + (0 if "whole" in sides else constant_hazard(data, logs, prior))
