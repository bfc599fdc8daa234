"""The forward recursion one row at a time, in constant memory, with alarms.

A fixed number of slots hold the possible starts of the current segment. Each row needs one for
itself, so first the two neighbouring starts whose joining misplaces least become one.

With w[i] the probability that the current segment began at row i, a new row y[t] gives

    w[i] <- w[i] (1 - rate) p(y[t] | y[i:t]),      w[t] <- rate p(y[t]),

up to their sum. See Adams and MacKay (2007), and Fearnhead and Liu (2007).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine.problem import empty_statistics
from jaxcp._models.contract import Row, SegmentModel, Series, Statistics
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.special import decay, finite_or, fold, logaddexp, masked_log
from jaxcp._numerics.trees import repeat, select, take
from jaxcp._streams import adaptive

_TABULATED = 1 << 13  # sizes of a segment


class StartSlots(NamedTuple):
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

    family: SegmentModel | adaptive.Standard
    rate: Array
    threshold: Array
    min_run: Array


class FilterState(NamedTuple):
    """All that a stream keeps of its past: a pytree of fixed shapes."""

    settings: Settings
    slots: StartSlots
    previous: Row  # the last row that was observed
    seen: Array  # how many rows there have been, missing ones included
    armed: Array  # only a change after this index can raise an alarm
    log_evidence: Array
    noise: adaptive.RunningNoise | None = None  # under the default model


class Output(NamedTuple):
    """What one row tells."""

    log_predictive: Array  # its log density given the rows before; 0 if it is missing
    scored: Array  # False if the row was left out: missing, invalid or impossible
    run_length: Array  # the most probable number of observed rows in the current segment
    probability: Array  # that the segment began since the last alarm, `min_run` or more rows ago
    alarm: Array
    start: Array  # the most probable of those beginnings


class LoopCache(NamedTuple):
    """What a loop over rows keeps beside the state, to spare computing it for each of them."""

    probs: Array  # of the slots
    size_terms: Array


def probabilities(slots: StartSlots) -> Array:
    """The probability of each slot."""
    return decay(slots.log_probs)


def size_terms(settings: Settings) -> Array:
    """The part of a segment's score that depends on its size alone, for the first sizes."""
    if isinstance(settings.family, adaptive.Standard):
        return jnp.zeros(1, settings.rate.dtype)
    return settings.family._size_term(jnp.arange(_TABULATED, dtype=settings.rate.dtype), 1.0)


def initial(settings: Settings, sample: Series, capacity: int) -> FilterState:
    """The state before any row, for rows like those of `sample`."""
    zeros, whole = jnp.zeros(capacity, settings.rate.dtype), jnp.zeros(capacity, int)
    noise, empty = None, None
    if isinstance(settings.family, adaptive.Standard):
        noise, empty = adaptive.initial(settings.family, sample, capacity)
    else:
        empty = repeat(empty_statistics(settings.family, sample), capacity)
    older = jnp.maximum(jnp.arange(capacity) - 1, 0)
    slots = StartSlots(whole, whole, empty, zeros, zeros - jnp.inf, older, whole[0] + capacity - 1)
    previous = jax.tree.map(jnp.ones_like, take(sample.rows, 0))
    previous = previous._replace(derived=take(sample.rows.derived, 0))
    return FilterState(settings, slots, previous, whole[0], whole[0], zeros[0], noise)


def _reduce(operation: Any, values: Array) -> Array:
    """The sum or the maximum. In a fused loop XLA's own reductions go one number at a time."""
    if tuning().fused_loops and len(values).bit_count() == 1:
        return fold(operation, values, 0)
    return jnp.sum(values) if operation is jnp.add else jnp.max(values)


def _at_largest(values: Array, labels: Array) -> Array:
    """The label of the largest value. Faster than an argmax, which XLA does not vectorise."""
    largest = _reduce(jnp.maximum, values)
    least = -jnp.inf if labels.dtype.kind == "f" else jnp.iinfo(labels.dtype).min
    return _reduce(jnp.maximum, jnp.where(values >= largest, labels, least))


