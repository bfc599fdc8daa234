"""The log evidence over the final cells, and its gradient. The cells themselves are held fixed.

A cell's odds are a weighted sum of its rows' odds, so the derivative in those, which is
`change_probs`, spreads each cell's probability over its rows. The recursion is differentiated a
block at a time, from the end, and each block is scored again rather than stored.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine import exact
from jaxcp._engine.problem import Problem, empty_statistics
from jaxcp._engine.pruned import recursion, search
from jaxcp._engine.pruned.recursion import Block, Held, Runs
from jaxcp._engine.pruned.settings import slots_for
from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.special import finite_or, logsumexp
from jaxcp._numerics.trees import add, overwrite, repeat, take, window


def thinned(chain: Problem, capacity: int) -> Problem:
    """The chain whose only candidates are the representatives of its final cells."""
    cells, odds = search.final_cells(lax.stop_gradient(chain), capacity), chain.prior.log_odds
    moved = finite_or(odds, 0) - lax.stop_gradient(finite_or(odds, 0))
    total, rise = (
        jax.ops.segment_sum(cells.share * factor, cells.owner, len(odds), True)
        for factor in (1, jnp.expm1(moved))
    )
    moved = total * jnp.log1p(rise / jnp.where(total > 0, total, 1))
    odds = lax.stop_gradient(odds) + cells.log_boost + moved
    return chain._replace(prior=chain.prior._replace(log_odds=odds))


def _forward(
    chain: Problem, runs: Runs, table: Array, capacity: int, taped: bool
) -> tuple[Array, Any]:
    """Each layer's log weight, and if `taped` what was held for each block, in which slots."""
    prior, tile = chain.prior, tuning().tile
    origin = jnp.where(jnp.arange(len(prior.counts)) == 0, jnp.zeros_like(prior.counts), -jnp.inf)
    start = recursion.nothing_held(
        empty_statistics(chain.model, chain.series), origin, slots_for(chain, capacity)
    )

    def advance(index: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        held, offset, _, tape = state
        following, closed = recursion.step(
            chain, table, chain.model.merge, held, index, runs.block(index), runs.number <= capacity
        )
        if taped:
            tape = overwrite(
                tape, take((held[0], following[1]._replace(chances=None)), None), index
            )
        last = closed.closing[:, (runs.number - 1) % tile] + offset
        return following, offset + closed.shift, last, tape

    tape = (
        repeat((start[0], start[1]._replace(chances=None)), chain.series.length // tile)
        if taped
        else None
    )
    return lax.fori_loop(jnp.int32(0), runs.blocks, advance, (start, origin[0], origin, tape))[2:]


def log_totals(chain: Problem, capacity: int) -> Array:
    """As `exact.log_totals`, for a chain that is `thinned`."""
    runs = recursion.runs_of(chain, chain.prior.log_odds, False)
    return _forward(chain, runs, exact.size_table(chain), capacity, False)[0]


def log_total(chain: Problem, capacity: int) -> Array:
    """The log weight of all the segmentations of a chain that is `thinned`."""
    return logsumexp(log_totals(chain, capacity) + chain.prior.counts)


def log_total_and_gradient(chain: Problem, capacity: int) -> tuple[Array, Problem]:
    """`log_total`, and its gradient in the form of the chain."""
    model, series, prior, tile = chain.model, chain.series, chain.prior, tuning().tile

    def inputs(model: SegmentModel, columns: Any, odds: Array) -> tuple[Any, Runs]:
        posed = Problem(model, series._replace(rows=columns), prior)
        runs = recursion.runs_of(posed, odds, False)
        return (runs.heads, runs.log_odds, exact.size_table(posed)), runs

    smooth, pull_inputs, runs = jax.vjp(inputs, model, series.rows, prior.log_odds, has_aux=True)
    totals, tape = _forward(chain, runs, smooth[2], capacity, True)
    total = logsumexp(totals + prior.counts)
    layer_probs = jnp.exp(totals + prior.counts - total)

    def retreat(step: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        (d_held, d_model, (d_heads, d_odds, d_table)), index = state, runs.blocks - 1 - step
        (held, slots), block, last = take(tape, index), runs.block(index), runs.last_rows(index)
        sizes = recursion.sizes(slots, block, jnp.int32(0), len(slots.rows))

        def advance(
            model: SegmentModel, terms: Array, held: Held, statistics: Statistics, odds: Array
        ) -> Any:
            def some_terms(first: Array, width: int) -> Array:
                return window(terms, first, width)

            part = Block(statistics, block.edges, odds)
            held, closed = recursion.advance(
                model, model.merge, some_terms, held, slots, part, prior.layered, True
            )
            return held, closed.closing

        _, pull = jax.vjp(
            advance, model, exact.look_up(smooth[2], sizes), held, block.statistics, block.log_odds
        )
        ends = index * tile + jnp.arange(tile) == runs.number - 1
        d_own, d_terms, d_held, d_runs, d_after = pull(
            (d_held, jnp.where(ends[None], layer_probs[:, None], 0))
        )
        d_heads, d_odds = jax.tree.map(
            lambda a, b: a.at[last].add(b), (d_heads, d_odds), (d_runs, d_after)
        )
        return (
            d_held,
            add(d_model, d_own),
            (d_heads, d_odds, d_table.at[jnp.maximum(sizes, 0)].add(d_terms)),
        )

    zeros = jax.tree.map(jnp.zeros_like, (take(tape[0], 0), model, smooth))
    _, d_model, d_smooth = lax.fori_loop(jnp.int32(0), runs.blocks, retreat, zeros)
    d_inputs, d_columns, d_odds = pull_inputs(d_smooth)
    d_prior = prior._replace(log_odds=d_odds, counts=layer_probs)
    return total, Problem(add(d_model, d_inputs), series._replace(rows=d_columns), d_prior)


@dataclasses.dataclass(frozen=True)
class Searching:
    """`exact.log_totals` by pruning, without a gradient. Equal capacities compile once."""

    capacity: int

    def __call__(self, chain: Problem) -> Array:
        return log_totals(thinned(lax.stop_gradient(chain), self.capacity), self.capacity)
