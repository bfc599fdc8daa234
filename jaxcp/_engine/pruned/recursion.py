"""The recursion of `exact.py` in linear time: each block inherits a fixed number of starts.

The forward pass leaves a graph in which every segmentation has a weight, and `thinning.py` says
how that differs from the true one. Probabilities and gradients flow back through that same
graph, so they agree with each other and with the evidence. Every function here takes a chain.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._checks import is_count
from jaxcp._engine.exact import next_layer, previous_layer
from jaxcp._engine.problem import Problem, empty_statistics, row_statistics
from jaxcp._engine.pruned import blocks, thinning
from jaxcp._engine.pruned.blocks import BLOCK, Held
from jaxcp._errors import InputError
from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.special import finite_or
from jaxcp._numerics.trees import add, repeat, take

CAPACITY = 128


@dataclasses.dataclass(frozen=True)
class Pruned:
    """`method="pruned"` with settings: the recursion in linear time and memory.

    `capacity` is how many possible starts of the current segment are carried along. Time and
    memory grow in proportion to it, and with one for each row the answer is exact.
    """

    capacity: int = CAPACITY

    def __post_init__(self) -> None:
        if not is_count(self.capacity) or self.capacity < 2:
            raise InputError(
                f"capacity={self.capacity!r} is out of range. Give a whole number from 2 up."
            )


class Blocked(NamedTuple):
    """A chain cut into blocks. The evidence is a smooth function of the first four fields."""

    model: SegmentModel
    rows: Statistics  # (blocks, T)
    odds: Array  # (blocks, T)
    table: Array  # each size's term of the score
    size: Array
    min_size: Array


class Tape(NamedTuple):
    """What the forward pass leaves of each block, on a leading axis."""

    held: Held
    entering: Array  # (layers, T): the log weight with which each of the block's rows starts
    kept: Array
    into: Array
    share: Array
    misplaced: Array


class Forward(NamedTuple):
    """The log weight of a layer's segmentations is `last` + the sum of `shifts`."""

    last: Array
    shifts: Array
    tape: Tape
    cut: Blocked
    best: Array | None  # (blocks, layers, T): as `exact.sweep` with `hard`, less the earlier shifts


def blocked(chain: Problem) -> Blocked:
    """Cut a chain into blocks, the last filled with empty rows."""
    model, series, prior = chain.model, chain.series, chain.prior
    length = -(-series.length // BLOCK) * BLOCK
    spare, sizes = length - series.length, jnp.arange(length + 1)
    rows = row_statistics(model, series)
    if spare:
        rows = blocks.joined(rows, repeat(empty_statistics(model, series), spare))
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, BLOCK, *leaf.shape[1:]), rows)
    odds = jnp.pad(prior.log_odds, (0, spare), constant_values=-jnp.inf).reshape(-1, BLOCK)
    table = model._size_term(jnp.maximum(sizes, 1).astype(odds.dtype), 1.0)
    size, least = jnp.asarray(series.size, jnp.int32), jnp.asarray(prior.min_size, jnp.int32)
    return Blocked(model, rows, odds, table, size, least)


def _allowed(cut: Blocked) -> Array:
    return jnp.where(jnp.arange(len(cut.table)) >= cut.min_size, cut.table, -jnp.inf)


def _firsts(cut: Blocked) -> Array:
    return BLOCK * jnp.arange(len(cut.odds), dtype=jnp.int32)