def _gather(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _with_new_start(
    slots: StartSlots, probs: Array, empty: Statistics, start: Array, rate: Array
) -> StartSlots:
    """Join one slot to its heavier neighbour, and open a segment in its place."""
    older, slot = slots.older, jnp.arange(len(slots.older), dtype=slots.older.dtype)
    sizes = _gather(slots.sizes, older)
    apart = (sizes - slots.sizes).astype(rate.dtype) / jnp.maximum(sizes, 1).astype(rate.dtype)
    costs = lax.stop_gradient(jnp.minimum(_gather(probs, older), probs) * apart)
    late = _at_largest(jnp.where(older == slot, -jnp.inf, -costs), slot)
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
    return StartSlots._make((*select(slot != freed, old, new), freed))


def _scores(family: SegmentModel, statistics: Any, sizes: Array, known: LoopCache | None) -> Array:
    def scores(size_terms: Array) -> Array:
        return jax.vmap(lambda each: family._data_term(each, 1.0))(statistics) + size_terms

    if known is None:
        return scores(family._size_term(sizes, 1.0))
    # The branch also keeps XLA from computing the scores again in each fusion that reads them.
    return lax.cond(
        _reduce(jnp.maximum, sizes) < len(known.size_terms),
        lambda: scores(_gather(known.size_terms, sizes.astype(jnp.int32))),
        lambda: scores(family._size_term(sizes, 1.0)),
    )


def _extended(
    state: FilterState, row: Row, probs: Array, known: LoopCache | None
) -> tuple[StartSlots, Array]:
    """The slots with a new start and with `row`, and the log density that each gave to it."""
    family, rate = state.settings[:2]
    like = take(state.slots.statistics, 0)
    if isinstance(family, adaptive.Standard):
        assert state.noise is not None
        slots = _with_new_start(
            state.slots, probs, jax.tree.map(jnp.zeros_like, like), state.seen, rate
        )
        statistics, gains = adaptive.advance(
            state.noise,
            slots.statistics,
            slots.sizes.astype(rate.dtype),
            *family.inward(row, state.previous),
        )
        slots = slots._replace(sizes=slots.sizes + 1, statistics=statistics)
        return slots, gains + family.log_jacobian
    if family._lagged:
        first = state.slots.sizes[0] == 0
        row = row._replace(previous=select(first, row, state.previous), first=first)
    one = jax.tree.map(lambda leaf: jnp.asarray(leaf, rate.dtype), family.statistics(row))
    slots = _with_new_start(state.slots, probs, family.empty(like), state.seen, rate)
    statistics = jax.vmap(family.merge, (0, None))(slots.statistics, one)
    sizes = slots.sizes + 1
    scores = _scores(family, statistics, sizes.astype(rate.dtype), known)
    gains = scores - slots.scores
    return slots._replace(sizes=sizes, statistics=statistics, scores=finite_or(scores, 0)), gains


def _noise_after(state: FilterState, row: Row, alarm: Array) -> adaptive.RunningNoise | None:
    slots, family = state.slots, state.settings.family
    if state.noise is None or not isinstance(family, adaptive.Standard):
        return None
    best = _at_largest(slots.log_probs, jnp.arange(len(slots.older), dtype=slots.older.dtype))
    segment, size = take((slots.statistics, slots.sizes), best)
    y, roots = family.inward(row, state.previous)
    return adaptive.learn(state.noise, segment, size.astype(y.dtype), y, alarm, roots)


def observe(
    state: FilterState, row: Row, present: Array | bool, known: LoopCache | None = None
) -> tuple[FilterState, Output, Array]:
    """Take in the row whose index is `state.seen`. It must be finite even if not `present`.

    The last result is the `Known.probs` of the next row.
    """
    (_, _, threshold, min_run), index = state.settings, state.seen
    first = state.slots.sizes[0] == 0
    if state.previous.derived is not None:  # of a family that `_recalls` it from the row before
        ahead = state.settings.family._ahead(state.previous, 1)  # type: ignore[union-attr]
        row = row._replace(derived=select(first, state.previous.derived, ahead.derived))
    before = probabilities(state.slots) if known is None else known.probs
    slots, gains = _extended(state, row, before, known)
    weights = jnp.where(slots.log_probs > -jnp.inf, slots.log_probs + gains, -jnp.inf)
    peak = finite_or(lax.stop_gradient(_reduce(jnp.maximum, weights)), 0)
    heights = decay(weights - peak)
    mass = _reduce(jnp.add, heights)
    total = peak + masked_log(mass)
    scored = present & jnp.isfinite(total)
    slots = select(scored, slots._replace(log_probs=weights - total), state.slots)
    # Cut off where `decay` is, so that the same slots are free however the rows were grouped.
    probs = jnp.where(slots.log_probs < -700, 0, heights * (1 / jnp.where(scored, mass, 1)))
    probs = jnp.where(scored, probs, before)

    armed = jnp.where(first, index, state.armed)
    # A difference of indices stays right when 32-bit indices wrap.
    recent = jnp.where((slots.starts - armed > 0) & (slots.sizes >= min_run), probs, 0)
    probability = jnp.minimum(_reduce(jnp.add, recent), 1)
    alarm = scored & (probability >= threshold)

    def start() -> Array:
        return _at_largest(recent, slots.starts)

    output = Output(
        log_predictive=jnp.where(scored, total, jnp.where(present, -jnp.inf, 0)),
        scored=scored,
        run_length=_at_largest(slots.log_probs, slots.sizes),
        probability=probability,
        alarm=alarm,
        start=start() if known is None else lax.cond(alarm, start, lambda: index),
    )
    previous = select(scored, row, state.previous)
    evidence = state.log_evidence + jnp.where(scored, total, 0)
    armed = jnp.where(alarm, index, armed)
    noise = select(scored, _noise_after(state, row, alarm), state.noise)
    after = FilterState(state.settings, slots, previous, index + 1, armed, evidence, noise)
    return after, output, probs
