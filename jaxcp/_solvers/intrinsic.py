"""Intrinsic Bayes factors: each segmentation's average over its minimal training samples.

    weight(s) = m(s) x the average over samples l of m(none on l) / m(s on l).

See Berger and Pericchi (1996), and Schoeman (2.5.4).
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcp._engine import training
from jaxcp._engine.problem import Problem
from jaxcp._errors import InputError
from jaxcp._models.adapters.bayes_factors import Trained
from jaxcp._models.adapters.by_position import Returning
from jaxcp._numerics.host import Floats, Indices, log_sum
from jaxcp._numerics.launch import run

LIMIT = 50_000_000  # segmentations times the training samples allowed to each
_CHUNK = 1 << 15  # samples in one call of the kernel
_BATCHES = 8


class Corrections(NamedTuple):
    """For each segmentation the log of the average, and its standard error: 0 if none was drawn."""

    values: Floats
    errors: Floats


class _Samples(NamedTuple):
    rows: Indices  # (samples, rows of one)
    owners: Indices  # the segment of each
    complete: bool


@functools.lru_cache(maxsize=256)
def _subsets(size: int, chosen: int) -> Indices:
    listed = list(itertools.combinations(range(size), chosen))
    return np.array(listed, np.int32).reshape(len(listed), chosen)


def _drawn_subsets(size: int, uniforms: Floats) -> Indices:
    """A uniformly random ascending subset of range(size) for each row of `uniforms`."""
    chosen = np.empty(uniforms.shape, np.int32)
    for j in range(uniforms.shape[1]):
        new = (uniforms[:, j] * (size - j)).astype(np.int32)
        for earlier in chosen.T[:j]:
            new += new >= earlier
        chosen[:, j] = new
        chosen[:, : j + 1].sort(1)
    return chosen


def _samples(segments: Sequence[Indices], least: int, uniforms: Floats) -> _Samples:
    """The samples with `least` rows from each segment, and the rest from any."""
    (most, size), parts = uniforms.shape, range(len(segments))
    spare = itertools.combinations_with_replacement(parts, size - least * len(segments))
    shares = [[least + extra.count(j) for j in parts] for extra in spare]
    ways = [math.prod(map(math.comb, map(len, segments), share)) for share in shares]
    total, rows, owners = sum(ways), [np.zeros((0, size), np.int32)], [np.zeros((0, size), np.int8)]
    ends = [done * most // max(total, 1) for done in itertools.accumulate(ways, initial=0)]
    for share, number, (start, stop) in zip(shares, ways, itertools.pairwise(ends), strict=True):
        if number == 0:
            continue
        if total <= most:
            options = [_subsets(len(s), a) for s, a in zip(segments, share, strict=True)]
            picks = np.indices([len(option) for option in options]).reshape(len(options), -1)
            chosen = [option[pick] for option, pick in zip(options, picks, strict=True)]
        else:
            columns = np.split(uniforms[start:stop], np.cumsum(share)[:-1], 1)
            chosen = [_drawn_subsets(len(s), u) for s, u in zip(segments, columns, strict=True)]
        rows.append(np.hstack([s[c] for s, c in zip(segments, chosen, strict=True)]))
        owners.append(np.broadcast_to(np.repeat(np.array(parts, np.int8), share), rows[-1].shape))
    return _Samples(np.concatenate(rows), np.concatenate(owners), total <= most)


def _average(kind: str, logs: Floats) -> float:
    """The log of the average of exp(logs), over the samples that make both priors proper."""
    logs = logs[np.isfinite(logs)]
    if len(logs) == 0:
        return -np.inf
    if kind == "geometric":
        return float(logs.mean())
    if kind == "median":
        middle = [(len(logs) - 1) // 2, len(logs) // 2]
        logs = np.partition(logs, middle)[middle]
    return log_sum(logs) - math.log(len(logs))


def _scored(
    problem: Problem, sets: Iterator[_Samples], parts: int
) -> Iterator[tuple[Floats, bool]]:
    """Each set's log Bayes factors. Small sets share a call of the kernel, which has one shape."""
    while True:
        group, held = [], 0
        while held < 8 * _CHUNK and (found := next(sets, None)) is not None:
            group.append(found)
            held += len(found.rows)
        if not group:
            return
        padding = ((0, _CHUNK - held % _CHUNK), (0, 0))
        rows = np.pad(np.concatenate([found.rows for found in group]), padding)
        owners = np.pad(np.concatenate([found.owners for found in group]), padding)
        chunks = (slice(start, start + _CHUNK) for start in range(0, len(rows), _CHUNK))
        logs = [
            run(training.real, problem.without_prior, rows[c], owners[c], parts=parts)
            for c in chunks
        ]
        pieces = np.split(np.concatenate(logs), np.cumsum([len(found.rows) for found in group]))
        yield from zip(pieces, (found.complete for found in group), strict=False)


def corrections(problem: Problem, factor: Trained, changes: Indices) -> Corrections:
    """What to add to log m(s) for each row of `changes`. `problem` has the family itself."""
    values, errors = np.zeros(len(changes)), np.zeros(len(changes))
    count, model = changes.shape[1], problem.model
    if count == 0:
        return Corrections(values, errors)
    returning = isinstance(model, Returning) and count == 2
    least = model._training_size(1) - model._training_size(0)
    # All segmentations share the random numbers, so that neighbours' errors mostly cancel.
    random = np.random.default_rng(factor.seed)
    uniforms = random.random((factor.samples, model._training_size(count)))
    positions = np.arange(int(problem.series.size), dtype=np.int32)

    def samples(cuts: Indices) -> _Samples:
        segments = np.split(positions, cuts)
        if returning:
            segments = [np.concatenate(segments[::2]), segments[1]]
        return _samples(segments, least, uniforms)

    scored = _scored(problem, map(samples, changes), 2 if returning else count + 1)
    for i, (logs, complete) in enumerate(scored):
        values[i] = _average(factor.average, logs)
        if complete:
            continue
        if values[i] == -np.inf:
            raise InputError(
                f"None of {factor.samples:,} training samples drawn for one segmentation makes "
                "the prior proper, as happens when events are rare. Give Intrinsic more samples=, "
                "raise min_size, or use jaxcp.Fractional()."
            )
        batches = np.array([_average(factor.average, logs[j::_BATCHES]) for j in range(_BATCHES)])
        errors[i] = np.std(batches, ddof=1) / _BATCHES**0.5 if np.isfinite(batches).all() else 1.0
    return Corrections(values, errors)
