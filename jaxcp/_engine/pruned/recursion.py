"""The recursion of `exact.py` over runs, for one block of T, from a fixed number of starts.

A *run* is the rows from one representative up to the next. With s(i, j) the score of runs i to j,

    closing[k, j]          = log sum_i exp(entering[k, i] + s(i, j))
    entering[k + 1, j + 1] = closing[k, j] + log_odds[j].

The starts i are held in *slots*, a block's starts in each. A block takes the slot whose starts are
least probable given the rows so far, and slots of negligible probability are skipped. That
probability is a martingale under the model, so it also estimates what is lost. Weights are held
less a whole number, which keeps them small enough for float32.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcp._engine import exact
from jaxcp._engine import statistics as ranges
from jaxcp._engine.problem import Problem, empty_statistics, row_statistics
from jaxcp._engine.statistics import Merge
from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.special import decay, finite_or, fold, logaddexp, masked_log
from jaxcp._numerics.trees import overwrite, repeat, select, take, window

State = TypeVar("State")

PIECE = 32  # rows of one run that are weighed at once
_NEGLIGIBLE = 1e-13


class Block(NamedTuple):
    """T runs. Those past the end have no rows, but the last run's statistics: none would have no
    finite gradient."""

    statistics: Statistics
    edges: Array  # the first row of each, and of the next
    log_odds: Array  # of a change after each


class Runs(NamedTuple):
    """A series as runs. The arrays are as long as the series, and `number` runs are in use."""

    heads: Statistics  # for each row, of its run up to and including it
    of_row: Array  # the run that each row is in
    edges: Array  # the first row of each run, and then the size of the series
    log_odds: Array  # for each row, of a change after it
    number: Array

    @property
    def blocks(self) -> Array:
        """How many blocks the runs fill."""
        return -(-self.number // tuning().tile)

    def last_rows(self, block: Array) -> Array:
        """The last row of each of a block's runs."""
        wanted = block * tuning().tile + jnp.arange(1, tuning().tile + 1, dtype=jnp.int32)
        return self.edges[jnp.minimum(wanted, self.number)] - 1

    def block(self, block: Array) -> Block:
        """One block of runs."""
        last, first = self.last_rows(block), self.edges[block * tuning().tile]
        return Block(take(self.heads, last), jnp.append(first, last + 1), self.log_odds[last])


def merge_in_order(model: SegmentModel, backward: ArrayLike) -> Merge:
    """The merge of what a sweep meets first with what it meets next."""
    if model._commutative or backward is False:
        return model.merge
    return lambda near, far: select(backward, model.merge(far, near), model.merge(near, far))


def runs_of(chain: Problem, log_odds: Array, backward: ArrayLike) -> Runs:
    """The runs between the rows of finite `log_odds`, perhaps of the reversed series."""
    model, series = chain.model, chain.series
    position = jnp.arange(series.length, dtype=jnp.int32)
    size = jnp.asarray(series.size, jnp.int32)
    order = jnp.where(backward & (position < size), size - 1 - position, position)
    after = log_odds[jnp.where(backward, order, jnp.minimum(position + 1, series.length - 1))]
    after = jnp.where(position < size - 1, after, -jnp.inf)
    opens = jnp.concatenate([jnp.ones(1, bool), after[:-1] > -jnp.inf])
    index = ranges.running_sum(opens.astype(jnp.int32)) - 1
    edges = jnp.full(series.length + 1, size)
    edges = edges.at[index].min(position, indices_are_sorted=True, mode="promise_in_bounds")
    # A piece may begin at the last row, so the heads run on past it.
    order, opens = jnp.pad(order, (0, PIECE)), jnp.pad(opens, (0, PIECE))
    rows, empty = row_statistics(model, series, order), empty_statistics(model, series)
    heads = ranges.running(merge_in_order(model, backward), empty, rows, opens)
    return Runs(heads, index, edges, after, index[-1] + 1)


class Held(NamedTuple):
    """The weights and statistics of the W starts in all slots."""

    tails: Statistics  # of the rows from each start up to the block
    entering: Float[Array, "layers W"]
    opened: Float[Array, " layers"]  # `entering` for the block's first run


