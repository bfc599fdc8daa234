"""The forward recursion one row at a time, in constant memory, with alarms.

A fixed number of slots hold the possible starts of the current segment. Each row needs one for
itself, so first the two neighbouring starts whose joining misplaces least become one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine.problem import empty_statistics
from jaxcp._models.contract import Row, SegmentModel, Series, Statistics
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.special import decay, finite_or, logaddexp, masked_log
from jaxcp._numerics.trees import overwrite, repeat, select, take
from jaxcp._streams import adaptive


class Slots(NamedTuple):
    """The possible starts of the current segment. A slot not in use has probability 0."""

    starts: Array  # the index of the segment's first row
    sizes: Array  # how many observed rows it has
    statistics: Statistics
    scores: Array  # their log marginal likelihood
    log_probs: Array
    older: Array  # the slot of the start before, or this one. Links spare moving any slot.
    newest: Array  # one slot


class Settings(NamedTuple):
    """What stays the same throughout a stream."""

    family: SegmentModel | adaptive.Frame
    rate: Array
    threshold: Array
    min_run: Array


class FilterState(NamedTuple):
    """All that a stream keeps of its past: a pytree of fixed shapes."""

    settings: Settings
    slots: Slots
    previous: Row  # the last row that was observed
    seen: Array  # how many rows there have been, missing ones included
    armed: Array  # only a change after this index can raise an alarm
    log_evidence: Array
    noise: adaptive.Noise | None = None  # under the default model


class Output(NamedTuple):
    """What one row tells."""

    log_predictive: Array  # its log density given the rows before; 0 if it is missing
    scored: Array  # False if the row was left out: missing, invalid or impossible
    run_length: Array  # the most probable number of observed rows in the current segment
    probability: Array  # that the segment began since the last alarm, `min_run` or more rows ago
    alarm: Array
    start: Array  # the most probable of those beginnings


def initial(settings: Settings, sample: Series, capacity: int) -> FilterState:
    """The state before any row, for rows like those of `sample`."""
    zeros, whole = jnp.zeros(capacity, settings.rate.dtype), jnp.zeros(capacity, int)
    noise, empty = None, None
    if isinstance(settings.family, adaptive.Frame):
        noise, empty = adaptive.initial(settings.family, sample, capacity)
    else:
        empty = repeat(empty_statistics(settings.family, sample), capacity)
    older = jnp.maximum(jnp.arange(capacity) - 1, 0)
    slots = Slots(whole, whole, empty, zeros, zeros - jnp.inf, older, whole[0] + capacity - 1)
    previous = jax.tree.map(jnp.ones_like, take(sample.rows, 0))
    previous = previous._replace(derived=take(sample.rows.derived, 0))
    return FilterState(settings, slots, previous, whole[0], whole[0], zeros[0], noise)


def _at_largest(values: Array, labels: Array) -> Array:
    """The label of the largest value. Faster than an argmax, which XLA does not vectorise."""
    largest = values >= jnp.max(values)
    return jnp.max(jnp.where(largest, labels, jnp.iinfo(labels.dtype).min))


def _with_new_start(slots: Slots, empty: Statistics, start: Array, rate: Array) -> Slots:
    """Join one slot to its heavier neighbour, and open a segment in its place."""
    older, slot = slots.older, jnp.arange(len(slots.older), dtype=slots.older.dtype)
    log_probs, sizes = (
        values.at[older].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for values in (slots.log_probs, slots.sizes)
    )
    apart = (sizes - slots.sizes).astype(rate.dtype) / jnp.maximum(sizes, 1).astype(rate.dtype)
    costs = decay(jnp.minimum(log_probs, slots.log_probs)) * apart
    late = _at_largest(jnp.where(older == slot, -jnp.inf, -lax.stop_gradient(costs)), slot)
    early = older[late]
    freed = jnp.where(slots.log_probs[early] > slots.log_probs[late], late, early)
    host = early + late - freed
    joined = logaddexp(slots.log_probs[early], slots.log_probs[late])
    log_probs = jnp.where(slot == host, joined, slots.log_probs) + jnp.log1p(-rate)
    opening = jnp.where(slots.sizes[0] == 0, 0, masked_log(rate))
    older = jnp.where(older == freed, jnp.where(older[freed] == freed, slot, older[freed]), older)
    before = jnp.where(slots.newest == freed, host, slots.newest)
    new: Any = start, 0, empty, 0, opening, before
    old: Any = *slots[:4], log_probs, older
    return Slots._make((*select(slot != freed, old, new), freed))


def _extended(state: FilterState, row: Row) -> tuple[Slots, Array]:
    """The slots with a new start and with `row`, and the log density that each gave to it."""
    family, rate = state.settings[:2]
    like = take(state.slots.statistics, 0)
    if isinstance(family, adaptive.Frame):
        assert state.noise is not None
        slots = _with_new_start(state.slots, jax.tree.map(jnp.zeros_like, like), state.seen, rate)
        statistics, gains = adaptive.advance(
            state.noise, slots.statistics, slots.sizes.astype(rate.dtype), family.inward(row.y)
        )
        slots = slots._replace(sizes=slots.sizes + 1, statistics=statistics)
        return slots, gains + family.log_jacobian
    if family._lagged:
        first = state.slots.sizes[0] == 0
        row = row._replace(previous=select(first, row, state.previous), first=first)
    one = jax.tree.map(lambda leaf: jnp.asarray(leaf, rate.dtype), family.statistics(row))
    slots = _with_new_start(state.slots, family.empty(like), state.seen, rate)
    statistics = jax.vmap(family.merge, (0, None))(slots.statistics, one)
    sizes = slots.sizes + 1
    scores = jax.vmap(lambda each: family._data_term(each, 1.0))(statistics)
    scores = scores + family._size_term(sizes.astype(rate.dtype), 1.0)
    gains = scores - slots.scores
    return slots._replace(sizes=sizes, statistics=statistics, scores=finite_or(scores, 0)), gains


def _noise_after(state: FilterState, row: Row, alarm: Array) -> adaptive.Noise | None:
    slots, family = state.slots, state.settings.family
    if state.noise is None or not isinstance(family, adaptive.Frame):
        return None
    best = _at_largest(slots.log_probs, jnp.arange(len(slots.older), dtype=slots.older.dtype))
    segment, size = take((slots.statistics, slots.sizes), best)
    y = family.inward(row.y)
    return adaptive.learn(state.noise, segment, size.astype(y.dtype), y, alarm)


def observe(state: FilterState, row: Row, present: Array) -> tuple[FilterState, Output]:
    """Take in the row whose index is `state.seen`. It must be finite even if not `present`."""
    (_, _, threshold, min_run), index = state.settings, state.seen
    first = state.slots.sizes[0] == 0
    if state.previous.derived is not None:  # of a family that `_recalls` it from the row before
        ahead = state.settings.family._ahead(state.previous, 1)  # type: ignore[union-attr]
        row = row._replace(derived=select(first, state.previous.derived, ahead.derived))
    slots, gains = _extended(state, row)
    weights = jnp.where(slots.log_probs > -jnp.inf, slots.log_probs + gains, -jnp.inf)
    peak = finite_or(lax.stop_gradient(jnp.max(weights)), 0)
    total = peak + masked_log(jnp.sum(decay(weights - peak)))
    scored = present & jnp.isfinite(total)
    slots = select(scored, slots._replace(log_probs=weights - total), state.slots)

    armed = jnp.where(first, index, state.armed)
    probs = decay(slots.log_probs)
    # A difference of indices stays right when 32-bit indices wrap.
    recent = jnp.where((slots.starts - armed > 0) & (slots.sizes >= min_run), probs, 0)
    probability = jnp.minimum(jnp.sum(recent), 1)
    alarm = scored & (probability >= threshold)
    output = Output(
        log_predictive=jnp.where(scored, total, jnp.where(present, -jnp.inf, 0)),
        scored=scored,
        run_length=_at_largest(slots.log_probs, slots.sizes),
        probability=probability,
        alarm=alarm,
        start=_at_largest(recent, slots.starts),
    )
    previous = select(scored, row, state.previous)
    evidence = state.log_evidence + jnp.where(scored, total, 0)
    armed = jnp.where(alarm, index, armed)
    noise = select(scored, _noise_after(state, row, alarm), state.noise)
    return FilterState(state.settings, slots, previous, index + 1, armed, evidence, noise), output


def observe_many(
    state: FilterState, rows: Row, indices: Array, count: Array
) -> tuple[FilterState, Output]:
    """`observe` for the first `count` rows, which are present and have these indices."""

    def one(state: FilterState, i: Array) -> tuple[FilterState, Output]:
        return observe(state._replace(seen=indices[i]), take(rows, i), jnp.asarray(True))

    def advance(i: Array, carried: tuple[FilterState, Output]) -> tuple[FilterState, Output]:
        after, output = one(carried[0]._replace(settings=state.settings), i)
        return after._replace(settings=None), overwrite(carried[1], repeat(output, 1), i)  # type: ignore[arg-type]

    shapes = jax.eval_shape(one, state, 0)[1]
    outputs = jax.tree.map(lambda shape: jnp.zeros(len(indices), shape.dtype), shapes)
    start = state._replace(settings=None), outputs  # type: ignore[arg-type]
    after, outputs = fused(lambda: lax.fori_loop(jnp.int32(0), count, advance, start))
    return after._replace(settings=state.settings), outputs
