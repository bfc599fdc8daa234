"""The gamma prior of a rate, as numbers."""

from typing import Any, NamedTuple

import numpy as np

from jaxcp._hazard.either import lgamma, namespace
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._hazard.shapes import Shape, Step

BINS, FEWEST_IN_BIN = 32, 16  # of events, to measure how much the hazard varies


class RatePrior(NamedTuple):
    """Gamma(concentration, rate), or zeros for 1 / rate, and the power of the likelihood.

    Kernels measure rates in units of `pooled`, and leave `offset` out of a log likelihood. That
    keeps their numbers small enough for float32.
    """

    concentration: Any
    rate: Any
    power: Any
    pooled: Any  # the posterior mean of a constant hazard

    @property
    def log_constant(self) -> Any:
        """The log of the factor that normalises the prior, and 0 for 1 / rate."""
        xp = namespace(*self)
        shape, rate = (xp.where(self.concentration > 0, value, 1.0) for value in self[:2])
        return shape * xp.log(rate) - lgamma(shape)

    @property
    def log_height(self) -> Any:
        """`log_constant`, with the share of a log marginal likelihood that is the prior's alone."""
        return self.log_constant + self.concentration * (namespace(*self).log(self.pooled) - 1)

    def log_density(self, logs: Any) -> Any:
        """The log prior density of log(rate / pooled)."""
        rates = namespace(logs).exp(logs) * self.pooled
        return self.log_height + self.concentration * (logs + 1) - self.rate * rates

    def offset(self, data: RiskSet) -> Any:
        """What the kernels leave out: about the log likelihood of the pooled rate."""
        if data.intervals is not None:
            return 0.0
        return self.power * data.events * (namespace(*self).log(self.pooled) - 1)

    def tempered(self, heat: Any) -> "RatePrior":
        """The likelihood at `heat` times its power, and a prior that is wider to match."""
        xp, shape = namespace(heat, *self), self.concentration
        shape = xp.minimum(shape, xp.maximum(heat * shape, 1))
        return RatePrior(shape, heat * self.rate, heat * self.power, self.pooled)


def _contrast(data: RiskSet) -> Any:
    """How many times the highest hazard exceeds the lowest, beyond what chance explains."""
    xp, events, exposure = namespace(data.knots), data.events_by, data.before
    if (held := data.intervals) is not None:
        events = xp.cumsum(held.events)
        exposure = data.exposures(held.high, data.gap(held.high))[0] + events * held.resolution / 2
    targets = xp.arange(1, BINS + 1) * xp.maximum(xp.floor(data.events / BINS), FEWEST_IN_BIN)
    ends = xp.searchsorted(events, xp.minimum(targets, data.events))
    counts, spent = (xp.diff(xp.append(0, total[ends])) for total in (events, exposure))
    used = (counts >= FEWEST_IN_BIN) & (spent > 0)
    counts, spent = xp.where(used, counts, 1), xp.where(used, spent, 1)
    logs, margin = xp.log(counts / spent), 2.5 / xp.sqrt(counts)
    highest = xp.where(used, logs - margin, -xp.inf).max()
    return xp.exp(xp.maximum(highest - xp.where(used, logs + margin, xp.inf).min(), 0))


def rate_prior(data: RiskSet, shape: Shape, power: Any = 1.0) -> RatePrior:
    """The shape's prior on each rate.

    "auto" is exponential, with the pooled rate as its mean. Where steps are many and sharp that is
    too narrow: a further step that changes nothing costs little, and has many places to go. So the
    mean is multiplied by the square of the hazard's contrast, or of the most steps if that is less.
    """
    xp = namespace(data.knots)
    if not isinstance(shape.prior, str):
        concentration, rate = (
            xp.asarray(value, data.knots.dtype)
            for value in (shape.prior.concentration, shape.prior.rate)
        )
    elif shape.prior == "reference":
        concentration, rate = 0.0, 0.0
    else:
        concentration, rate = 1.0, data.exposure / data.events
        if isinstance(shape, Step) and (most := max(shape._counts())) > 1:
            rate = rate / xp.minimum(_contrast(data), most) ** 2
    pooled = (concentration + power * data.events) / (rate + power * data.exposure)
    values = concentration, rate, power, pooled
    return RatePrior(*(float(v) if xp is np else xp.asarray(v, data.knots.dtype) for v in values))