class Slots(NamedTuple):
    """Which starts are held."""

    rows: Array  # (W,): of each start
    blocks: Array  # (slots,): whose starts each slot holds
    chances: Any  # (layers, W): of each start, for a segment that ends before the block
    live: Array  # (slots,): whether a slot is scored
    own: Array  # the slot of the block in hand
    lost: Array  # the probability of the starts that this block displaced


class ClosedBlock(NamedTuple):
    """The recursion over one block."""

    runs: Statistics  # [j, i]: of the block's runs i to j
    scores: Float[Array, "W T"]
    entering: Float[Array, "layers W"]
    closing: Float[Array, "layers T"]
    shift: Array  # taken from these weights, to give those that are held for the next block


def nothing_held(
    empty: Statistics, origin: Float[Array, " layers"], slots: int
) -> tuple[Held, Slots]:
    """The state before the first block. The series begins with the weights `origin`."""
    width = slots * tuning().tile
    entering = jnp.full((len(origin), width), -jnp.inf, origin.dtype)
    rows, blocks = jnp.zeros(width, jnp.int32), jnp.full(slots, -1, jnp.int32)
    free = Slots(
        rows, blocks, jnp.zeros_like(entering), blocks >= 0, blocks[0], jnp.zeros((), origin.dtype)
    )
    return Held(repeat(empty, width), entering, origin), free


def admit(slots: Slots, block: Array, edges: Array, min_size: Array, thorough: Array) -> Slots:
    """Give a block its slot. If `thorough`, no slot is skipped for being improbable."""
    tile, number = tuning().tile, len(slots.blocks)
    chance = jnp.max(jnp.sum(slots.chances.reshape(-1, number, tile), 2), 0)
    young = slots.rows[tile - 1 :: tile] + 4 * min_size > edges[0]
    young |= slots.blocks == block - 1
    live = (slots.live | (jnp.arange(number) == slots.own)) & (
        thorough | young | (chance > _NEGLIGIBLE)
    )
    # Of slots that are equally improbable, the oldest goes.
    worth = jnp.where(
        live, jnp.log(chance + young + 1e-30) + slots.blocks / (block + 1e3), -jnp.inf
    )
    own = jnp.argmin(worth).astype(jnp.int32)
    rows = lax.dynamic_update_slice_in_dim(slots.rows, edges[:-1], own * tile, 0)
    return Slots(
        rows,
        slots.blocks.at[own].set(block),
        slots.chances,
        live.at[own].set(False),
        own,
        chance[own],
    )


def over_slots(
    step: Callable[[Array, int, State], State], live: Array, state: State, together: bool
) -> State:
    """`step(first start, number of starts, state)` for each live slot, or once for all slots."""
    tile = tuning().tile
    if together:
        return step(jnp.int32(0), tile * len(live), state)
    rank = jnp.cumsum(live, dtype=jnp.int32)

    def one(index: Array, state: State) -> State:
        return step(tile * jnp.sum(rank <= index, dtype=jnp.int32), tile, state)

    return fused(lambda: lax.fori_loop(jnp.int32(0), rank[-1], one, state))


def _log_sum(terms: Array, axis: int) -> Array:
    peak = jnp.expand_dims(finite_or(lax.stop_gradient(fold(jnp.maximum, terms, axis)), 0), axis)
    return jnp.squeeze(peak, axis) + masked_log(fold(jnp.add, decay(terms - peak), axis))


def _close(reached: Array, opened: Array, near: Array, odds: Array, layered: bool) -> Array:
    """`closing`, given its part from earlier blocks, and the scores [j, i] within this one."""
    within = jnp.arange(len(odds), dtype=jnp.int32)
    if tuning().sequential_scan:

        def step(entering: Array, run: tuple[Array, ...]) -> tuple[Array, Array]:
            j, reached, scores, odds = run
            closed = logaddexp(reached, _log_sum(entering + scores[None], 1))
            following = exact.next_layer(closed, layered) + odds
            return jnp.where(within[None] == j + 1, following[:, None], entering), closed

        entering = jnp.where(within[None] == 0, opened[:, None], -jnp.inf)
        return fused(lambda: lax.scan(step, entering, (within, reached.T, near, odds))[1]).T
    # Without a loop: closing = reached + closing N, and 1 / (1 - N) = (1 + N)(1 + N²)(1 + N⁴)...
    closing = logaddexp(reached, opened[:, None] + near[None, :, 0])
    steps = jnp.pad(near.T[1:], ((0, 1), (0, 0)), constant_values=-jnp.inf) + odds[:, None]
    for changes in (1 << k for k in range(len(odds).bit_length() - 1)):
        moved = jnp.pad(closing, ((changes * layered, 0), (0, 0)), constant_values=-jnp.inf)
        closing = logaddexp(closing, _log_sum(moved[: len(closing), :, None] + steps[None], 1))
        steps = _log_sum(steps[:, :, None] + steps[None], 1)
    return closing


