"""The posterior of several knots, by tempered sequential Monte Carlo.

The prior of k bends is Zellner's, as for one in `kernels`. With R the squares around one line,

    Bayes factor = E over the knots of (1 + G)^(-k/2) ((G RSS + R) / ((1 + G) R))^(-(n - 2)/2),

where the knots are uniform, given that each piece holds two distinct x. That is in proportion to
(1 + RSS / c)^(-(n - 2)/2), with c about R / G. Tempering lowers c from infinity, in steps that keep
half of the effective sample. Raising a power from 0 would pass through a law that is spread over
all scales, in which chains mix badly. Each step resamples a few chains and keeps all their states
(Dau and Chopin, 2022). Islands that never mix measure the error.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.joined_lines import JoinedLines

_ISLANDS = 8
_MOST_STAGES = 1000
_JUMPS, _SINGLES = 0.2, 0.4  # the shares of moves that put a knot anywhere, and that nudge one


class BendLikelihood(NamedTuple):
    """Of so many `bends` in `size` rows. G follows from `least`, the RSS of the best knots."""

    size: int
    bends: int
    total: float
    floor: float  # the sum of squares that rounding can leave
    least: float

    @property
    def ratio(self) -> float:
        """G."""
        freedom = max(self.size - 2 - 2 * self.bends, 1)
        return max(self.size, self.total * freedom / (self.least + self.floor))

    def squares(self, residuals: Floats) -> Floats:
        """The noise variance is this over a chi-square with n - 2 degrees of freedom."""
        return (self.ratio * residuals + self.total) / (1 + self.ratio) + self.floor

    @property
    def slack(self) -> float:
        """c."""
        return (self.total + self.floor * (1 + self.ratio)) / self.ratio

    def log(self, residuals: Floats, slack: float) -> Floats:
        """The log of the tempered likelihood, over that of an exact fit."""
        return (1 - self.size / 2) * np.log1p(residuals / slack)

    @property
    def log_constant(self) -> float:
        """The log Bayes factor of an exact fit."""
        share = (self.total / (1 + self.ratio) + self.floor) / (self.total + self.floor)
        return (1 - self.size / 2) * math.log(share) - self.bends / 2 * math.log1p(self.ratio)


class Knots(NamedTuple):
    """Draws of the knots, the log Bayes factor against one line, and their Monte Carlo errors."""

    draws: Floats  # (knots, draws)
    likelihood: BendLikelihood
    log_factor: float
    factor_error: float
    place_error: float  # in the probability that a knot lies below a quartile, for the worst knot


def _from_prior(values: Floats, count: int, draws: int, random: np.random.Generator) -> Floats:
    """Uniform knots with at least two of `values` in each piece, drawn one after the other."""
    widths = np.diff(values)
    widths[[0, -1]] = 0
    tails, room = [], np.ones(len(widths))
    for _ in range(count):  # from the last knot: the prior mass from each gap on
        tail = np.cumsum((widths * room)[::-1])[::-1]
        tails.append(tail / tail[0])
        room = np.pad(tails[-1][2:], (0, 2))
    knots, earliest = np.empty((count, draws)), np.zeros(draws, np.intp)
    for j, tail in enumerate(reversed(tails)):
        gap = np.searchsorted(-tail, -tail[earliest] * random.random(draws)) - 1
        knots[j], earliest = values[gap + 1] - widths[gap] * random.random(draws), gap + 2
    return knots


def _next_slack(likelihood: BendLikelihood, residuals: Floats, slack: float) -> float:
    """The least c after `slack` that keeps half of the effective sample."""
    residuals = residuals[:: len(residuals) // 1024 | 1]
    old = likelihood.log(residuals, slack)

    def enough(trial: float) -> bool:
        logs = likelihood.log(residuals, trial) - old
        weights = np.exp(logs - logs.max())
        return bool(2 * weights.sum() ** 2 >= len(weights) * (weights @ weights))

    if enough(likelihood.slack):
        return likelihood.slack
    low, high = likelihood.slack, min(slack, 100 * likelihood.size * likelihood.total)
    for _ in range(10):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _moved(
    lines: JoinedLines,
    start: tuple[Floats, Floats],
    target: tuple[BendLikelihood, float],
    steps: int,
    random: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Metropolis chains from knots and their RSS: all their states, along a new last axis."""
    (knots, residuals), (likelihood, slack) = start, target
    count, chains = knots.shape
    # The difference of two other chains has the posterior's own scales (ter Braak, 2006).
    pairs = knots.take(random.integers(chains, size=(2, steps, chains)), 1)
    kind, size, anywhere = random.random((3, steps, chains))
    chosen = np.arange(count)[:, None, None] == random.integers(count, size=(steps, chains))
    nudged = (kind > _JUMPS) & (chosen | (kind > _JUMPS + _SINGLES))
    nudges = (
        (pairs[:, 0] - pairs[:, 1])
        * np.where(kind > _JUMPS + _SINGLES, 2 / count**0.5, 2)
        * size**1.5
        * nudged
    )
    jumps, bars = chosen & (kind <= _JUMPS), random.standard_exponential((steps, chains))
    states, fits, logs = [], [], likelihood.log(residuals, slack)
    for step in range(steps):
        trial = np.where(jumps[:, step], anywhere[step], knots + nudges[:, step])
        jumped = kind[step] <= _JUMPS  # a nudge that reorders the knots is rejected
        trial[:, jumped] = np.sort(trial[:, jumped], 0)
        edges = lines.edges(trial)
        valid = np.diff(edges, axis=0).min(0) >= 2
        fit = lines.residuals(np.where(valid, trial, knots), edges * valid)
        proposed = likelihood.log(fit, slack)
        accepted = valid & (logs - proposed < bars[step])
        knots, residuals = np.where(accepted, trial, knots), np.where(accepted, fit, residuals)
        logs = np.where(accepted, proposed, logs)
        states.append(knots)
        fits.append(residuals)
    return np.stack(states, -1), np.stack(fits, -1)


