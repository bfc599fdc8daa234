"""A quick evidence for comparing models of one column, with the rate of changes unknown.

It is the exact recursion, with changes only at the edges of `cells`. `ArmaLines` is scored on the
host, for many trials at once. Any other family takes one small program, which serves every length.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._default.cells import FINE, LONGEST, Cells
from jaxcp._engine import exact
from jaxcp._engine.problem import empty_statistics, row_statistics
from jaxcp._models.contract import Model, Row, Series
from jaxcp._models.robust_trend.arma import NEVER, ArmaLines, ArmaStatistics, merged
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.host import Floats, Indices, log_sums, pad
from jaxcp._numerics.launch import run
from jaxcp._numerics.trees import repeat, select, take

_RATES = 4
_DENSEST = 1 / 10
_RATE_PRIOR = np.log([0.85, 0.1, 0.03, 0.02])  # from the rarest to the densest
_TOO_BRIEF = 1.5  # nats for each row that a segment lacks of `Trial.briefest`
_FEWER_WAYS = 0.8  # nats, which the prior mass of such segments adds to each of the others
_LOWEST = -1e30
_AT_ONCE = 1 << 15  # segments, so that NumPy's arrays stay in the cache


class Trial(NamedTuple):
    """A prior for some values, and what it adds to the log odds of each change."""

    prior: tuple[float, ...]  # the fields of `ArmaLines`
    values: Floats
    cells: Cells
    bonus: float = 0.0
    briefest: int = 1


class Evidence(NamedTuple):
    """Of one model, in the stretches."""

    log_total: float
    log_change_factor: float  # log p(y) / p(y | no stretch holds a change)
    changes: float  # the expected number


def weigh(trials: Sequence[Trial]) -> list[Evidence]:
    """The evidence of each trial. All have as many values, and as many cells."""
    stretches, count = trials[0].cells.log_weights.shape
    scores = np.empty((len(trials), stretches, count * (count + 1) // 2))
    step = max(_AT_ONCE // scores[0].size, 1)
    for smoothed in (False, True):
        alike = [i for i, trial in enumerate(trials) if bool(trial.prior[1]) == smoothed]
        for first in range(0, len(alike), step):
            some = alike[first : first + step]
            scores[some] = _host_scores([trials[i] for i in some], smoothed)
    weights = np.array([trial.cells.log_weights for trial in trials])
    weights[..., 1:] += np.array([trial.bonus for trial in trials])[:, None, None]
    return _summed(scores, weights, len(trials[0].values))


def weigh_family(model: Model, rows: Row, cells: Cells, dtype: str) -> Evidence:
    """The same for any model, whose segments are scored on the device."""
    starts, lasts = _segments(cells.log_weights.shape[1])
    model, scores = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), model), []
    for edges in cells.edges:
        own = take(rows, slice(edges[0], edges[-1]))
        own = jax.tree.map(lambda column: pad(column.astype(dtype), LONGEST), own)
        within = pad(edges - edges[0], FINE + 1).astype(np.int32)
        found = run(
            _device_scores, model, Series(own, within[-1]), within, np.int32(len(edges) - 1)
        )
        scores.append(np.nan_to_num(found[lasts, starts], nan=_LOWEST, neginf=_LOWEST))
    return _summed(np.array([scores], np.float64), cells.log_weights[None], len(rows.y))[0]


def rate(changes: float, seen: int, size: int) -> float:
    """The rate of changes in `size` rows, given those expected in `seen` of them.

    Those changes will count again in the posterior, so half a one is taken off, or half of a faint
    one. Rows that were not seen have at least one change in two such series.
    """
    least = 0.05 if seen == size else 0.5 * seen / size
    return max(changes - 0.5, changes / 2, least) / max(seen, 2)


def rounded(rate: float) -> float:
    """A rate as the result states it."""
    return float(f"{min(rate, 0.5):.2g}")


@functools.lru_cache(16)
def _segments(count: int) -> tuple[Indices, Indices]:
    """The first and the last cell of every segment, the shortest segments first."""
    further, starts = np.nonzero(np.add.outer(np.arange(count), np.arange(count)) < count)
    return starts, starts + further


def _place(count: int, length: Any, start: Any) -> Any:
    """Where `_segments` lists the segment of `length` cells from `start`."""
    return (length - 1) * (2 * count + 2 - length) // 2 + start


def _host_scores(trials: Sequence[Trial], smoothed: bool) -> Floats:
    """(trials, stretches, segments). Trials that differ in neither values nor theta share work."""
    keys = [(id(trial.values), id(trial.cells), trial.prior[1]) for trial in trials]
    distinct = dict(zip(keys, trials, strict=True))
    places = {key: i for i, key in enumerate(distinct)}
    table = _spans(_cell_statistics(list(distinct.values()), smoothed))
    if len(distinct) < len(trials):
        table = table.take([places[key] for key in keys], 1)
    fields = np.array([trial.prior for trial in trials]).T[..., None]
    data = _named(table.reshape(len(table), len(trials), -1))
    scores = ArmaLines(*fields).scores_on_host(data, LONGEST)
    for own, sizes, trial in zip(scores, data.size, trials, strict=True):
        if trial.briefest > 1:
            own += _FEWER_WAYS - _TOO_BRIEF * np.maximum(trial.briefest - sizes, 0)
    return scores.reshape(table.shape[1:])


def _named(fields: Any) -> ArmaStatistics:
    return ArmaStatistics._make((*fields, None)[: len(ArmaStatistics._fields)])


def _joined(left: Any, right: Any) -> list[Any]:
    return [part for part in merged(_named(left), _named(right), np) if part is not None]


def _cell_statistics(trials: Sequence[Trial], smoothed: bool) -> Floats:
    """(fields, trials, stretches, cells), by merging neighbours in pairs."""
    values = np.array([trial.values for trial in trials])
    edges = np.array([trial.cells.edges for trial in trials])
    rows = np.zeros((1, 1, 1, 1), np.intp)
    while len(rows) < np.diff(edges).max():  # so ordered that neighbours lie in opposite halves
        rows = np.concatenate([2 * rows, 2 * rows + 1])
    rows = rows + edges[..., :-1]
    used, zero = rows < edges[..., 1:], np.zeros(rows.shape)
    y = values.take(rows * used + values.shape[1] * np.arange(len(trials))[:, None, None])
    fields = [used * 1.0, np.where(used, rows, NEVER), y, zero, zero, zero, y, y]
    if smoothed:
        fields.append(used * np.array([1 - trial.prior[1] for trial in trials])[:, None, None])
    while half := len(fields[0]) // 2:
        fields = _joined([part[:half] for part in fields], [part[half:] for part in fields])
    return np.concatenate(fields)


def _spans(cells: Floats) -> Floats:
    """The statistics of all `_segments`. Each round doubles the length of those that are known."""
    count, known = cells.shape[-1], 1
    starts, lasts = _segments(count)
    table = np.empty((*cells.shape[:-1], len(starts)))
    table[..., :count] = cells
    while known < count:
        new = slice(_place(count, known + 1, 0), _place(count, min(2 * known, count) + 1, 0))
        heads, tails = starts[new], starts[new] + known
        halves = _place(count, known, heads), _place(count, lasts[new] + 1 - tails, tails)
        for field, part in zip(table, _joined(*(table.take(at, -1) for at in halves)), strict=True):
            field[..., new] = part
        known *= 2
    return table


def _summed(scores: Floats, log_weights: Floats, seen: int) -> list[Evidence]:
    """The sum over segmentations and rates, from the scores of (trials, stretches, segments)."""
    (trials, stretches, count), rarest = log_weights.shape, 0.5 / max(seen, 2)
    rates = rarest * max(_DENSEST / rarest, 1) ** (np.arange(_RATES) / (_RATES - 1))
    log_odds = np.log(rates / (1 - rates))[:, None]
    scores = np.ascontiguousarray(scores.reshape(trials * stretches, -1).T)[:, None]
    entering = np.repeat(log_weights.reshape(-1, count).T[:, None], _RATES, 1)
    before, cell = np.zeros_like(entering), np.arange(count)
    places = _place(count, cell[:, None] + 1 - cell, cell)
    for stop in range(1, count + 1):
        terms = entering[:stop] + scores[places[stop - 1, :stop]]
        terms -= (peak := terms.max(0))
        shares = np.exp(np.maximum(terms, -100, out=terms), out=terms)
        value = peak + np.log(mass := shares.sum(0))
        changes = (shares * before[:stop]).sum(0) / mass
        if stop < count:
            entering[stop] += value + log_odds
            before[stop] = changes + 1
    totals, changes, unchanged = (
        np.ascontiguousarray(part.reshape(-1, trials, stretches).sum(2).T)
        for part in (value, changes, scores[-1])
    )
    totals += _RATE_PRIOR + (seen - stretches) * np.log1p(-rates)
    total = log_sums(totals, 1)
    expected = np.sum(np.exp(totals - total[:, None]) * changes, 1)
    return list(
        map(Evidence, total.tolist(), (total - unchanged[:, 0]).tolist(), expected.tolist())
    )


def _device_scores(model: Model, series: Series, edges: Array, count: Array) -> Array:
    """The score of each segment, by its last cell and its first, of the first `count` cells."""
    series = model._annotated(series)
    family = model._bind(series)
    rows, empty = row_statistics(family, series), empty_statistics(family, series)
    starts, merge, dtype = edges[:-1], jax.vmap(family.merge), series.float_type
    sizes = jnp.maximum(jnp.arange(LONGEST + 1), 1).astype(dtype)
    table, data_terms = family._size_term(sizes, 1.0), jax.vmap(lambda s: family._data_term(s, 1.0))

    def grow(step: Array, cells: Any) -> Any:
        more = take(rows, jnp.minimum(starts + step, LONGEST - 1))
        return merge(cells, select(starts + step < edges[1:], more, empty))

    cells = lax.fori_loop(jnp.int32(0), jnp.max(jnp.diff(edges)), grow, repeat(empty, FINE))
    cell = jnp.arange(FINE, dtype=jnp.int32)

    def extend(last: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        # Scoring what the step before has stored keeps XLA from merging anew for each use.
        segments, scores = state
        longer = jax.vmap(family.merge, (0, None))(segments, take(cells, (last + 1) % FINE))
        scores = lax.dynamic_update_index_in_dim(scores, data_terms(segments), last, 0)
        return select(cell <= last + 1, longer, empty), scores

    state = select(cell == 0, cells, empty), jnp.zeros((FINE, FINE), dtype)
    scores = fused(lambda: lax.fori_loop(jnp.int32(0), count, extend, state)[1])
    return scores + exact.look_up(table, edges[1:, None] - starts[None])
