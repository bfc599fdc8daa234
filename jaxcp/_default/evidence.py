"""A quick evidence for comparing models of one column, with the rate of changes unknown.

The series is cut into stretches, of which a long one lends only a few. Each stretch has at most
`CELLS` candidate changes: the best of every few rows, with odds that stand for them all. So one
small program, compiled once for a family, serves every length. Up to `CELLS` rows it is exact.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._engine import exact
from jaxcp._engine.problem import empty_statistics, row_statistics
from jaxcp._models.contract import Model, Row, Series
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.host import Floats, Indices, log_sums, pad
from jaxcp._numerics.launch import cores, in_threads, run
from jaxcp._numerics.special import decay, fold, log
from jaxcp._numerics.trees import repeat, select, take

CELLS = 128
LONGEST = 4 * CELLS  # rows in a stretch
_STRETCHES = 8
_AT_ONCE = 16  # trials in one call
_RATES = 4
_DENSEST = 1 / 10
_RATE_PRIOR = np.log([0.85, 0.1, 0.03, 0.02])  # from the rarest to the densest
_LOWEST = -1e30


class Stretch(NamedTuple):
    """Some consecutive rows, and the candidate changes among them."""

    rows: slice
    edges: Indices  # (CELLS + 1,): 0, the candidates, and then the number of rows over and over
    log_weights: Floats  # (CELLS,): how many rows each edge stands for


class Trial(NamedTuple):
    """A model, the rows as it reads them, and what it adds to the log odds of each change."""

    model: Model
    rows: Row
    bonus: float = 0.0


class Evidence(NamedTuple):
    """With an entry for each model."""

    log_total: Floats
    log_unchanged: Floats  # given that no stretch holds a change
    changes: Floats  # the expected number in the stretches


def sampled(size: int) -> list[slice]:
    """The rows of each stretch: all rows, or stretches that are evenly spread over them."""
    if size > _STRETCHES * LONGEST:
        firsts = np.linspace(0, size - LONGEST, _STRETCHES).astype(int).tolist()
        return [slice(first, first + LONGEST) for first in firsts]
    ends = np.linspace(0, size, -(-size // LONGEST) + 1).astype(int).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def stretch(rows: slice, values: Floats, noise: float) -> Stretch:
    """The candidates are where the means of the few rows on either side differ most."""
    y, size = values[rows], rows.stop - rows.start
    width = -(-size // CELLS)
    sums, at = np.append(0, np.cumsum(y - y[0])), np.arange(1, size)
    reach = np.array([[1], [3], [8]])
    low, high = np.maximum(at - reach, 0), np.minimum(at + reach, size)
    gaps = (sums[high] - sums[at]) / (high - at) - (sums[at] - sums[low]) / (at - low)
    gains = np.full(-(-size // width) * width, -np.inf)
    gains[at] = np.mean(gaps**2 * (high - at) * (at - low) / (high - low), 0) / (2 * noise)
    gains = gains.reshape(-1, width)[1 if width == 1 else 0 :][: CELLS - 1]
    best = np.argmax(gains, 1) + width * np.arange(len(gains)) + (width == 1)
    edges, weights = np.full(CELLS + 1, size), np.zeros(CELLS)
    edges[: len(best) + 1] = 0, *best
    weights[1 : len(best) + 1] = log_sums(gains, 1) - np.max(gains, 1)
    return Stretch(rows, edges, weights)


def weigh(trials: Sequence[Trial], stretches: Sequence[Stretch], dtype: str) -> Evidence:
    """The evidence of models of one structure, each on its own rows, within the `stretches`."""
    seen = sum(part.rows.stop - part.rows.start for part in stretches)
    rates = np.geomspace(0.5 / max(seen, 2), max(_DENSEST, 0.5 / max(seen, 2)), _RATES)
    odds = np.log(rates) - np.log1p(-rates)
    items = [
        (
            model,
            Series(
                jax.tree.map(lambda column: pad(column[part.rows], LONGEST), rows),  # noqa: B023
                part.edges[-1],
            ),
            part.edges,
            part.log_weights + bonus * (part.edges[:-1] > 0),
        )
        for (model, rows, bonus), part in itertools.product(trials, stretches)
    ]

    def call(some: list[Any]) -> Floats:
        stacked = jax.tree.map(lambda *leaves: _stacked(leaves, dtype), *some)
        arguments = stacked, odds.astype(dtype), np.int32(len(some))
        return run(_each_evidence, *arguments, dtype=dtype)[: len(some)]

    each = min(_AT_ONCE, len(items) if len(stretches) == 1 else -(-len(items) // cores()))
    calls = [items[first : first + each] for first in range(0, len(items), each)]
    found = list((map if len(stretches) == 1 else in_threads)(call, calls))
    table = np.concatenate(found).astype(np.float64).reshape(len(trials), len(stretches), 3, _RATES)
    totals, changes, unchanged = np.moveaxis(np.nan_to_num(table.sum(1), nan=_LOWEST), 1, 0)
    totals = totals + (_RATE_PRIOR + (seen - len(stretches)) * np.log1p(-rates))
    total = log_sums(totals, 1)
    return Evidence(total, unchanged[:, 0], np.sum(np.exp(totals - total[:, None]) * changes, 1))


def rate(changes: float, seen: int, size: int) -> float:
    """The rate of changes in `size` rows, given those expected in `seen` of them.

    Those changes will count again in the posterior, so half a one is taken off, or half of a faint
    one. Rows that were not seen have at least one change in two such series.
    """
    return max(changes - 0.5, changes / 2, 0.05 if seen == size else 0.5 * seen / size) / max(
        seen, 2
    )


def _stacked(leaves: tuple[Any, ...], dtype: str) -> Any:
    found = np.array(leaves)
    return pad(found.astype(dtype if found.dtype.kind == "f" else np.int32), _AT_ONCE)


def _each_evidence(items: Any, log_odds: Array, count: Array) -> Array:
    def one(i: Array, found: Array) -> Array:
        return lax.dynamic_update_index_in_dim(found, _evidence(log_odds, *take(items, i)), i, 0)

    blank = jnp.zeros((_AT_ONCE, 3, _RATES), log_odds.dtype)
    return lax.fori_loop(jnp.int32(0), count, one, blank)


def _evidence(
    log_odds: Array, model: Model, series: Series, edges: Array, log_weights: Array
) -> Array:
    """For each rate: the weight of all segmentations, their mean count, and the weight of none."""
    series = model._annotated(series)
    family = model._bind(series)
    rows, empty = row_statistics(family, series), empty_statistics(family, series)
    starts, merge = edges[:-1], jax.vmap(family.merge)
    sizes = jnp.maximum(jnp.arange(LONGEST + 1), 1).astype(log_odds.dtype)
    table, data_terms = family._size_term(sizes, 1.0), jax.vmap(lambda s: family._data_term(s, 1.0))

    def grow(step: Array, cells: Any) -> Any:
        more = take(rows, jnp.minimum(starts + step, LONGEST - 1))
        return merge(cells, select(starts + step < edges[1:], more, empty))

    cells = lax.fori_loop(jnp.int32(0), jnp.max(jnp.diff(edges)), grow, repeat(empty, CELLS))
    cell = jnp.arange(CELLS, dtype=jnp.int32)

    count = jnp.sum(starts < series.size, dtype=jnp.int32)

    def extend(last: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        # Scoring what the step before has stored keeps XLA from merging anew for each use.
        segments, scores = state
        longer = jax.vmap(family.merge, (0, None))(segments, take(cells, (last + 1) % CELLS))
        scores = lax.dynamic_update_index_in_dim(scores, data_terms(segments), last, 0)
        return select(cell <= last + 1, longer, empty), scores

    state = select(cell == 0, cells, empty), jnp.zeros((CELLS, CELLS), log_odds.dtype)
    scores = fused(lambda: lax.fori_loop(jnp.int32(0), count, extend, state)[1])
    scores += exact.look_up(table, edges[1:, None] - starts[None])
    scores = jnp.where(cell[None] <= cell[:, None], scores + log_weights[None], _LOWEST)

    def close(last: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        entering, before, _ = state
        terms = entering + scores[last][None]
        peak = fold(jnp.maximum, terms, 1)
        shares = decay(terms - peak[:, None])
        total, weighted = fold(jnp.add, jnp.stack([shares, shares * before]), 2)
        value, changes, fresh = peak + log(total), weighted / total, (cell == last + 1)[None]
        entering = jnp.where(fresh, (value + log_odds)[:, None], entering)
        before = jnp.where(fresh, changes[:, None] + 1, before)
        return entering, before, jnp.stack([value, changes, terms[:, 0]])

    zeros = jnp.zeros((_RATES, CELLS), log_odds.dtype)
    return fused(
        lambda: lax.fori_loop(jnp.int32(0), count, close, (zeros, zeros, zeros[:, :3].T))[2]
    )
