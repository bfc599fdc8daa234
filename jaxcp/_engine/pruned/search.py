"""Refining the cells until the answer stops moving.

A round sweeps both ways over the cells. That gives every row a probability of its own, to set
beside the share of its cell's probability that the last round gave it. The difference is the
error of these cells, and the new probabilities cut the next.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcp._engine import exact
from jaxcp._engine.problem import Problem
from jaxcp._engine.pruned import cells as cutting
from jaxcp._engine.pruned.cells import Cells
from jaxcp._engine.pruned.settings import slots_for
from jaxcp._engine.pruned.sweep import Swept, sweep
from jaxcp._engine.pruned.windows import MARGIN, WIDTHS, local_weights, window_scores
from jaxcp._engine.statistics import running_sum
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.fusing import apart
from jaxcp._numerics.special import decay, finite_or, logsumexp
from jaxcp._numerics.trees import select, take, window

TOLERANCE = 0.004  # in a probability
MOST_ROUNDS = 8

_FIRST_WIDTH = 64  # the most candidates in one of the first cells
_FIRST_CELLS = 5.0  # for each change that the windows expect
_WAITING = 16.0  # first cells in a stretch of `min_size` rows, at most
_EVEN = 0.125  # of the capacity: the number of cells that are spread evenly
_HEAVY = 0.005  # the probability from which a row stands alone
_GAP = 1e-3  # the error of its rows that a cell may hold
_SHORT_SEGMENT = -10.0  # the log probability from which a short segment's ends stand alone


class Survey(NamedTuple):
    """What does not change between the rounds."""

    table: Array  # `exact.size_table`
    windows: Float[Array, "widths rows"]
    candidates: Array  # their number


class Errors(NamedTuple):
    """The estimated errors of an answer."""

    probability: Array  # the largest, in a row or a short window
    log_evidence: Array
    lost: Array  # the part of the first that only more slots can remove


def rounding_drift(chain: Problem) -> float:
    """How far rounding alone can take the two sweeps apart. No round or capacity lessens that."""
    return float(jnp.finfo(chain.prior.log_odds.dtype).eps) * chain.series.length


def _by_chunks(work: Callable[[Array, int], Any], length: int) -> Any:
    """`work(first row, number of rows)` for each chunk, stacked. No cell crosses a chunk's end.

    On CPU a chunk's arrays stay in the cache, and need no fresh memory.
    """
    rows = math.gcd(length, max(4096, 1 << (length - 1).bit_length() - 6))
    firsts = jnp.arange(0, length, rows, dtype=jnp.int32)
    each = lax.map if tuning().sequential_scan else lambda work, items: jax.vmap(work)(items)
    return each(lambda first: work(first, rows), firsts)


def _joined(chunks: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1), chunks)


def _at(values: Array, rows: Array) -> Array:
    """Entries along the last axis. What comes from beyond its ends is for the caller to mask."""
    return jnp.take(values, rows, -1, mode="clip")


def _around(windows: Array, first: Array, number: int) -> Array:
    """The scores of the windows in a chunk and its margins."""
    return lax.dynamic_slice_in_dim(windows, first, number + 2 * MARGIN, 1)


def _allowed(chain: Problem, rows: Array, log_odds: Array) -> Array:
    """The log odds of a change at some rows, and -inf where `min_size` allows none."""
    fits = (rows >= chain.prior.min_size) & (rows <= chain.series.size - chain.prior.min_size)
    return jnp.where(fits, log_odds, -jnp.inf)


def _odds_at(chain: Problem, first: Array, number: int) -> Array:
    return _allowed(
        chain,
        first + jnp.arange(number, dtype=jnp.int32),
        window(chain.prior.log_odds, first, number),
    )


def _cut(
    first: Array, weights: Array, doubles: Array, load: Array, alone: Array, room: Array
) -> Cells:
    """The cells of a chunk. `room` is the capacity for each candidate: from 1, each is a cell."""
    allowed = weights > 0
    load = jnp.where(allowed, load + _EVEN * room, 0)
    cells = cutting.cut(weights, doubles, load, allowed & (alone | (room >= 1)))
    return cells._replace(owner=first + cells.owner)


def begin(chain: Problem, capacity: int) -> tuple[Survey, Cells]:
    """The first cells, from the evidence in short windows."""
    prior, length = chain.prior, chain.series.length
    windows, dtype, least = window_scores(chain), prior.log_odds.dtype, prior.min_size

    def weigh(first: Array, number: int) -> Array:
        odds = _odds_at(chain, first, number)
        scores = _around(windows, first, number)
        weights = local_weights(scores, None if prior.layered else odds)
        return cutting.weights_of(weights, odds > -jnp.inf)

    def load_of(weights: Array) -> Array:
        load = jnp.where(weights > 0, weights * _FIRST_CELLS + 1 / _FIRST_WIDTH, 0)
        # No more starts may wait for their `min_size` than the slots hold.
        return jnp.minimum(load, jnp.minimum(1, _WAITING / least.astype(dtype)))

    weights = _joined(_by_chunks(weigh, length))
    candidates = jnp.maximum(jnp.sum(weights > 0, dtype=dtype), 1)
    held = slots_for(chain, capacity) * tuning().tile
    scale = jnp.minimum(1, 0.75 * held / jnp.sum(load_of(weights))) if prior.layered else 1

    def cut(first: Array, number: int) -> Cells:
        part, rows = window(weights, first, number), first + jnp.arange(number, dtype=jnp.int32)
        load = scale * load_of(part)
        # The shortest segments must also fit end to end.
        tight = (rows < len(prior.counts) * least) if prior.layered else (least > _FIRST_WIDTH)
        alone = (load >= 1) | (tight & (rows % least == 0))
        cells = _cut(first, part, jnp.zeros_like(part), load, alone, capacity / candidates)
        # These cells are crude everywhere, so their errors are held against no row.
        return cells._replace(misjudged=jnp.full_like(part, -1))

    return Survey(exact.size_table(chain), windows, candidates), _joined(_by_chunks(cut, length))


class _Weighed(NamedTuple):
    """What the two sweeps say of each row in a chunk."""

    log_prob: Array  # of a change there
    log_paired: Array  # of the likeliest short segment that starts or ends there
    twice: Array  # the part of the first that needs the cell's representative as a change too


def _weigh(
    chain: Problem, survey: Survey, owner: Array, forward: Swept, backward: Swept, first: Array
) -> _Weighed:
    prior, size, number = chain.prior, chain.series.size, len(owner)
    rows = first + jnp.arange(-MARGIN, number + MARGIN, dtype=jnp.int32)
    mirrored, inner = size - 1 - rows, slice(MARGIN, -MARGIN)

    def sides() -> tuple[Array, ...]:
        """For a change at each row, by the layer that it opens: the weight up to it, and after."""
        odds = _allowed(chain, rows, _at(prior.log_odds, rows))[None]
        total = logsumexp(forward.closing[:, size - 1] + prior.counts)
        # The whole numbers are first added among themselves, where they cancel without rounding.
        start = _at(forward.offset, first - 1)
        before = _at(forward.closing, rows - 1) + (_at(forward.offset, rows - 1) - start)[None]
        late = _at(backward.offset, mirrored) + (start - forward.offset[size - 1])
        after = _at(backward.closing, mirrored)[::-1] + (late - total)[None]
        before, after = (jnp.where(odds > -jnp.inf, side, -jnp.inf) for side in (before, after))
        earlier = jnp.roll(_at(forward.own_share, rows[inner] - 1), int(prior.layered), 0)
        later = _at(backward.own_share, mirrored[inner])[::-1]
        twice = finite_or(jnp.where((owner < rows[inner])[None], earlier, later), 0)
        return exact.next_layer(before, prior.layered) + odds, after, after + odds, twice

    before, after, rest, twice = apart(sides, first)
    by_layer = (before + after)[:, inner]
    own = logsumexp(by_layer, 0) if prior.layered else by_layer[0]

    # Both ends of a short segment can be probable although neither is alone.
    paired, moved = jnp.full_like(own, -jnp.inf), exact.next_layer(before, prior.layered)
    windows = _around(survey.windows, first, number)
    for width, scores in zip(WIDTHS, windows, strict=True):
        for begins in (MARGIN, MARGIN - width):
            opening, closing = (slice(at, at + number) for at in (begins, begins + width))
            both = jnp.max(moved[:, opening] + rest[:, closing], 0) + scores[opening]
            paired = jnp.where((width >= prior.min_size) & (both > paired), both, paired)

    if prior.layered:
        twice = jnp.sum(twice * decay(by_layer - finite_or(own, 0)[None]), 0, keepdims=True)
    return _Weighed(own, paired, jnp.where(owner == rows[inner], 0, twice[0]))


def refine(
    chain: Problem, survey: Survey, cells: Cells, forward: Swept, backward: Swept, capacity: int
) -> tuple[Float[Array, " n"], Errors, Cells]:
    """The `change_probs` that two sweeps over `cells` give, their errors, and better cells."""
    prior, size = chain.prior, chain.series.size
    fine = cutting.fineness(capacity, chain.series.length)

    def in_chunk(first: Array, number: int) -> tuple[Array, Cells, Array]:
        old, odds = window(cells, first, number), _odds_at(chain, first, number)
        own, paired, twice = apart(
            lambda: _weigh(chain, survey, old.owner, forward, backward, first), first
        )
        held = decay(jnp.minimum(own + old.log_boost, 0))
        probs = apart(
            lambda: jnp.where(own > -jnp.inf, held[old.owner - first] * old.share, 0), first
        )
        gap = decay(jnp.minimum(own, 0)) - probs
        missed = jnp.maximum(decay(jnp.minimum(paired, 0)) - probs, 0)
        run = running_sum((old.log_boost > -jnp.inf).astype(jnp.int32))
        nearby = jax.ops.segment_sum(gap, run // 8, number // 8 + 1, True)
        worst = jnp.maximum(
            jnp.max(jnp.maximum(jnp.abs(gap), missed)), jnp.max(jnp.abs(nearby)) / 2
        )

        # A row far better than any candidate has odds, not a probability: its run holds one change.
        excess = apart(
            lambda: jax.ops.segment_max(jnp.fmax(own, 0), run, number + 1, True)[run], first
        )
        odds_ratios = cutting.weights_of(own - excess, own > -jnp.inf)
        totals = jnp.maximum(jax.ops.segment_sum(odds_ratios, run, number + 1, True), 1)
        weights = apart(lambda: odds_ratios / totals[run], first)
        doubles = weights * jnp.minimum(twice, 0.2)
        misjudged = jnp.where(old.misjudged < 0, 0, old.misjudged + jnp.abs(gap) * (fine / _GAP))
        mass = fine * cutting.load_by_mass(weights, None if prior.layered else odds) + misjudged
        alone = (
            (mass >= 1)
            | (weights > _HEAVY)
            | (paired > jnp.maximum(own - 1, _SHORT_SEGMENT + excess))
        )
        load = mass + fine * cutting.load_by_variation(weights * fine**2)
        new = _cut(first, weights - doubles, doubles, load, alone, capacity / survey.candidates)
        return (
            probs,
            new._replace(misjudged=misjudged),
            jnp.stack([worst, jnp.sum(gap + missed / 2)]),
        )

    probs, better, errors = _by_chunks(in_chunk, chain.series.length)
    # The sweeps hold different starts, so their totals differ by what one of them lost.
    total = logsumexp(forward.closing[:, size - 1] + prior.counts)
    drift = backward.closing[-1, size - 1] - total + (backward.offset - forward.offset)[size - 1]
    lost = jnp.maximum(
        jnp.abs(drift), 0 if prior.layered else jnp.maximum(forward.lost, backward.lost)
    )
    # Losses that come close together add up.
    lost = jnp.broadcast_to(lost, 2)
    lost = lost.at[0].set(jnp.minimum(lost[1], 4 * lost[0]))
    found = Errors(
        jnp.maximum(jnp.max(errors[:, 0]), lost[0]),
        jnp.abs(jnp.sum(errors[:, 1])) + lost[1],
        lost[0],
    )
    return _joined(probs), found, _joined(better)


def final_cells(chain: Problem, capacity: int) -> Cells:
    """All the rounds, as a pure function: the cells whose answer had the least error."""
    survey, cells = begin(chain, capacity)
    State = tuple[Array, Cells, Cells, Array]  # the rounds so far, the next cells, and the best

    def one_round(state: State) -> State:
        rounds, cells, best, least = state
        odds = chain.prior.log_odds + cells.log_boost
        both = lax.map(
            lambda back: sweep(chain, survey.table, odds, back, True, capacity)._replace(
                heads=None, start=None
            ),
            jnp.array([False, True]),
        )
        _, errors, better = refine(chain, survey, cells, take(both, 0), take(both, 1), capacity)
        futile = errors.probability <= jnp.minimum(errors.lost, rounding_drift(chain))
        error = jnp.where(futile, 0, jnp.minimum(errors.probability, 1))
        return rounds + 1, better, select(error > least, best, cells), jnp.fmin(error, least)

    start = jnp.int32(0), cells, cells, jnp.ones_like(survey.candidates)
    return lax.while_loop(lambda s: (s[0] < MOST_ROUNDS) & (s[3] > TOLERANCE), one_round, start)[2]
