"""Every shape's evidence as one pure function, for `jit`, `vmap` and `grad`.

The integrands are those of `fit`. Here their nodes are fixed in number, and placed on the device.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._hazard import either
from jaxcp._hazard.grid import arm_kernels, rounded_kernels, step_kernels
from jaxcp._hazard.grid.panels import gauss_rule
from jaxcp._hazard.grid.placement import AxisRule, MovingAxis, integrate
from jaxcp._hazard.rate_prior import RatePrior, rate_prior
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._hazard.shapes import Shape, Step, log_exponent_prior
from jaxcp._numerics import special
from jaxcp._numerics.backend import tuning

MOST_FOR_STEPS = 4096  # lifetimes and entries, under several steps in exact times

# The trapezoid rule in x for an integral over u from 0 to 1, with logit(u) = 2 sinh(x). Its nodes
# crowd towards both ends, where a step's density has its peaks (Takahasi and Mori 1974).
_X = np.linspace(-3.2, 3.2, 48)
_FROM_START, _TO_END = (1 / (1 + np.exp(sign * 2 * np.sinh(_X))) for sign in (-1, 1))
_LOG_WEIGHTS = np.log(2 * np.cosh(_X) * _FROM_START * _TO_END * (_X[1] - _X[0]))

Problem = tuple[RiskSet, RatePrior, Shape]


class GridEvidence(NamedTuple):
    """log p(lifetimes) less `offset`, the probability of each number of changes, and an error."""

    relative: Array
    offset: Array
    count_probs: Array
    error: Array  # the change in the logarithm under a coarser rule


def evidence(data: RiskSet, shape: Shape, most_events: int, power: Any = 1.0) -> GridEvidence:
    """The marginal likelihood at this power of the likelihood."""
    prior = rate_prior(data, shape, power)
    stepped = isinstance(shape, Step) and max(shape._counts()) > 0
    if data.intervals is None and not shape._exponents():
        logs, coarse = _exact_steps(data, shape, prior)
    else:
        integrand = _rounded_steps if stepped else _bends
        logs, coarse = integrate(integrand, _axes, (data, prior, shape), data.events, most_events)
    total = special.logsumexp(logs)
    error = jnp.abs(total - special.logsumexp(coarse))
    return GridEvidence(total, jnp.asarray(prior.offset(data)), jnp.exp(logs - total), error)


def _exact_steps(data: RiskSet, shape: Shape, prior: RatePrior) -> tuple[Array, Array]:
    """For each count, its prior probability times its evidence: by two rules."""
    flat = step_kernels.stretch(data.events, data.exposure, prior)[None]
    if not isinstance(shape, Step) or (most := max(counts := shape._counts())) == 0:
        return flat, flat
    weights = either.log(jnp.asarray([counts.get(c, 0.0) for c in range(most + 1)], flat.dtype))
    if most == 1:
        logs = weights + jnp.append(flat, _one_step(data, shape, prior))
        return logs, logs
    order = int(np.clip(3072 // len(data.knots), 4, 12))
    fine, coarse = (_several_steps(data, most, prior, n) for n in (order, order - 1))
    return weights + jnp.append(flat, fine), weights + jnp.append(flat, coarse)


def _gaps(data: RiskSet) -> tuple[Array, Array]:
    """Each knot's gap if that is in the window, and else the window's first; and their widths."""
    low, high = data.window
    # By position, so that a gap between tied knots keeps the gradient of its width.
    index, first = jnp.arange(len(data.knots)), data.gap(low)
    inside = (index >= first) & (index < data.gap(high))
    gaps = jnp.where(inside, index, first)
    return gaps, jnp.where(inside, data.knots[gaps + 1] - data.knots[gaps], 0)


def _one_step(data: RiskSet, shape: Step, prior: RatePrior) -> Array:
    gaps, widths = _gaps(data)
    events, spent = data.events_by[gaps], data.at_risk[gaps] * widths

    def at(events: Array, before: Array, after: Array) -> Array:
        sides = events, data.events - events
        return step_kernels.one_step(sides, (before, after), prior, direction=shape.direction)

    if shape.at == "events":
        marked = data.event_marks[1] & (data.knots <= data.window[1])
        gaps = jnp.where(marked, jnp.arange(len(marked)), gaps[0])
        logs = at(data.events_by[gaps], data.before[gaps], data.after[gaps])
        return special.logsumexp(jnp.where(marked, logs, -jnp.inf)) - jnp.log(
            marked.sum(dtype=logs.dtype)
        )

    @jax.checkpoint
    def some_nodes(rule: Array) -> Array:
        before = data.before[gaps][None] + jnp.outer(rule[0], spent)
        after = data.after[gaps + 1][None] + jnp.outer(rule[1], spent)
        logs = lax.optimization_barrier(at(events[None], before, after) + rule[2][:, None])
        peak = lax.stop_gradient(special.fold(jnp.maximum, logs, 0))
        return peak + special.log(special.fold(jnp.add, jnp.exp(logs - peak[None]), 0))

    rule = jnp.asarray(np.stack([_FROM_START, _TO_END, _LOG_WEIGHTS]), widths.dtype)
    logs = special.logsumexp(lax.map(some_nodes, rule.reshape(3, -1, 16).swapaxes(0, 1)), 0)
    peak = lax.stop_gradient(jnp.where(widths > 0, logs, -jnp.inf).max())
    return peak + jnp.log(jnp.exp(jnp.minimum(logs - peak, 30)) @ (widths / data.span))


def _several_steps(data: RiskSet, most: int, prior: RatePrior, order: int) -> Array:
    """The log evidence of 1 to `most` steps, on `order` Gauss-Legendre nodes in each gap."""
    (gaps, widths), tile = _gaps(data), tuning().tile
    nodes, weights = (jnp.asarray(part, widths.dtype) for part in gauss_rule(order))
    spent, size = data.at_risk[gaps] * widths, len(gaps) * order

    def cells(table: Array, fill: float) -> Array:
        return jnp.pad(table.ravel(), (0, -size % tile), constant_values=fill)

    events = cells(jnp.repeat(data.events_by[gaps], order), 0)
    before = cells(data.before[gaps, None] + jnp.outer(spent, nodes), 1)
    after = cells(data.after[gaps + 1, None] + jnp.outer(spent, 1 - nodes), 1)
    masses = cells(special.masked_log(jnp.outer(widths / data.span, weights)), -math.inf)
    advance = jax.jit(functools.partial(step_kernels.next_step, size=size, tile=tile))
    first = step_kernels.stretch(events, before, prior)
    last = step_kernels.stretch(data.events - events, after, prior)
    passed = step_kernels.forward(
        first, masses, most, lambda w: advance(w, events, before, prior=prior)
    )
    orders = jnp.asarray([math.lgamma(count + 2) for count in range(most)], first.dtype)
    return special.logsumexp(passed.leaving[1:] + last[None], 1) + orders


def _axes(problem: Problem) -> dict[str, MovingAxis]:
    data, prior, shape = problem
    changes, rounded = len(shape._change_times()), data.intervals is not None
    axes = {
        name: MovingAxis(
            low, high, 0.5, 6 if changes == 2 else 8, jnp.ones_like if low < 1 < high else None
        )
        for name, (low, high) in shape._exponents().items()
    }
    if changes and not (isinstance(shape, Step) and shape.at == "events"):
        (low, high), unit = data.window, data.resolution
        whole = (lambda t: low + unit * jnp.round((t - low) / unit)) if rounded else None
        axes["tau"] = MovingAxis(low, high, low, 48 if rounded else 32, whole)
    if rounded or changes == 2:
        events = jnp.minimum(prior.concentration + prior.power * data.events, 32)
        ends = lax.stop_gradient(arm_kernels.rate_range(data, prior, shape, events))
        axes["rate"] = MovingAxis(
            *ends, 1.0, 4 + 12 * min(changes, 2) if isinstance(shape, Step) else 8
        )
    return axes


def _bends(problem: Problem, rules: dict[str, AxisRule], heat: Any) -> Array:
    """As `Bend` and `ArmsGrid`: the log evidence, in the place of the shape's number of changes."""
    data, prior, shape = problem
    sides, changes = shape._sides(), len(shape._change_times())
    prior = prior.tempered(heat) if "rate" in rules else prior
    if changes:
        taus, widths = rules["tau"]
        weights = arm_kernels.time_prior(data, widths, changes)
    else:
        taus, weights = data.pivot[None], jnp.zeros_like(data.knots[:1])
    arms = []
    for side, (name, bounds) in zip(sides, shape._exponents().items(), strict=True):
        betas, masses = rules[name]
        own = special.masked_log(masses) + log_exponent_prior(betas, *bounds)
        arms.append((side, betas, own[:, None] + weights[None]))
    if "rate" not in rules:
        ((side, betas, own),) = arms
        logs = own + heat * arm_kernels.one_bend(data, betas, taus, prior, side=side)[0]
    else:
        rates, masses = rules["rate"]
        logs = (special.masked_log(masses) + arm_kernels.base_weights(data, rates, prior, sides))[
            :, None
        ]
        totals = [
            arm_kernels.arm_totals(
                rates, arm_kernels.arm_table(data, betas, taus, own, prior, side=side)
            )
            for side, betas, own in arms
        ]
        if changes == 2:
            share = arm_kernels.own_share(data, widths)
            totals[0] = arm_kernels.earlier(totals[0], data.unit_of(taus), share)
        logs += sum(totals)
    return jnp.full(changes + 1, -jnp.inf, logs.dtype).at[-1].set(special.logsumexp(logs))


def _rounded_steps(problem: Problem, rules: dict[str, AxisRule], heat: Any) -> Array:
    """As `RoundedSteps`: for each count, its prior probability times its evidence."""
    data, prior, shape = problem
    assert isinstance(shape, Step)
    prior, counts, (logs, masses) = prior.tempered(heat), shape._counts(), rules["rate"]
    if "tau" in rules:
        taus, widths = rules["tau"]
        weights = rounded_kernels.log_volumes(data, widths, max(counts))
    else:
        times, marked = data.event_marks
        taus, marked = jnp.minimum(times, data.window[1]), marked & (times <= data.window[1])
        weights = either.log(marked.astype(taus.dtype) / marked.sum(dtype=taus.dtype))[:, None]
    masses = special.masked_log(masses) + prior.log_density(logs)
    state = rounded_kernels.start(
        masses + rounded_kernels.first_interval(data, logs, prior), max(counts)
    )
    nodes = rounded_kernels.step_nodes(data, taus, weights)[0]
    state, _ = rounded_kernels.advance(
        state, nodes, logs, masses, prior, data.resolution, sign=shape._sign()
    )
    return rounded_kernels.count_priors(data, counts, "tau" in rules) + special.logsumexp(
        state.ready, 1
    )
