"""Quadrature over one parameter whose posterior has one peak, when each evaluation is costly."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._numerics.quadrature.branch_and_bound import Lattice, Nodes

NODES = 33
_SPACING = 1.5  # standard deviations: the trapezoid rule's error on a normal curve is 3e-4
_TRIES = 64
_NEAR = 12.0  # nats below the peak, within which a parabola is trusted


def find_summit(log_integrand: Callable[[Array], Array], lattice: Lattice) -> Nodes:
    """`NODES` even nodes centred on the peak, which parabolas through the best points find.

    The nodes are not evaluated: their `values` are the last parabola's. Most are negligible, so a
    caller works outwards from the middle.
    """
    low, high, step, _ = lax.stop_gradient(lattice)
    State = tuple[Array, Array, Array]  # how many points were tried, the points, their values

    def survey(state: State) -> tuple[Array, Array, Array, Array]:
        """The peak, its standard deviation, whether they are settled, and the point to try."""
        tried, points, values = state
        (fa, fb, fc), order = lax.top_k(values, 3)
        a, b, c = points[order]
        used = jnp.arange(_TRIES) < tried
        left = jnp.max(jnp.where(used & (points < a), points, low))
        right = jnp.min(jnp.where(used & (points > a), points, high))
        slope = (fb - fa) / (b - a)
        bend = ((fc - fa) / (c - a) - slope) / (c - b)
        vertex, width = (a + b - slope / bend) / 2, lax.rsqrt(-2 * bend)
        fits = (tried >= 3) & jnp.isfinite(bend) & (bend < 0) & (left < vertex) & (vertex < right)
        close, wider = jnp.abs(vertex - a) < width, jnp.where(right - a > a - left, right, left)
        beside = a + jnp.sign(wider - a) * jnp.minimum(2 * width, jnp.abs(wider - a) / 2)
        golden = a + 0.382 * (wider - a)
        # Parabolas can creep up one side, so every third step narrows the other.
        guess = jnp.where(fits & close, beside, jnp.where(fits & (tried % 3 > 0), vertex, golden))
        guess = jnp.where(fa > -jnp.inf, guess, low + (high - low) * ((tried + 1) * 0.618 % 1))
        trusted = fits & close & (fa - fc < _NEAR)
        settled = trusted | ((right - left < 2 * step) & (right < high))
        width = jnp.where(trusted, jnp.minimum(width, (high - low) / NODES), step / _SPACING)
        return jnp.where(trusted, vertex, a), width, settled, guess

    def refine(state: State) -> State:
        (tried, points, values), point = state, survey(state)[3]
        value = lax.stop_gradient(log_integrand(point))
        return tried + 1, points.at[tried].set(point), values.at[tried].set(value)

    start = jnp.int32(0), jnp.full(_TRIES, low), jnp.full(_TRIES, -jnp.inf, step.dtype)
    state = lax.while_loop(lambda s: ~survey(s)[2] & (s[0] < _TRIES), refine, start)
    peak, width, settled, _ = survey(state)
    points = peak + _SPACING * width * (jnp.arange(NODES) - NODES // 2)
    inside = (low <= points) & (points <= high)
    log_weights = jnp.where(inside, jnp.log(_SPACING * width), -jnp.inf)
    height = jnp.max(state[2])
    values = height - ((points - peak) / width) ** 2 / 2
    return Nodes(
        jnp.where(inside, points, peak), log_weights, settled | (height == -jnp.inf), values
    )