def _resampled(weights: Floats, number: int, random: np.random.Generator) -> Indices:
    """Systematic resampling within each row of `weights`, as positions in the flattened array."""
    below = np.cumsum(weights, 1)
    rows = np.arange(len(weights))[:, None]
    points = rows + (np.arange(number) + random.random(rows.shape)) / number
    return np.searchsorted((rows + below / below[:, -1:]).ravel(), points.ravel())


def sample(
    lines: JoinedLines, likelihood: BendLikelihood, chains: int, random: np.random.Generator
) -> Knots:
    """The knots' posterior, from so many `chains` on each island."""
    count, steps = likelihood.bends, 2 + 2 * likelihood.bends
    knots = _from_prior(lines.values, count, _ISLANDS * chains * steps, random)
    residuals = lines.residuals(knots, lines.edges(knots))
    slack, totals = math.inf, np.zeros(_ISLANDS)
    for _ in range(_MOST_STAGES):
        # G follows the best fit so far, until that has settled.
        before, old = likelihood.ratio, likelihood.log(residuals, slack)
        likelihood = likelihood._replace(least=min(likelihood.least, float(residuals.min())))
        slack = _next_slack(likelihood, residuals, slack)
        last = slack == likelihood.slack and likelihood.ratio < 1.01 * before
        logs = (likelihood.log(residuals, slack) - old).reshape(_ISLANDS, -1)
        weights = np.exp(logs - logs.max(1, keepdims=True))
        totals += logs.max(1) + np.log(weights.mean(1))
        kept = _resampled(weights, chains, random)
        start = knots[:, kept], residuals[kept]
        states, fits = _moved(lines, start, (likelihood, slack), steps * (1 + last), random)
        knots, residuals = states.reshape(count, -1), fits.ravel()
        if last:
            break
    shares = np.exp(totals - totals.max())
    log_factor = totals.max() + math.log(shares.mean()) + likelihood.log_constant
    shares, each = shares / shares.sum(), knots.shape[1] // _ISLANDS
    draws = knots[:, _resampled(np.repeat(shares, each)[None], knots.shape[1], random)]
    quartiles = np.quantile(draws[:, ::7], [0.25, 0.5, 0.75], axis=1)[:, :, None, None]
    below = np.mean(knots.reshape(count, _ISLANDS, each) <= quartiles, -1)
    place_error = np.sqrt(np.var(below, -1, ddof=1).mean(0).max() * (shares @ shares))
    factor_error = np.std(totals, ddof=1) * np.sqrt(shares @ shares)
    errors = (float(factor_error), float(place_error)) if last else (10.0, 1.0)
    return Knots(draws, likelihood, float(log_factor), *errors)
