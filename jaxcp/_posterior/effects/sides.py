"""Draws of the parameters and the signal on the two sides of changes.

In each draw, every change takes a position from its own range of rows, in proportion to
`change_probs`. The family then draws the parameters from the statistics of the segments. The work
grows with the changes that are asked about, and only the rows of their segments are read.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp._default.wander import Wander
from jaxcp._errors import InputError
from jaxcp._models.contract import Row, SegmentModel, Statistics
from jaxcp._numerics.host import Floats, Indices, pad
from jaxcp._numerics.launch import run_on_cpu
from jaxcp._numerics.trees import take
from jaxcp._posterior.effects import kernels
from jaxcp._posterior.effects.plain import PlainMoments
from jaxcp._posterior.effects.quartiles import spreads
from jaxcp._posterior.fitted import rows_of
from jaxcp._solvers.solution import Solution, Trace

_PROBES = np.array([-8, 8, -3, 3])  # rows from a change, at which the signals are also read

_QUICK_WORK = 1 << 16  # rows x width, up to which optimised code would not repay its compilation
_FEWEST_ALIKE = 100
_PIECE = 1024  # draws in one call


class Sides(NamedTuple):
    """Draws around some changes. The first three axes are (change, draw, side)."""

    parameters: dict[str, Floats]
    signals: Floats  # then (probe, column); the first probe is the change's own row
    probes: Indices  # (change, draw, probe): the positions read; all but the first are fixed


def draws_for(solution: Solution, count: int) -> int:
    """How many draws describe each of `count` changes: fewer where they are many or wide."""
    work = count * solution.width
    return 2048 if work <= 16 else 1024 if work <= 64 else 512 if work <= 512 else 256


class SegmentDraws:
    """Draws of the segments between changes that lie in `ranges`: a start and a stop for each.

    The draws of a segment are the same whichever others are asked for with it.
    """

    def __init__(self, solution: Solution, ranges: Indices, draws: int, seed: int) -> None:
        self._solution, self._ranges, self._seed = solution, ranges, seed
        self._problem, self.draws = solution.source, draws
        self.plain = False  # whether `PlainMoments` stands in for the family
        trace = solution.trace()
        self._trace = _alike(trace, ranges) if trace and trace.parameters else None
        family = type(self._problem.model)
        hooks = "draw_parameters", "_draw", "_draw_each"
        if not self._trace and all(getattr(family, h) is getattr(SegmentModel, h) for h in hooks):
            self._stand_in()

    def _stand_in(self) -> None:
        self._problem, self._trace = self._problem._replace(model=PlainMoments()), None
        self.plain = True

    @functools.cached_property
    def _edges(self) -> Indices:
        """(segments + 1, draws): where each segment starts, and last where the series ends."""
        starts, stops = self._ranges.T[..., None]
        held = np.concatenate([[0], np.cumsum(self._solution.change_probs, dtype=np.float64)])
        strata = np.tile((np.arange(self.draws) + 0.5) / self.draws, (len(starts), 1))
        points = held[starts] + strata * (held[stops] - held[starts])
        drawn = np.clip(np.searchsorted(held, points, "right") - 1, starts, stops - 1)
        drawn = np.random.default_rng(self._seed).permuted(drawn, axis=1)
        return np.pad(drawn, ((1, 1), (0, 0)), constant_values=(0, self._solution.size))

    def _statistics(self, segments: Indices) -> tuple[Statistics, Indices, Indices]:
        """A table of statistics, and for each segment and draw the entries of its head and tail.

        All draws of a segment contain the row at its latest start. The head runs back from that
        row, and the tail on from the next, so two sweeps serve all draws. An empty tail is -1.
        """
        starts, stops = self._edges[segments], self._edges[segments + 1]
        anchors = starts.max(1, keepdims=True)
        taken = np.stack([anchors - starts + 1, stops - anchors - 1], 1)  # (segment, run, draw)
        lengths = taken.max(2).ravel()
        firsts = np.cumsum(lengths) - lengths
        ends = np.where(taken > 0, firsts.reshape(-1, 2, 1) + taken - 1, 0)
        needed = np.zeros(lengths.sum(), bool)
        needed[ends] = True
        steps = np.arange(len(needed)) - np.repeat(firsts, lengths)
        backward = np.repeat(np.tile([True, False], len(segments)), lengths)
        rows = np.repeat(anchors, lengths.reshape(-1, 2).sum(1))
        rows += np.where(backward, -steps, steps + 1)
        table = _joined(list(self._swept(rows, steps == 0, backward, needed)))
        entries = (np.cumsum(needed) - 1)[ends]
        return table, entries[:, 0], np.where(taken[:, 1] > 0, entries[:, 1], -1)

    def _swept(self, rows: Indices, opens: Any, backward: Any, needed: Any) -> Iterator[Statistics]:
        """The `needed` entries of `merge_runs`, from tiles of one shape."""
        problem, width = self._problem, self._solution.width
        quick = len(rows) * width <= _QUICK_WORK
        tile = _fitting(1024 if quick else 16384, width)
        with jax.enable_x64():
            one = rows_of(problem, rows[:1])
            shapes = jax.eval_shape(kernels.statistics_of, problem.model, one)
        carried = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:]), shapes)
        for first in range(0, len(rows), tile - 1):
            at = np.clip(np.arange(first - 1, first + tile - 1), 0, len(rows) - 1)
            arguments = problem.model, rows_of(problem, rows[at]), opens[at], backward[at], carried
            merged = run_on_cpu(kernels.merge_runs, *arguments, quick_compile=quick)
            carried = jax.tree.map(lambda leaf: leaf[-1, ...], merged)
            yield take(merged, 1 + np.flatnonzero(needed[first : first + tile - 1]))

    def _drawn(self, table: Statistics, heads: Any, tails: Any, names: Any) -> Iterator[Any]:
        """`draw_segments` for each row of `heads`, which is -1 in a spare slot, a piece at a time.

        `names` are distinct numbers, which fix each row's draw.
        """
        width = self._solution.width
        piece = _fitting(_PIECE, heads.shape[1] * width * 4)
        seeds = (names + self._seed * 0x9E3779B1 % 2**32).astype(np.uint32)
        parts = (heads >= 0).astype(np.int32) + (tails >= 0)
        for first in range(0, len(heads), piece):
            head, tail, part, seed = (
                pad(a[first : first + piece], piece) for a in (heads, tails, parts, seeds)
            )
            arguments = self._problem.model, take(table, head), take(table, tail), part, seed
            drawn = run_on_cpu(kernels.draw_segments, *arguments, quick_compile=width <= 100)
            yield take(drawn, slice(len(heads) - first))

    def parameters(self, segments: Indices) -> dict[str, Floats]:
        """The parameters of some segments, as (segment, draw, *parameter)."""
        if self._trace:
            slots = np.repeat(segments[:, None], len(self._trace.changes), 1)
            if any(len(changes) != len(self._ranges) for changes in self._trace.changes):
                # A segment is then followed through the draws by the row in its middle.
                middles = np.mean([self._edges[segments], self._edges[segments + 1] - 1], (0, 2))
                slots = np.array([c.searchsorted(middles, "right") for c in self._trace.changes]).T
            return take(self._trace.parameters, (np.arange(slots.shape[1]), slots))
        draws = np.arange(self.draws)
        if self._problem.model._independent:
            table, *entries = self._statistics(segments)
            heads, tails = (part.reshape(-1, 1) for part in entries)
            names = (segments[:, None] * self.draws + draws).ravel()
            drawn = _joined(list(self._drawn(table, heads, tails, names)))
            return {k: v.reshape(len(segments), self.draws, *v.shape[2:]) for k, v in drawn.items()}
        count = len(self._ranges) + 1
        table, *entries = self._statistics(np.arange(count))
        spare = max(4, 1 << (count - 1).bit_length()) - count
        heads, tails = (np.pad(a.T, ((0, 0), (0, spare)), constant_values=-1) for a in entries)
        pieces = [
            take(piece, np.s_[:, segments]) for piece in self._drawn(table, heads, tails, draws)
        ]
        return {name: values.swapaxes(0, 1) for name, values in _joined(pieces).items()}

    def sides(self, changes: Indices) -> Sides:
        """The two sides of some changes, given by their numbers."""
        if self._trace:
            parameters, positions = _from_trace(
                self._trace, self._ranges[changes], self._edges[changes + 1]
            )
        else:
            segments, pairs = np.unique(np.stack([changes, changes + 1], 1), return_inverse=True)
            drawn = take(self.parameters(segments), pairs.reshape(-1, 2))
            parameters = {name: values.swapaxes(1, 2) for name, values in drawn.items()}
            positions = self._edges[changes + 1]
        centres = np.median(positions, 1, keepdims=True).astype(np.intp)
        around = np.clip(centres + _PROBES, 0, self._solution.size - 1)
        probes = np.dstack([positions, np.repeat(around[:, None], positions.shape[1], 1)])
        try:
            return Sides(parameters, self._signals(parameters, probes), probes)
        except (InputError, NotImplementedError):  # no signal, or a distribution with no mean
            if self.plain:
                raise
            other = SegmentDraws(self._solution, self._ranges, self.draws, self._seed)
            other._stand_in()
            self.plain = True
            return other.sides(changes)

    def refined(
        self, sides: Sides, changes: Indices, wanders: Mapping[int, Wander], ranked: bool
    ) -> Sides:
        """The sides with what no family's statistics hold: wandering levels, and quartiles."""
        if not wanders and not ranked:
            return sides
        signals, y, scales = sides.signals.copy(), self._problem.series.rows.y, []
        for i, change in enumerate(changes.tolist()):
            random, at = np.random.default_rng([self._seed, change]), sides.probes[i, :, 0]
            start, stop = (np.resize(self._edges[change + step], len(at)) for step in (0, 2))
            edges = np.stack([np.minimum(start, at - 1), at, np.maximum(stop, at + 1)], 1)
            for j, wander in wanders.items():
                slopes = sides.parameters["slope"][i].reshape(len(at), 2, -1)[..., j]
                arguments = edges[:, :2], edges[:, 1:], slopes, at[:, None]
                signals[i, :, :, 0, j] = wander.levels(*arguments, random)
            if ranked:
                scales.append(spreads(y, np.sort(edges, 0)[len(at) // 2], len(at), random))
        parameters = sides.parameters | ({"scale": np.array(scales)} if ranked else {})
        return sides._replace(parameters=parameters, signals=signals)

    def _signals(self, parameters: dict[str, Floats], probes: Indices) -> Floats:
        shape, piece = probes.shape, _fitting(_PIECE, self._solution.width)
        flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (parameters, probes))
        parts = []
        for first in range(0, len(flat[1]), piece):
            drawn, at = jax.tree.map(lambda a: pad(a[first : first + piece], piece), flat)  # noqa: B023
            rows = _per_unit(rows_of(self._problem, at))
            parts.append(
                run_on_cpu(kernels.signals_at, self._problem.model, drawn, rows, quick_compile=True)
            )
        return np.concatenate(parts)[: len(flat[1])].reshape(*shape[:2], 2, shape[2], -1)


def _alike(trace: Trace, ranges: Indices) -> Trace:
    """A sampler's draws that have one change in each range and no other; all, if they are few."""
    starts, stops = ranges.T
    kept = [
        i
        for i, changes in enumerate(trace.changes)
        if len(changes) == len(ranges) and np.all((starts <= changes) & (changes < stops))
    ]
    if len(kept) < _FEWEST_ALIKE:
        return trace
    return Trace([trace.changes[i] for i in kept], take(trace.parameters, np.array(kept)), {})


def _from_trace(trace: Trace, ranges: Indices, edges: Indices) -> tuple[dict[str, Floats], Indices]:
    """For each range, the sampler's draws that have a change in it, repeated to one number."""
    counts = np.array([len(changes) for changes in trace.changes])
    owners, every = np.repeat(np.arange(len(counts)), counts), np.concatenate(trace.changes)
    slots = np.arange(len(every)) - np.repeat(np.cumsum(counts) - counts, counts)
    chosen = []
    for (start, stop), centre in zip(ranges, np.median(edges, 1), strict=True):
        inside = np.flatnonzero((every >= start) & (every < stop))
        if not len(inside):
            raise InputError(
                "None of the sampler's draws has a change there. Ask it for more draws, or fix "
                "the changes with changes= and candidates=."
            )
        inside = inside[np.argsort(np.abs(every[inside] - centre), kind="stable")]
        nearest = inside[np.unique(owners[inside], return_index=True)[1]]
        chosen.append(np.resize(nearest, len(counts)))
    at = np.array(chosen)
    sides = owners[at][..., None], slots[at][..., None] + np.arange(2)
    return take(trace.parameters, sides), every[at]


def _per_unit(rows: Row) -> Row:
    """The rows with one trial and one unit of exposure, so that a signal is a rate."""
    sizes = {name: getattr(rows, name) for name in ("trials", "exposure")}
    return rows._replace(**{k: np.ones_like(v) for k, v in sizes.items() if v is not None})


def _fitting(most: int, width: int) -> int:
    """A power of two, up to `most`, of items that each hold `width` numbers."""
    return int(np.clip(1 << ((1 << 19) // width).bit_length() >> 1, 16, most))


def _joined(pieces: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)