def sizes(slots: Slots, block: Block, first: Array, width: int) -> Array:
    """Entry [i, j] is the number of rows from one of some held starts to one of a block's ends."""
    return block.edges[None, 1:] - window(slots.rows, first, width)[:, None]


def advance(
    model: SegmentModel,
    merge: Merge,
    terms: Callable[[Array, int], Array],
    held: Held,
    slots: Slots,
    block: Block,
    layered: bool,
    together: bool,
) -> tuple[Held, ClosedBlock]:
    """The recursion over a block that was admitted. `terms` scores the `sizes` from some starts.

    All slots are scored `together` on an accelerator, and for a derivative.
    """
    tile, dtype = tuning().tile, held.opened.dtype
    score = jax.vmap(jax.vmap(lambda term, span: exact.with_data(model, term, span)))
    empty = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype), model.empty(take(block.statistics, 0))
    )
    runs = ranges.triangle(merge, empty, block.statistics)
    heads, own = take(runs, (slice(None), 0)), slots.own * tile
    entering = jnp.where(jnp.repeat(slots.live, tile)[None], held.entering, -jnp.inf)

    def earlier(first: Array, width: int, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        spans = jax.vmap(jax.vmap(merge, (None, 0)), (0, None))(
            window(held.tails, first, width), heads
        )
        scores = score((terms(first, width)), spans)
        weights = lax.dynamic_slice_in_dim(entering, first, width, 1)[:, :, None] + scores[None]
        return logaddexp(sums[0], _log_sum(weights, 1)), overwrite(sums[1], scores, first)

    nothing = jnp.full((len(entering), tile), -jnp.inf, dtype)
    sums = nothing, jnp.full((len(slots.rows), tile), -jnp.inf, dtype)
    reached, scores = over_slots(earlier, slots.live, sums, together)
    within = select(jnp.tri(tile, dtype=bool), runs, take(block.statistics, 0))
    near = score((terms(own, tile).T), within)
    closing = _close(reached, held.opened, near, block.log_odds, layered)
    opened = exact.next_layer(closing, layered) + block.log_odds[None]
    fresh = jnp.concatenate([held.opened[:, None], opened[:, :-1]], 1)
    entering = lax.dynamic_update_slice_in_dim(entering, fresh, own, 1)
    tails = overwrite(jax.vmap(merge, (0, None))(held.tails, take(heads, -1)), take(runs, -1), own)
    shift = jnp.round(finite_or(jnp.max(lax.stop_gradient(closing[:, -1])), 0))
    closed = ClosedBlock(runs, overwrite(scores, near.T, own), entering, closing, shift)
    return Held(tails, entering - shift, opened[:, -1] - shift), closed


def chances(entering: Array, scores: Array, closing: Array) -> Float[Array, "layers starts ends"]:
    """P(a segment began at each start | it has this end, in this layer)."""
    return decay(
        jnp.minimum(entering[:, :, None] + scores[None] - finite_or(closing, 0)[:, None], 0)
    )


def step(
    chain: Problem,
    table: Array,
    merge: Merge,
    state: tuple[Held, Slots],
    index: Array,
    block: Block,
    thorough: Array,
) -> tuple[tuple[Held, Slots], ClosedBlock]:
    """`admit` and `advance`. The slots that come back are those that were scored."""
    held, prior = state[0], chain.prior
    slots = admit(state[1], index, block.edges, prior.min_size, thorough | prior.layered)

    def terms(first: Array, width: int) -> Array:
        return exact.look_up(table, sizes(slots, block, first, width))

    together = not tuning().sequential_scan
    held, closed = advance(chain.model, merge, terms, held, slots, block, prior.layered, together)
    last = chances(closed.entering, closed.scores[:, -1:], closed.closing[:, -1:])[:, :, 0]
    return (held, slots._replace(chances=last)), closed