def _forward(cut: Blocked, layers: int, layered: bool, capacity: int, best: bool) -> Forward:
    model, dtype, table = cut.model, cut.odds.dtype, _allowed(cut)
    capacity = min(capacity, cut.odds.size)
    row = take(cut.rows, (0, 0))
    empty = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), model.empty(row))
    reach = BLOCK * jnp.array(thinning.horizons(len(cut.odds)), jnp.int32)
    State = tuple[Held, Array, Array]  # also the held starts' best weights, and the last closing

    def advance(state: State, block: tuple[Any, ...]) -> tuple[State, tuple[Any, ...]]:
        (held, held_best, closed), (first, rows, odds, future) = state, block
        terms = blocks.size_terms(table, first - held.starts, odds)
        scored = blocks.score_block(model, held.tails, rows, terms)
        far, near = scored.far - held.base[:, None], scored.near
        reached = [blocks.reach(held.weights, far)]
        if best:
            reached.append(jnp.max(held_best[:, :, None] + far[None], 1))
        closing = blocks.close(closed, jnp.stack(reached), near, odds, layered)
        entering = jax.vmap(lambda c: next_layer(c[:, :-1], layered) + odds[None, :])(closing)
        starts = jnp.concatenate([held.starts, first + jnp.arange(BLOCK, dtype=jnp.int32)])
        weights = jnp.concatenate([held.weights, entering[0]], 1)
        bests = jnp.concatenate([held_best, entering[-1]], 1)
        found = closing[1, :, 1:] if best else None

        # Move every start's base to the end of the block, where it has a score there.
        spans = jax.vmap(jax.vmap(model.merge, (0, None)), (None, 0))(scored.tails, future)
        sizes = jnp.minimum(first + BLOCK + reach, cut.size)[:, None] - starts[None, :]
        enough = sizes >= jnp.where(reach == 0, 1, cut.min_size)[:, None]
        sized = jnp.where(enough, cut.table[jnp.maximum(sizes, 0)], -jnp.inf)
        ahead = fused(lambda: blocks.score(model, spans, sized))
        now, old = ahead[0], jnp.pad(held.base, (0, BLOCK))
        base = jnp.where(now == -jnp.inf, old, now)
        shift = finite_or(jnp.max(lax.stop_gradient(weights + (now - old)[None, :])), 0)
        shift = jnp.where(first + BLOCK < cut.size, shift, 0)
        weights, bests = (w + (base - old - shift)[None, :] for w in (weights, bests))
        outlook, ages = ahead - base[None, :], sizes[0]
        ripe = (ages >= cut.min_size) & (now > -jnp.inf)
        kept, weights, into, share, misplaced = thinning.thin(
            weights, outlook, ages, ripe, capacity
        )
        misplaced = jnp.where(first + BLOCK < cut.size, misplaced, 0)

        following = Held(starts[kept], take(scored.tails, kept), base[kept], weights)
        tape = Tape(held, entering[0], kept, into, share, misplaced)
        last = closing[0, :, jnp.clip(cut.size - first, 0, BLOCK)]
        return (following, bests[:, kept], closing[:, :, -1] - shift), (last, shift, tape, found)

    origin = jnp.full((layers, capacity), -jnp.inf, dtype).at[0, -1].set(0)
    starts, base = jnp.zeros(capacity, jnp.int32), jnp.zeros(capacity, dtype)
    nothing = jnp.full((1 + best, layers), -jnp.inf, dtype)
    state = Held(starts, repeat(empty, capacity), base, origin), origin, nothing
    futures = thinning.futures(model, empty, cut.rows)
    items = _firsts(cut), cut.rows, cut.odds, futures
    _, (last, shifts, tape, bests) = lax.scan(advance, state, items)
    return Forward(last[(cut.size - 1) // BLOCK], shifts, tape, cut, bests)


class Flow(NamedTuple):
    """The posterior of one block."""

    begun: Array  # (layers, T): P(a segment in this layer begins at this row)
    occupancy: Array  # (layers,): P(the segment that runs past the block is in this layer)
    edges: tuple[Array, Array]  # P(this segment), far and near
    passing: Array  # (K,): P(this start's segment runs past the block)


def _flow(
    scored: blocks.Scored, tape: Tape, final: Array, later: tuple[Array, Array], layered: bool
) -> tuple[tuple[Array, Array], Flow]:
    """One block back. `later` is the probability of the next block's held and first starts."""
    (slots, next_start), capacity = later, len(tape.kept)
    gains = scored.far - tape.held.base[:, None]
    far, near = blocks.transitions(tape.held.weights, tape.entering, gains, scored.near)
    passing = slots[:, tape.into] * tape.share
    begun = jnp.concatenate([passing[:, capacity:], next_start[:, None]], 1)
    begun = blocks.unwind(begun, final, near, layered)
    ended = (previous_layer(begun[:, 1:], layered) + final)[:, None, :]
    earlier = passing[:, :capacity] + jnp.sum(far * ended, 2), begun[:, 0]
    edges = jnp.sum(far * ended, 0), jnp.sum(near * ended, 0)
    return earlier, Flow(begun[:, :-1], jnp.sum(slots, 1), edges, jnp.sum(passing, 0))


def _final(cut: Blocked, first: Array, layer_probs: Array) -> Array:
    return jnp.where((first + jnp.arange(BLOCK) == cut.size - 1)[None, :], layer_probs[:, None], 0)


def _nothing_later(tape: Tape) -> tuple[Array, Array]:
    return jnp.zeros_like(tape.held.weights[0]), jnp.zeros_like(tape.entering[0, :, 0])


def forward(chain: Problem, capacity: int = CAPACITY, best: bool = False) -> Forward:
    """The forward pass, and with `best` the best segmentations among the starts that it keeps."""
    return _forward(blocked(chain), len(chain.prior.counts), chain.prior.layered, capacity, best)


def backward(
    cut: Blocked, tape: Tape, layer_probs: Array, layered: bool
) -> tuple[Array, thinning.Errors]:
    """Entry [k, i] is P(a segment starts at i, in layer k); and the estimated errors."""
    table = _allowed(cut)

    def retreat(later: tuple[Array, Array], block: tuple[Any, ...]) -> tuple[Any, Any]:
        first, rows, odds, tape = block
        terms = blocks.size_terms(table, first - tape.held.starts, odds)
        scored = blocks.score_block(cut.model, tape.held.tails, rows, terms)
        earlier, flow = _flow(scored, tape, _final(cut, first, layer_probs), later, layered)
        return earlier, (flow.begun, flow.occupancy)

    items = _firsts(cut), cut.rows, cut.odds, tape
    _, (begun, occupancy) = lax.scan(retreat, _nothing_later(tape), items, reverse=True)
    errors = thinning.errors(tape.misplaced, occupancy, jnp.sum(begun, (1, 2)))
    return jnp.swapaxes(begun, 0, 1).reshape(len(layer_probs), -1), errors


def log_totals(chain: Problem, capacity: int = CAPACITY) -> Array:
    """As `exact.log_totals`. Its reverse-mode gradient holds the choice of starts fixed."""
    return _totals(blocked(chain), len(chain.prior.counts), chain.prior.layered, capacity)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2, 3))
