"""Which starts of the current segment a pruned recursion keeps, and where the others' weight goes.

A start that is light now may be heavy later, so each is weighed at several *horizons*: as if its
segment ended now, or ran on through the next 1, 2, 4, ... blocks of the data, up to their end.
A start is dropped if it is light at every horizon and a heavier one lies near it. Its weight
joins a neighbour's, so that many light starts still add up. What that misplaces at each horizon
is recorded, and becomes the estimate of the error once the posterior says where segments end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._numerics.special import finite_or, log, logsumexp, masked_log
from jaxcp._numerics.trees import repeat, select, take

_NEIGHBOURS = 6  # how far to each side a heavier start is looked for
_FLATTENING = 0.75  # the power of a start's weight in its claim to a slot
_HOPELESS = 20.0  # nats below the whole weight
_MOST_GAIN = 1.0  # nats by which a weight may grow on joining a neighbour with poorer prospects


def horizons(blocks: int) -> tuple[int, ...]:
    """How many blocks ahead to look: from none up to all."""
    return 0, *(1 << q for q in range((blocks - 1).bit_length() + 1))


def futures(model: SegmentModel, empty: Statistics, rows: Statistics) -> Statistics:
    """Entry [b, q] merges the blocks after b, up to horizon q. `rows` is (blocks, rows)."""
    blocks, merge = len(jax.tree.leaves(rows)[0]), jax.vmap(model.merge)
    block, reach = jnp.arange(blocks), horizons(blocks)

    def later(spans: Statistics, by: Array | int) -> Statistics:
        return select(block + by < blocks, take(spans, (block + by) % blocks), empty)

    def extend(totals: Statistics, row: Array) -> tuple[Statistics, None]:
        return merge(totals, take(rows, (slice(None), row))), None

    def double(spans: Statistics, by: Array) -> tuple[Statistics, Statistics]:
        return merge(spans, later(spans, by)), spans

    within = jnp.arange(jax.tree.leaves(rows)[0].shape[1])
    totals, _ = lax.scan(extend, repeat(empty, blocks), within)
    _, spans = lax.scan(double, later(totals, 1), 1 << jnp.arange(reach[-1].bit_length()))
    spans = take(spans, jnp.array([max(horizon.bit_length() - 1, 0) for horizon in reach]))
    spans = select(jnp.array(reach) > 0, spans, empty)
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), spans)


class Thinned(NamedTuple):
    """The outcome for K starts, of which M are kept."""

    kept: Array  # (M,): which, in order
    weights: Array  # (layers, M): their log weights, with what they took in
    into: Array  # (K,): the slot that each start's weight is now in
    share: Array  # (layers, K): its part of that slot's weight
    misplaced: Array  # (2, layers, horizons): the net and the largest error, as parts of the whole


def _claims(importance: Array, place: Array) -> Array:
    """Each start's claim to a slot: its weight, and its distance from the nearest heavier one."""
    count, reach = len(place), _NEIGHBOURS
    around, places = jnp.pad(importance, reach, constant_values=-jnp.inf), jnp.pad(place, reach)
    alone = jnp.ones_like(place)
    for offset in (*range(reach), *range(reach + 1, 2 * reach + 1)):
        other = around[offset : offset + count]
        heavier = other >= importance if offset < reach else other > importance
        distance = jnp.abs(places[offset : offset + count] - place)
        alone = jnp.where(heavier, jnp.minimum(alone, distance), alone)
    # Among starts that look hopeless, the distinct ones may yet win between two horizons.
    depth = jnp.clip(-importance - _HOPELESS, 0, 1e30)
    squeezed = jnp.maximum(importance, -_HOPELESS) - log(1 + depth)
    return _FLATTENING * squeezed + log(alone + 1e-9) / 2


