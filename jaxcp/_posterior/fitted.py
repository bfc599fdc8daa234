"""The expected value of each row, averaged over the whole posterior, with its band."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxcp._default.wander import Wander
from jaxcp._display.result import FORMAT, Result, jsonable
from jaxcp._engine.parameters import signals
from jaxcp._engine.problem import Problem
from jaxcp._inputs.timeline import Timeline
from jaxcp._models.contract import Row
from jaxcp._numerics.backend import SHORT
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.launch import run
from jaxcp._numerics.trees import take
from jaxcp._solvers.solution import Solution, Trace

_TILE = 1 << 21  # draws x rows x columns at once


@dataclasses.dataclass(frozen=True, repr=False)
class Fitted(Result):
    """The signal's posterior `mean` at each row, and its central band from `low` to `high`.

    All three are NaN in a missing row, and are estimated from `draws` draws. It unpacks as
    `mean, low, high`.
    """

    mean: Floats
    low: Floats
    high: Floats
    level: float
    draws: int
    _timeline: Timeline
    _names: tuple[str, ...]  # of the signal's columns

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.mean, self.low, self.high))

    def _title(self) -> str:
        return (
            f"Fitted signal of {len(self.mean):,} rows with a {100 * self.level:g}% band, "
            f"from {self.draws:,} draws"
        )

    def _columns(self) -> Mapping[str, Any]:
        columns = self._timeline.naming(np.arange(len(self.mean)))
        for key, values in zip(("mean", "low", "high"), self, strict=True):
            if values.ndim == 1:
                columns[key] = values
            else:
                columns |= {f"{key}[{n}]": v for n, v in zip(self._names, values.T, strict=True)}
        return columns

    def to_dict(self) -> dict[str, Any]:
        public = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return jsonable({"format": FORMAT, **public})

    def plot(self, ax: Any = None) -> Any:
        """Draw the signal and its band on matplotlib axes, and return them."""
        from jaxcp._posterior.plot import draw_fitted

        return draw_fitted(self, ax)


def draws_for(solution: Solution) -> int:
    """How many draws the signal rests on: fewer for long series, whose work grows with both."""
    work = max(solution.source.series.rows.y.size, 4 * solution.width)
    return 4096 if work <= 2**12 else 1024 if work <= 2**16 else 256


def rows_of(problem: Problem, positions: Indices) -> Row:
    """The rows at `positions`, with their lags if the family reads them."""
    rows = take(problem.series.rows, positions)
    if not problem.model._lagged:
        return rows
    previous = take(problem.series.rows, np.maximum(positions - 1, 0))
    return rows._replace(previous=previous, first=positions == 0)


def signal_at(
    solution: Solution,
    trace: Trace,
    positions: Indices,
    level: float,
    wanders: Mapping[int, Wander],
) -> Floats:
    """The mean and the band's ends at ascending `positions`: (3, positions, *signal)."""
    problem, draws = solution.source, len(trace.changes)
    y = problem.series.rows.y
    step = min(max(_TILE // (draws * (y.size // len(y))), 16), len(y), 8192)
    # Linear interpolation between order statistics, as in `np.quantile`; sorting is faster.
    ranks = np.array([1 - level, 1 + level]) / 2 * (draws - 1)
    below, share = ranks.astype(int), ranks % 1
    above = np.minimum(below + 1, draws - 1)
    parts = []
    for first in range(0, len(positions), step):
        part = positions[first : first + step]
        at = np.pad(part, (0, step - len(part)), mode="edge")
        segments = np.array([c.searchsorted(at, "right") for c in trace.changes], np.int32)
        arguments = problem.model, trace.parameters, segments, rows_of(problem, at)
        values = run(signals, *arguments, quick_compile=len(y) <= SHORT)[: len(part)].copy()
        if wanders:
            _let_wander(values, wanders, solution.size, trace, part, segments[:, : len(part)])
        values.sort()
        ends = values[..., below] + share * (values[..., above] - values[..., below])
        parts.append(np.stack([values.mean(-1), ends[..., 0], ends[..., 1]]))
    return np.concatenate(parts, 1)


def _let_wander(
    values: Floats,
    wanders: Mapping[int, Wander],
    size: int,
    trace: Trace,
    rows: Indices,
    segments: Indices,
) -> None:
    """Put the levels of those columns in place of their lines, in (rows, *signal, draws)."""
    edges = np.full((len(segments), max(map(len, trace.changes)) + 2), size)
    for own, changes in zip(edges, trace.changes, strict=True):
        own[0], own[1 : len(changes) + 1] = 0, changes
    each, random = np.arange(len(segments))[:, None], np.random.default_rng(rows[0])
    slopes = trace.parameters["slope"][each, segments].reshape(*segments.shape, -1)
    for j, wander in wanders.items():
        ends = edges[each, segments], edges[each, segments + 1]
        levels = wander.levels(*ends, slopes[..., j], rows, random)
        values.reshape(len(rows), -1, len(segments))[:, j] = levels.T
