"""Counts whose log mean is a line in each segment: `Poisson` and `NegativeBinomial` with a trend.

Let x run from -1 at a segment's first row to 1 at its last, and eta = level + slope x. Then

    log likelihood = sum over rows of y eta - w A(eta), plus a constant,

where for Poisson A = exp and w is the exposure, and for the negative binomial A = log(1 + exp) and
w = y + successes. The level's conjugate prior is one more such row at x = 0, and the slope is
Normal(0, 1.25²). No prior is conjugate for the slope, so there are two approximations:

- A(eta) is interpolated at 17 Chebyshev nodes in x. The rows then enter only through the power
  moments of x under y and under w, which merge exactly whatever the times and exposures.
- The integral over the level and the slope is Laplace's, with its second-order term (Tierney and
  Kadane, 1986).
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._checks import is_distribution
from jaxcp._errors import InputError, require_choice
from jaxcp._models.contract import Conditional, Row, SegmentModel
from jaxcp._numerics.backend import traced_once
from jaxcp._numerics.beta import log_beta
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.special import LOG_2PI, lgamma, log
from jaxcp._numerics.trees import select

DEGREE = 16
SLOPE_VARIANCE = 1.25**2
STEEPEST = 8.0  # a segment's rate changes by at most exp(16), past which interpolation fails
_NEWTON_STEPS = 6
_PROPOSALS = 12  # for each draw of the parameters
_NEVER = 1e30

Nodes = tuple[Array, Array, Array]


def check_trend(model: Any, law: str) -> None:
    """Refuse a `trend` that is no flag, or whose prior is neither "auto" nor this NumPyro law."""
    require_choice("trend", model.trend, (False, True))
    vars(model)["trend"] = bool(model.trend)
    priors = model.prior if isinstance(model.prior, list | tuple) else [model.prior]
    if model.trend and not all(prior == "auto" or is_distribution(prior, law) for prior in priors):
        raise InputError(
            f'trend=True needs a proper prior. Use "auto", or a numpyro.distributions.{law}.'
        )


@functools.cache
def _interpolation() -> tuple[Any, Any, Any]:
    """The nodes, and the maps from power moments to Chebyshev's and from those to nodes' weights.

    The first map cancels digits, but only in the high orders, which hardly count. Their product
    would spread that error over all the weights.
    """
    nodes = np.polynomial.chebyshev.chebpts1(DEGREE + 1)
    series = [np.polynomial.chebyshev.cheb2poly(row) for row in np.eye(DEGREE + 1)]
    to_chebyshev = np.array([np.pad(row, (0, DEGREE + 1 - len(row))) for row in series]).T
    return nodes, to_chebyshev, np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, DEGREE))


class CountTrend(NamedTuple):
    """The statistics of a segment."""

    first: Array  # its time
    last: Array
    size: Array
    counts: Array  # the sums of y x^k
    exposures: Array  # the sums of x^k times the exposure, or the successes
    constant: Array


def _affine(sums: Array, scale: Array, shift: Array) -> Array:
    """The sums of (scale x + shift)^k from those of x^k, along the last axis."""
    orders = np.arange(DEGREE + 1)
    factorials = jnp.asarray([float(math.factorial(k)) for k in orders], sums.dtype)[None]
    scaled = sums * (_powers(scale)[None] / factorials)
    shifts = jnp.pad(_powers(shift) / factorials[0], (DEGREE, 0))

    def term(total: Array, j: Array) -> tuple[Array, None]:
        # Divided by k!, the binomial theorem is a convolution.
        moved = lax.dynamic_slice_in_dim(shifts, DEGREE - j, DEGREE + 1)
        return total + lax.dynamic_slice_in_dim(scaled, j, 1, 1) * moved[None], None

    return lax.scan(term, jnp.zeros_like(sums), jnp.asarray(orders, jnp.int32))[0] * factorials


def _powers(x: Array) -> Array:
    """x^0 to x^DEGREE, by repeated squaring."""
    orders, found = np.arange(DEGREE + 1), jnp.ones(DEGREE + 1, x.dtype)
    for bit in range(DEGREE.bit_length()):
        found, x = found * jnp.where(orders >> bit & 1, x, 1), x * x
    return found


class _Expansion(NamedTuple):
    """The log posterior near a point: the level at x = `pivot` is independent of the slope."""

    pivot: Array
    on_level: Array  # minus its second derivative
    on_slope: Array
    lift: Array  # Newton's step in that level
    turn: Array  # and in the slope
    second: Array  # at each node, the h and the p of `_pulls`
    p: Any


class LogLinear(SegmentModel):
    """A subclass gives the likelihood. The level's prior is a row with y = a and exposure b."""

    a: Array
    b: Array
    _commutative: ClassVar[bool] = True
    _cost: ClassVar[float] = 100.0
    _signal_inverts: ClassVar[tuple[str, ...] | None] = None

    def _row(self, row: Row) -> tuple[Array, Array]:
        """One row's exposure or successes, and the constant in its log likelihood."""
        raise NotImplementedError

    def _log_likelihood(self, eta: Array, counts: Array, exposures: Array) -> Array:
        raise NotImplementedError

    def _pulls(self, eta: Array, counts: Array, exposures: Array) -> tuple[Array, Array, Any]:
        """The derivative in eta as upward less downward pull, and the p that gives the later ones.

        The second derivative of w A is h = up x p + down x (1 - p), the third h (1 - 2p), and the
        fourth h (1 - 6p (1 - p)).
        """
        raise NotImplementedError

    def _log_normaliser(self) -> Array:
        """Of the level's prior."""
        raise NotImplementedError

    def _rate(self, level: Array) -> Array:
        """The mean of a row with an exposure of 1."""
        raise NotImplementedError

    def _rate_law(self, level: Array, sharpness: Array) -> Law:
        """The conjugate law of `_rate`, for a log posterior with this mode and curvature."""
        raise NotImplementedError

    def statistics(self, row: Row) -> CountTrend:
        exposure, constant = self._row(row)
        at_zero = (np.arange(DEGREE + 1) == 0).astype(row.y.dtype)
        one = jnp.ones_like(row.y)
        return CountTrend(row.time, row.time, one, row.y * at_zero, exposure * at_zero, constant)

    @traced_once
    def merge(self, left: CountTrend, right: CountTrend) -> CountTrend:
        sides = left, right
        first = functools.reduce(
            jnp.minimum, (jnp.where(s.size > 0, s.first, _NEVER) for s in sides)
        )
        last = functools.reduce(
            jnp.maximum, (jnp.where(s.size > 0, s.last, -_NEVER) for s in sides)
        )
        size = left.size + right.size
        first, last = jnp.where(size > 0, first, 0), jnp.where(size > 0, last, 0)
        inverse = 1 / jnp.where(last > first, last - first, 1)

        def moved(side: CountTrend) -> Array:
            shift = jnp.where(side.size > 0, (side.first - first) + (side.last - last), 0)
            sums = jnp.stack([side.counts, side.exposures])
            return _affine(sums, (side.last - side.first) * inverse, shift * inverse)

        counts, exposures = moved(left) + moved(right)
        return CountTrend(first, last, size, counts, exposures, left.constant + right.constant)

    def _nodes(self, span: CountTrend, power: ArrayLike) -> Nodes:
        """x, counts and exposures of a few rows that stand for a segment and the prior."""
        x, to_chebyshev, to_nodes = (jnp.asarray(a, span.size.dtype) for a in _interpolation())
        counts, exposures = jnp.stack([span.counts, span.exposures]) @ to_chebyshev @ to_nodes
        middle = (np.arange(DEGREE + 1) == DEGREE // 2).astype(x.dtype)
        return x, power * counts + self.a * middle, power * exposures + self.b * middle

    def _start(self, x: Array, counts: Array, exposures: Array, size: Array) -> tuple[Array, Array]:
        """About the level and the slope that match the counts' total and their mean x."""

        def tilt(weights: Array) -> Array:
            # Under exp(slope x) evenly spread rows have the mean coth(slope) - 1 / slope.
            mean = jnp.clip(jnp.sum(weights * x) / jnp.sum(weights) * inner, -0.99, 0.99)
            return inner * mean * (3 - mean**2) / (1 - mean**2)

        inner, total = 1 - 1 / jnp.maximum(size, 1), jnp.sum(counts)
        slope = (tilt(counts) - tilt(exposures)) * total / (total + 3 / SLOPE_VARIANCE)
        slope = jnp.clip(slope, -STEEPEST, STEEPEST)
        return log(total / _positive(exposures * jnp.exp(slope * x))), slope

    def _expansion(self, nodes: Nodes, level: Array, slope: Array) -> _Expansion:
        x = nodes[0]
        up, down, p = self._pulls(level + slope * x, *nodes[1:])
        second, ups, downs = up * p + down * (1 - p), _positive(up), _positive(down)
        on_level = _positive(second)
        pivot = jnp.clip(jnp.sum(second * x) / on_level, -1, 1)
        on_slope = jnp.maximum(jnp.sum(second * (x - pivot) ** 2), 0) + 1 / SLOPE_VARIANCE
        # Newton's method on the log of the pulls' ratio, which is nearly linear even far off.
        gain = jnp.sum(up * p) / ups + jnp.sum(down * (1 - p)) / downs
        lift = log(ups / downs) / jnp.clip(gain, 0.5, 2)
        turn = (jnp.sum((up - down) * (x - pivot)) - slope / SLOPE_VARIANCE) / on_slope
        return _Expansion(pivot, on_level, on_slope, lift, turn, second, p)

    def _mode(self, nodes: Nodes, size: Array) -> tuple[Array, Array]:
        def newton(_: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
            (level, slope), near = point, self._expansion(nodes, *point)
            turned = jnp.clip(slope + jnp.clip(near.turn, -1.5, 1.5), -STEEPEST, STEEPEST)
            return level + near.lift - near.pivot * (turned - slope), turned

        return lax.fori_loop(0, _NEWTON_STEPS, newton, self._start(*nodes, size))

    def _log_density(self, nodes: Nodes, level: Array, slope: Array) -> Array:
        terms = self._log_likelihood(level + slope * nodes[0], *nodes[1:])
        return jnp.sum(terms) - slope**2 / (2 * SLOPE_VARIANCE)

    @traced_once
    def log_marginal(self, statistics: CountTrend, power: ArrayLike = 1.0) -> Array:
        nodes = self._nodes(statistics, power)
        mode = self._mode(nodes, statistics.size)
        near = self._expansion(nodes, *mode)
        # What a further step would gain is at most 1, unless the slope is at its limit.
        rest = jnp.minimum((near.on_level * near.lift**2 + near.on_slope * near.turn**2) / 2, 1)
        volume = (LOG_2PI - log(near.on_level * near.on_slope * SLOPE_VARIANCE)) / 2
        value = self._log_density(nodes, *mode) + rest + volume + _second_order(nodes[0], near)
        return value + self._log_normaliser() + power * statistics.constant

    def _conditional(self, segments: CountTrend, used: Array) -> Conditional:
        """A mixture over a grid of slopes. Given each, the level has the conjugate prior's form."""

        def one(span: CountTrend) -> tuple[dict[str, Law], Array]:
            nodes = self._nodes(span, 1.0)
            level, slope = self._mode(nodes, span.size)
            near = self._expansion(nodes, level, slope)
            step = lax.rsqrt(near.on_slope) * 0.4
            turns = step * jnp.arange(-13, 14, dtype=step.dtype)

            def given(turn: Array) -> tuple[Array, Array, Array]:
                def lifted(_: Array, at: Array) -> Array:
                    return at + self._expansion(nodes, at, slope + turn).lift

                at = lax.fori_loop(0, 3, lifted, level - near.pivot * turn)
                sharpness = self._expansion(nodes, at, slope + turn).on_level
                return at, sharpness, self._log_density(nodes, at, slope + turn)

            levels, sharpness, heights = jax.vmap(given)(turns)
            log_weights = jax.nn.log_softmax(heights - jnp.log(sharpness) / 2)
            # Each node is a normal bump, drawn in towards the mean so as to keep the variance.
            mean = jnp.exp(log_weights) @ turns
            variance, bump = jnp.exp(log_weights) @ (turns - mean) ** 2, 0.7 * step
            kept = jnp.sqrt(jnp.maximum(1 - bump**2 / variance, 0))
            centres, unit = slope + mean + kept * (turns - mean), _per_time(span)
            growth = law("norm", loc=centres * unit, scale=jnp.where(unit > 0, bump * unit, 1e-12))
            return {"rate": self._rate_law(levels, sharpness), "growth": growth}, log_weights

        laws, log_weights = jax.vmap(one, out_axes=1)(segments)
        return Conditional(laws, log_weights=log_weights)

    def draw_parameters(self, key: Array, statistics: CountTrend) -> dict[str, Array]:
        """By a few Metropolis-Hastings steps, with proposals from Student's t at the mode."""
        nodes = self._nodes(statistics, 1.0)
        level, slope = self._mode(nodes, statistics.size)
        near, keys = self._expansion(nodes, level, slope), jax.random.split(key)
        shares = jax.random.uniform(keys[0], (_PROPOSALS, 2), level.dtype, 1e-7, 1 - 1e-7)
        t = (2 * shares - 1) / jnp.sqrt(2 * shares * (1 - shares))  # 2 degrees of freedom
        turns = t[:, 1] * lax.rsqrt(near.on_slope)
        levels = level + t[:, 0] * lax.rsqrt(near.on_level) - near.pivot * turns
        bars = jnp.log(jax.random.uniform(keys[1], (_PROPOSALS,), level.dtype))

        def step(held: Any, proposed: Any) -> tuple[Any, None]:
            point, tails, bar = proposed
            weight = self._log_density(nodes, *point) + tails
            accepted = (bar < weight - held[1]) & (jnp.abs(point[1]) < STEEPEST + 1)
            return select(accepted, (point, weight), held), None

        tails = 1.5 * jnp.sum(jnp.log1p(t**2 / 2), 1)
        start = (level, slope), self._log_density(nodes, level, slope)
        ((level, slope), _), _ = lax.scan(step, start, ((levels, slope + turns), tails, bars))
        return {
            "rate": self._rate(level),
            "growth": slope * _per_time(statistics),
            "middle": (statistics.first + statistics.last) / 2,
        }

    def expected_value(self, parameters: dict[str, Array], row: Row) -> Array:
        rate = parameters["rate"] * jnp.exp(
            parameters["growth"] * (row.time - parameters["middle"])
        )
        return rate if row.exposure is None else rate * row.exposure


def _per_time(span: CountTrend) -> Array:
    """dx / dt. A segment that takes no time has no growth."""
    length = span.last - span.first
    return jnp.where(length > 0, 2 / jnp.where(length > 0, length, 1), 0)


def _positive(terms: Array) -> Array:
    """A sum that is above 0 but for the error of interpolation."""
    return jnp.maximum(jnp.sum(terms), 1e-15)


def _second_order(x: Array, near: _Expansion) -> Array:
    """The term of Laplace's method from the third and fourth derivatives. For Gamma(n), 1 / 12n."""
    u, v, p = lax.rsqrt(near.on_level), (x - near.pivot) * lax.rsqrt(near.on_slope), near.p
    third, fourth = near.second * (1 - 2 * p), near.second * (1 - 6 * p * (1 - p))
    a, b, c, d = (jnp.sum(third * u ** (3 - k) * v**k) for k in range(4))
    skew = ((a + c) ** 2 + (b + d) ** 2) / 8 + (a**2 + 3 * b**2 + 3 * c**2 + d**2) / 12
    return jnp.clip(skew - jnp.sum(fourth * (u**2 + v**2) ** 2) / 8, -1, 1)


class PoissonTrend(LogLinear):
    """Poisson counts. The rate in the middle of a segment is Gamma(a, b)."""

    def _row(self, row: Row) -> tuple[Array, Array]:
        exposure = jnp.ones_like(row.y) if row.exposure is None else row.exposure
        return exposure, row.y * log(exposure) - lgamma(row.y + 1)

    def _log_likelihood(self, eta: Array, counts: Array, exposures: Array) -> Array:
        return counts * eta - exposures * jnp.exp(eta)

    def _pulls(self, eta: Array, counts: Array, exposures: Array) -> tuple[Array, Array, Any]:
        return counts, exposures * jnp.exp(eta), 0.0

    def _log_normaliser(self) -> Array:
        return self.a * log(self.b) - lgamma(self.a)

    def _rate(self, level: Array) -> Array:
        return jnp.exp(level)

    def _rate_law(self, level: Array, sharpness: Array) -> Law:
        return law("gamma", a=sharpness, scale=jnp.exp(level) / sharpness)

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law("poisson", mu=self.expected_value(parameters, row))


def successes_in(successes: Any, row: Row) -> Array:
    """The negative binomial's successes in a row, which grow with its exposure."""
    return successes * (jnp.ones_like(row.y) if row.exposure is None else row.exposure)


class NegativeBinomialTrend(LogLinear):
    """The mean is `successes` x exp(eta). In the middle, a failure's probability is Beta(a, b)."""

    successes: Array

    def _row(self, row: Row) -> tuple[Array, Array]:
        successes = successes_in(self.successes, row)
        return successes, lgamma(row.y + successes) - lgamma(row.y + 1) - lgamma(successes)

    def _log_likelihood(self, eta: Array, counts: Array, exposures: Array) -> Array:
        return -counts * jax.nn.softplus(-eta) - exposures * jax.nn.softplus(eta)

    def _pulls(self, eta: Array, counts: Array, exposures: Array) -> tuple[Array, Array, Any]:
        odds = jnp.exp(eta)
        success = 1 / (1 + odds)
        return counts * success, exposures * odds * success, odds * success

    def _log_normaliser(self) -> Array:
        return -log_beta(self.a, self.b)

    def _rate(self, level: Array) -> Array:
        return self.successes * jnp.exp(level)

    def _rate_law(self, level: Array, sharpness: Array) -> Law:
        a, b = sharpness * (1 + jnp.exp(level)), sharpness * (1 + jnp.exp(-level))
        return law("betaprime", a=a, b=b, scale=self.successes)

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        mean, successes = self.expected_value(parameters, row), successes_in(self.successes, row)
        return law("nbinom", n=successes, p=successes / (successes + mean))
