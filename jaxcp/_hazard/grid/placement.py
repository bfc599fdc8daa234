"""A grid of fixed size that moves itself onto the posterior, with no help from the host.

Each stage integrates on Gauss-Legendre panels, reads the mass of each node off the gradient of the
log integral in the nodes' weights, and lays the panels out again so that each holds an equal share
of the cube root of the density. The power of the likelihood rises to 1 from stage to stage, so a
narrow peak is not stepped over. Gradients treat the final layout as fixed.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._hazard.grid.panels import ORDER, gauss_rule
from jaxcp._numerics import special

EASY = 32.0  # events: a posterior as wide as theirs cannot slip between the first nodes
COOLING = 8.0
TRIMMED = 1e-7  # of the mass, at each end of an axis
EVEN = 0.25  # the share of the panels that is spread evenly


class MovingAxis(NamedTuple):
    """Panels from `low` to `high`, laid out in asinh(x / scale): evenly near 0, then by ratios."""

    low: Any
    high: Any
    scale: Any
    panels: int
    kink: Callable[[Array], Array] | None = None  # the nearest point that should be an edge


class AxisRule(NamedTuple):
    """The nodes and weights of one axis."""

    nodes: Array
    weights: Array


# Takes the problem, a rule for each axis and a power for the likelihood. Gives logs to be summed.
Integrand = Callable[[Any, dict[str, AxisRule], Any], Array]


def _rule(edges: Array) -> AxisRule:
    nodes, weights = (jnp.asarray(part, edges.dtype) for part in gauss_rule(ORDER))
    widths = jnp.diff(edges)
    return AxisRule(
        (edges[:-1, None] + jnp.outer(widths, nodes)).ravel(), jnp.outer(widths, weights).ravel()
    )


def _edges(axis: MovingAxis, positions: Array) -> Array:
    """Edges at these values of asinh(x / scale). Each kink draws the nearest edge onto itself."""
    edges = jnp.clip(axis.scale * jnp.sinh(positions), axis.low, axis.high)
    if axis.kink is not None:
        inner, kinks = edges[1:-1], axis.kink(edges[1:-1])
        nearest = (kinks > (edges[:-2] + inner) / 2) & (kinks <= (inner + edges[2:]) / 2)
        edges = edges.at[1:-1].set(jnp.where(nearest, kinks, inner))
    return lax.cummax(edges)


def _moved(axis: MovingAxis, edges: Array, masses: Array) -> Array:
    shares = jnp.asarray(np.cumsum(gauss_rule(ORDER)[1]), edges.dtype)
    ends = edges[:-1, None] + jnp.outer(jnp.diff(edges), shares)
    bounds = jnp.arcsinh(jnp.append(edges[0], ends) / axis.scale)
    lengths, padded = jnp.maximum(jnp.diff(bounds), 0), jnp.pad(jnp.nan_to_num(jnp.abs(masses)), 1)
    # A peak that is narrower than the nodes' spacing may lie anywhere up to the next node.
    masses = jnp.maximum(padded[1:-1], jnp.maximum(padded[:-2], padded[2:])) + 1e-30

    def running(values: Array) -> Array:
        return jnp.append(0, jnp.cumsum(values))

    low = jnp.interp(TRIMMED * masses.sum(), running(masses), bounds)
    high = jnp.interp(TRIMMED * masses.sum(), running(masses[::-1]), bounds[::-1])
    scores = running(jnp.cbrt(masses * lengths**2))
    scores = (1 - EVEN) * scores / scores[-1] + EVEN * bounds / (high - low)
    first, last = jnp.interp(jnp.stack([low, high]), bounds, scores)
    targets = jnp.linspace(first, last, axis.panels + 1)
    return _edges(axis, jnp.interp(targets, scores, bounds))


def integrate(
    integrand: Integrand,
    axes_of: Callable[[Any], dict[str, MovingAxis]],
    problem: Any,
    events: Array,
    most_events: int,
) -> tuple[Array, Array]:
    """The integrand's logs on the final layout, and on the one before it."""
    fixed, events = lax.stop_gradient((problem, events))
    axes = axes_of(fixed)

    def stage(edges: dict[str, Array], cooling: Array) -> tuple[dict[str, Array], Array]:
        rules = {name: _rule(value) for name, value in edges.items()}

        def total(weights: dict[str, Array]) -> tuple[Array, Array]:
            weighted = {name: AxisRule(rule.nodes, weights[name]) for name, rule in rules.items()}
            logs = integrand(
                fixed, weighted, jnp.minimum(cooling * EASY / jnp.maximum(events, 1), 1)
            )
            return special.logsumexp(logs), logs

        slopes, logs = jax.grad(total, has_aux=True)({n: rule.weights for n, rule in rules.items()})
        return {n: _moved(axes[n], edges[n], slopes[n] * rules[n].weights) for n in edges}, logs

    def even(axis: MovingAxis) -> Array:
        low, high = (jnp.arcsinh(end / axis.scale) for end in (axis.low, axis.high))
        return _edges(axis, jnp.linspace(low, high, axis.panels + 1, dtype=events.dtype))

    stages = max(math.ceil(math.log(most_events / EASY, COOLING)), 1) + 1
    coolings = jnp.asarray(COOLING ** np.arange(stages), events.dtype)
    edges, logs = lax.scan(stage, {name: even(axis) for name, axis in axes.items()}, coolings)
    # The ends of an axis may depend on the data, and the edges follow them.
    rules = {}
    for name, axis in axes_of(problem).items():
        share = (edges[name] - axes[name].low) / (axes[name].high - axes[name].low)
        moves = axis.low - axes[name].low, axis.high - axes[name].high
        rules[name] = _rule(edges[name] + (1 - share) * moves[0] + share * moves[1])
    return integrand(problem, rules, 1.0), logs[-1]
