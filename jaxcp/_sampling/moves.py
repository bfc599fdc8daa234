"""Proposals that remove up to two changes and add up to two, and where they look."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._models.contract import SegmentModel
from jaxcp._numerics.special import finite_or, log, logsumexp
from jaxcp._numerics.trees import Frozen, take
from jaxcp._sampling import scoring
from jaxcp._sampling.axes import Coordinate
from jaxcp._sampling.hierarchy import Cut
from jaxcp._sampling.range_table import entry

KINDS = ("birth", "death", "shift", "jump", "pair_birth", "pair_death", "pair_jump")
SHIFT = KINDS.index("shift")
_REMOVED = np.array([0, 1, 1, 1, 0, 2, 2], np.int32)
_ADDED = np.array([1, 0, 1, 1, 2, 0, 2], np.int32)
# A move and its reverse are equally likely, so that these never enter a ratio.
_ANY_COUNT = np.array([0.2, 0.2, 0.25, 0.15, 0.075, 0.075, 0.05])
_ONE_COUNT = np.array([0, 0, 0.4, 0.5, 0, 0, 0.1])


class Interest(Frozen):
    """The density from which new places are drawn. It is constant within a cell."""

    probs: Array
    below: Array  # the running sum of `probs`

    def draw(self, axis: Coordinate, uniforms: Array, within: Array) -> Array:
        """Places, from two arrays of uniform numbers."""
        cells = jnp.searchsorted(self.below, uniforms * self.below[-1], side="right")
        cells = jnp.minimum(cells.astype(within.dtype), axis.extent - 1)
        return jnp.minimum(cells + within, jnp.nextafter(cells + 1, cells))

    def density(self, axis: Coordinate, place: Array) -> Array:
        """The density at one place."""
        return entry(self.probs, axis.cell(place))


def interest(axis: Coordinate, family: SegmentModel | None) -> Interest:
    """Half where a window of any width is better cut in two; the rest uniform, or as the prior.

    Each stretch of the series that may hold a change gets a like share however strong its
    evidence is, so that chains cross between modes that lie far apart.
    """
    length, dtype = len(axis.log_weights), axis.log_weights.dtype
    cells = jnp.arange(length, dtype=jnp.int32)
    prior = axis.log_weights - logsumexp(axis.log_weights)

    def gain(family: SegmentModel, place: Array, width: Array) -> Array:
        starts = jnp.stack([place - width, place, place - width, axis.extent])
        stops = jnp.stack([place, place + width, place + width, axis.extent])
        segments = jax.tree.map(
            lambda leaf: leaf.reshape(2, 2, *leaf.shape[1:]), axis.between(family, starts, stops)
        )
        cuts = Cut(segments, jnp.array([[True, True], [True, False]]))
        two, one = jax.vmap(lambda cut: scoring.log_joint(family, cut, 1.0, (0, 1)))(cuts)
        return two - one

    def add_width(total: Array, width: Array) -> tuple[Array, None]:
        assert family is not None
        places = cells.astype(dtype) + 0.5
        gains = lax.map(lambda k: gain(family, k, width), places, batch_size=min(length, 1024))
        odds, block = finite_or(gains + prior, -jnp.inf), cells // width
        peak = finite_or(jax.ops.segment_max(odds, block, length), 0)[block]
        weights = jnp.exp(odds - peak)
        return total + weights / (
            jax.ops.segment_sum(weights, block, length)[block] + jnp.exp(-peak)
        ), None

    informed = 1e-3 * jnp.exp(prior)
    if family is not None:
        widths = 4 ** jnp.arange(1, (length.bit_length() + 2) // 2, dtype=jnp.int32)
        informed = lax.scan(add_width, informed, widths)[0]
    uniform = jnp.isfinite(prior).astype(dtype)
    probs = (uniform / jnp.sum(uniform) + jnp.exp(prior) + 2 * informed / jnp.sum(informed)) / 4
    probs = finite_or(probs, 0)
    return Interest(probs, jnp.cumsum(probs))


class Move(NamedTuple):
    """The random numbers of one proposal."""

    kind: Array
    choice: Array  # uniform: which change or pair goes
    first: Array  # a new place, or for a shift its step
    second: Array
    log_uniform: Array


def draw_moves(key: Array, axis: Coordinate, where: Interest, number: int, one_count: bool) -> Move:
    """`number` moves. Drawing them before the loop lets it compile as one function."""
    u = jax.random.uniform(key, (8, number), axis.extent.dtype)
    below = np.cumsum(_ONE_COUNT if one_count else _ANY_COUNT)[:-1]
    kind = jnp.sum(u[0][:, None] >= jnp.asarray(below, u.dtype)[None, :], 1, dtype=jnp.int32)
    first, far = where.draw(axis, u[1:3], u[3:5])
    coin, size = u[5] < 0.5, 2 * u[5] % 1
    reach = jnp.log1p(axis.extent)
    second = jnp.where(coin, first + jnp.expm1(size * reach), far)
    step = jnp.where(coin, 0.7, -0.7) * jnp.exp(size**2 * reach)
    first = jnp.where(kind == SHIFT, step, first)
    return Move(kind, u[6], first, second, jnp.log(u[7]))


def without(places: Array, slot: Array, padding: Array) -> Array:
    """Sorted places less the one in `slot`."""
    return jnp.where(jnp.arange(len(places)) < slot, places, jnp.append(places[1:], padding))


def including(places: Array, place: Array) -> Array:
    """Sorted places with one more. The last is dropped."""
    before = jnp.concatenate([jnp.full(1, -jnp.inf, places.dtype), places[:-1]])
    return jnp.maximum(before, jnp.minimum(places, place))


def propose(axis: Coordinate, where: Interest, places: Array, move: Move) -> tuple[Array, Array]:
    """The proposed places, and the log ratio of the reverse proposal's density to this one's."""
    end, capacity = axis.extent, len(places)
    removed, added = (entry(jnp.asarray(table), move.kind) for table in (_REMOVED, _ADDED))
    count = jnp.sum(places < end, dtype=jnp.int32)
    kept = count - removed
    # Whether one change goes or two neighbours do, there are `kept + 1` choices, and as many back.
    slot = jnp.clip((move.choice * (kept + 1)).astype(jnp.int32), 0, capacity - 1)
    old = entry(places, slot), entry(places, jnp.minimum(slot + 1, capacity - 1))
    shift = move.kind == SHIFT
    one = jnp.where(shift, old[0] + move.first, move.first)
    low = jnp.where(added == 2, jnp.minimum(one, move.second), one)
    high = jnp.where(added == 2, jnp.maximum(one, move.second), one)
    for step in (1, 2):
        places = without(places, jnp.where(removed >= step, slot, capacity), end)
    inside = (low >= 0) & (high < end) & ~jnp.any((places > low) & (places < high))
    possible = (kept >= 0) & (kept + added <= capacity) & ((added == 0) | inside)
    for step, place in ((1, low), (2, high)):
        places = including(places, jnp.where(possible & (added >= step), place, end))

    def density(number: Array, low: Array, high: Array) -> Array:
        """Of adding `number` changes at these places, over that of choosing them to go."""
        near = 0.5 / ((high - low + 1) * jnp.log1p(end))
        pair = jnp.where(number == 2, near + where.density(axis, high), 1)
        return jnp.where((number == 0) | shift, 1, where.density(axis, low) * pair * (kept + 1))

    ratio = density(removed, *old) / density(added, low, high)
    possible &= (ratio > 0) & (ratio < jnp.inf)
    return places, jnp.where(possible, log(jnp.where(possible, ratio, 1)), -jnp.inf)


def first_places(
    key: Array,
    axis: Coordinate,
    where: Interest,
    counts: Array,
    log_density: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Random valid places, and their log density. `counts` is -inf for those not allowed."""
    capacity, tries, dtype = len(counts) - 1, 64, counts.dtype
    u = jax.random.uniform(key, (tries, 2, capacity + 1), dtype)
    slot, allowed = jnp.arange(capacity), jnp.isfinite(counts)
    packed = axis.packed(capacity)

    def attempt(found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tried = found[0]
        first, second = take(u, tried)
        # Four low counts disperse the chains. The last tries take the lowest, and then pack it.
        among = jnp.clip(jnp.sum(allowed), 1, jnp.where(tried < tries // 2, 4, 1))
        count = jnp.sum(jnp.cumsum(allowed) <= jnp.floor(first[0] * among))
        spread = (slot + second[1:]) / jnp.maximum(count, 1).astype(dtype) * axis.extent
        places = jnp.where(tried % 2 == 0, where.draw(axis, first[1:], second[1:]), spread)
        places = jnp.where(tried == tries - 1, packed, places)
        places = jnp.sort(jnp.where(slot < count, jnp.maximum(places, 0), axis.extent))
        return tried + 1, places, log_density(places)

    start = jnp.int32(0), packed, jnp.full((), -jnp.inf, dtype)
    return lax.while_loop(lambda f: (f[0] < tries) & ~(f[2] > -jnp.inf), attempt, start)[1:]