def thin(weights: Array, outlook: Array, ages: Array, ripe: Array, capacity: int) -> Thinned:
    """Keep `capacity` starts, which are in order.

    `weights` is (layers, K), and `outlook` (horizons, K) is what each horizon adds to them, the
    present first. A start that is not `ripe` cannot end a segment yet, and so may join only a
    later start: an earlier one would end it too soon.
    """
    count, live = len(ages), weights
    weights, outlook = lax.stop_gradient((weights, outlook))  # derivatives hold the choices fixed
    totals = logsumexp(weights[:, None, :] + outlook[None], 2)
    relative = outlook[None] - finite_or(totals, jnp.inf)[:, :, None]
    promise = logsumexp(relative, 1)
    place = log(jnp.maximum(ages, 1).astype(weights.dtype))
    claims = _claims(jnp.max(weights + promise, 0), place)
    # XLA has a fast partial sort for float32 only.
    _, dropped = lax.top_k(-claims.astype(jnp.float32), count - capacity)
    stays = jnp.ones(count, bool).at[dropped].set(False)
    slot = jnp.cumsum(stays, dtype=jnp.int32) - 1
    kept = jnp.zeros(capacity, jnp.int32)
    kept = kept.at[jnp.where(stays, slot, capacity)].set(
        jnp.arange(count, dtype=jnp.int32), mode="drop"
    )

    sides = jnp.clip(
        slot[dropped][None, :] + jnp.arange(2, dtype=jnp.int32)[:, None], 0, capacity - 1
    )
    hosts = kept[sides]
    gap = finite_or(promise[:, None, dropped] - promise[:, hosts], -jnp.inf)
    comparable = (outlook[0, dropped][None, :] == 0) & (outlook[0, hosts] == 0)
    # A host takes the weight that keeps the sum over the horizons as it was.
    discount = jnp.where(comparable[None], jnp.minimum(gap, _MOST_GAIN), gap)
    allowed = ripe[dropped][None, :] | (hosts > dropped[None, :])
    moved = jnp.where(allowed[None], weights[:, None, dropped] + discount, -jnp.inf)
    before = jnp.exp(weights[:, None, dropped] + relative[:, :, dropped])
    errors = jnp.exp(moved[:, None] + relative[:, :, hosts]) - before[:, :, None]
    costs = jnp.sum(jnp.abs(errors), (0, 1))
    right = costs[1] < costs[0]
    target = jnp.where(right, sides[1], sides[0])
    moved = jnp.where(right[None], moved[:, 1], moved[:, 0])
    errors = jnp.where(right[None, None], errors[:, :, 1], errors[:, :, 0])

    into, parts = slot.at[dropped].set(target), weights.at[:, dropped].set(moved)
    parts = parts + (finite_or(live, 0) - finite_or(weights, 0))  # zero, with their derivatives
    peak = finite_or(weights[:, kept].at[:, target].max(moved), 0)
    parts = jnp.exp(parts - peak[:, into])
    sums = parts[:, kept].at[:, target].add(parts[:, dropped])
    misplaced = jnp.stack([jnp.sum(errors, 2), jnp.max(jnp.abs(errors), 2)])
    share = parts / jnp.where(sums > 0, sums, 1)[:, into]
    return Thinned(kept, peak + masked_log(sums), into, share, misplaced)


class Errors(NamedTuple):
    """Estimates of how far pruning moved the answer."""

    probability: Array  # the largest error in a probability of change
    log_evidence: Array


def errors(misplaced: Array, occupancy: Array, changes: Array) -> Errors:
    """Weigh what each block misplaced by the posterior of its layer, and of each horizon.

    `occupancy` is (blocks, layers), and `changes` the expected number of changes in each block.
    """
    blocks = len(changes)
    so_far = jnp.cumsum(changes)
    ends = jnp.arange(blocks)[:, None] + jnp.array(horizons(blocks))[None, :]
    lasts = jnp.maximum(1 - (so_far[jnp.minimum(ends, blocks - 1)] - so_far[:, None]), 0)
    stops = lasts - jnp.pad(lasts[:, 1:], ((0, 0), (0, 1)))
    net, largest = jnp.einsum("bslq,bl,bq->sb", misplaced, occupancy, jnp.maximum(stops, 0))
    evidence = jnp.abs(jnp.sum(net)) + jnp.sqrt(jnp.sum(net**2))
    # Weight that appears or vanishes moves a probability p by p (1 - p) times as much.
    return Errors(jnp.minimum(jnp.max(largest + jnp.abs(net) / 4), 1), evidence)