def _totals(cut: Blocked, layers: int, layered: bool, capacity: int) -> Array:
    return _totals_and_tape(cut, layers, layered, capacity)[0]


def _totals_and_tape(
    cut: Blocked, layers: int, layered: bool, capacity: int
) -> tuple[Array, tuple[Blocked, Tape]]:
    found = _forward(cut, layers, layered, capacity, False)
    return found.last + jnp.sum(found.shifts), (cut, found.tape)


def _gradient(
    layers: int, layered: bool, capacity: int, saved: tuple[Blocked, Tape], cotangent: Array
) -> tuple[Blocked]:
    """The gradient is each segment's probability times the gradient of its score.

    So only the scoring is differentiated, a block at a time, and the memory is the tape's.
    """
    cut, tape = saved
    table, within = _allowed(cut), jnp.arange(BLOCK, dtype=jnp.int32)

    def retreat(state: tuple[Any, ...], block: tuple[Any, ...]) -> tuple[Any, Any]:
        (later, d_tails, d_model, d_table), (first, rows, odds, tape) = state, block
        ages = first - tape.held.starts
        terms = blocks.size_terms(table, ages, odds)
        scored, pull = jax.vjp(blocks.score_block, cut.model, tape.held.tails, rows, terms)
        earlier, flow = _flow(scored, tape, _final(cut, first, cotangent), later, layered)
        # A dropped start is scored up to the end of the block, and its host from there on.
        handed = flow.passing.at[tape.kept].add(-jnp.sum(later[0], 0))
        far, near = flow.edges
        far, near = far.at[:, -1].add(handed[:-BLOCK]), near.at[:, -1].add(handed[-BLOCK:])
        d_tails = jax.tree.map(
            lambda whole, part: jnp.zeros_like(whole).at[tape.kept].set(part), scored.tails, d_tails
        )
        d_block, d_tails, d_rows, d_terms = pull(blocks.Scored(far, near, d_tails))
        sizes = jnp.concatenate([ages, -within])[:, None] + 1 + within[None, :]
        d_table = d_table.at[jnp.maximum(sizes, 0)].add(jnp.concatenate(d_terms))
        return (earlier, d_tails, add(d_model, d_block), d_table), (d_rows, jnp.sum(flow.begun, 0))

    zeros = jax.tree.map(jnp.zeros_like, (take(tape.held.tails, 0), cut.model, cut.table))
    items = _firsts(cut), cut.rows, cut.odds, tape
    state, (d_rows, d_odds) = lax.scan(retreat, (_nothing_later(tape), *zeros), items, reverse=True)
    return (Blocked(state[2], d_rows, d_odds, state[3], None, None),)  # type: ignore[arg-type]


_totals.defvjp(_totals_and_tape, _gradient)


@functools.cache
def with_capacity(capacity: int) -> Callable[[Problem], Array]:
    """`log_totals` at this capacity. Equal capacities give one object, which compiles once."""
    return functools.partial(log_totals, capacity=capacity)
