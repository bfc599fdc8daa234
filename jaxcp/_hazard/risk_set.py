"""Lifetimes as a risk set over time: all that any likelihood needs from them.

An event at an exact time t has the likelihood h(t) S(t). One that is only known to lie in the
interval (low, high] has S(low) (1 - exp(H(low) - H(high))): the unit is at risk up to `low`, and
the second factor stands in `Intervals`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp._hazard.either import namespace
from jaxcp._numerics import launch
from jaxcp._numerics.backend import padded_length
from jaxcp._numerics.host import Floats, pad
from jaxcp._numerics.trees import Frozen, static


class Rows(NamedTuple):
    """Unit i is at risk from `entry[i]` to `exit[i]`. A row censored at 0 says nothing.

    With rounded times, its event lies between `exit[i]` and `latest[i]`.
    """

    exit: Any
    observed: Any
    entry: Any | None = None
    latest: Any | None = None


class Intervals(NamedTuple):
    """The rounding intervals that hold events, ascending. Only the first may be a short one."""

    low: Any
    high: Any
    events: Any
    resolution: Any


class RiskSet(Frozen):
    """`knots` are 0 and the times of entry or exit, ascending, as NumPy or as JAX arrays.

    Gap j runs from knot j to knot j + 1, with `at_risk[j]` units in it. Padding repeats a knot.
    """

    knots: Any
    at_risk: Any
    events_by: Any  # up to and including each knot
    before: Any  # the time at risk up to each knot
    after: Any
    intervals: Intervals | None  # None if the times are exact
    dtype: str = static(default="float64")  # in which `run` computes

    @classmethod
    def of(cls, rows: Rows, resolution: Any = 0.0, dtype: str = "float64") -> Self:
        """The risk set of these rows."""
        xp = namespace(rows.exit)
        knots, at_risk, events_by = (_sorted_on_host if xp is np else _sorted_on_device)(rows)
        spent, zero = xp.diff(knots) * at_risk[:-1], xp.zeros_like(knots[:1])
        before = xp.concatenate([zero, xp.cumsum(spent)])
        after = xp.concatenate([xp.cumsum(spent[::-1])[::-1], zero])
        intervals = None if rows.latest is None else _intervals(rows, resolution)
        return cls(knots, at_risk, events_by, before, after, intervals, dtype)

    @property
    def events(self) -> Any:
        """The number of events."""
        return self.events_by[-1]

    @property
    def resolution(self) -> Any:
        """The unit that times were rounded to, or 0."""
        return 0.0 if self.intervals is None else self.intervals.resolution

    @functools.cached_property
    def events_at(self) -> Any:
        """The number of events at each knot."""
        xp = namespace(self.knots)
        return xp.concatenate([self.events_by[:1], xp.diff(self.events_by)])

    @functools.cached_property
    def exposure(self) -> Any:
        """The time at risk, with a rounded event at the middle of its interval."""
        if (held := self.intervals) is None:
            return self.before[-1]
        return self.before[-1] + held.events @ (held.high - held.low) / 2

    @functools.cached_property
    def event_marks(self) -> tuple[Any, Any]:
        """Ascending times, and which of them are the distinct times of events.

        A rounded event counts at the end of its interval. An exact one counts if there is time at
        risk before it, and also after it unless it is the last.
        """
        if self.intervals is not None:
            return self.intervals.high, self.intervals.events > 0
        xp = namespace(self.knots)
        end = self.knots[xp.argmax(self.after <= 0)]
        distinct = xp.append((xp.diff(self.knots) > 0) | (self.events_at[1:] == 0), True)
        return self.knots, distinct & (self.events_at > 0) & (self.before > 0) & (self.knots <= end)

    @functools.cached_property
    def event_times(self) -> Floats:
        """On the host, the marked times alone."""
        times, marked = self.event_marks
        return times[marked]

    @functools.cached_property
    def window(self) -> tuple[Any, Any]:
        """The range of every change time: from the first event time to the second-last."""
        times, marked = self.event_marks
        xp = namespace(times)
        rank = xp.cumsum(marked)
        low, high = times[xp.argmax(marked)], times[xp.argmax(rank >= rank[-1] - 1)]
        return (float(low), float(high)) if xp is np else (low, high)

    @property
    def span(self) -> Any:
        """The length of the window."""
        return self.window[1] - self.window[0]

    @functools.cached_property
    def pivot(self) -> Any:
        """The geometric mean of the event times."""
        held, xp = self.intervals, namespace(self.knots)
        times = self.knots if held is None else (held.low + held.high) / 2
        counts = self.events_at if held is None else held.events
        logs = xp.log(xp.where(times > 0, times / times[-1], 1))
        return times[-1] * xp.exp(counts @ logs / self.events)

    def gap(self, t: Any) -> Any:
        """The gap that holds each time, counting its lower end."""
        return namespace(self.knots).searchsorted(self.knots, t, side="right") - 1

    def exposures(self, t: Any, gap: Any) -> tuple[Any, Any]:
        """The time at risk before and after each time, each without cancellation."""
        risk, end = self.at_risk[gap], namespace(gap).minimum(gap + 1, len(self.knots) - 1)
        before = self.before[gap] + risk * (t - self.knots[gap])
        return before, self.after[end] + risk * (self.knots[end] - t)

    def unit_of(self, t: Any) -> Any:
        """Which unit of time holds each of these ascending times. Exact times share none."""
        xp = namespace(t)
        if self.intervals is None:
            return xp.arange(len(t))
        slack = 1e-3 if t.dtype == np.float32 else 1e-7
        return xp.ceil((t - self.window[0]) / self.resolution - slack)

    @functools.cached_property
    def padded(self) -> "RiskSet":
        """The same in one of a few lengths, so that kernels seldom compile."""
        length, held = padded_length(len(self.knots)), self.intervals
        if held is not None:
            size = padded_length(len(held.low))
            events = np.pad(held.events, (0, size - len(held.low)))
            held = Intervals(pad(held.low, size), pad(held.high, size), events, held.resolution)
        knots, at_risk, events_by, before, after = (
            pad(column, length)
            for column in (self.knots, self.at_risk, self.events_by, self.before, self.after)
        )
        return RiskSet(knots, at_risk, events_by, before, after, held, self.dtype)

    def run(self, kernel: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        """Call a kernel from the host in this set's precision. Its results come as float64."""
        if self.dtype == "float64":
            return launch.run(kernel, *arguments, **settings)
        result = launch.run(
            kernel, *_floats_as(arguments, self.dtype), dtype=self.dtype, **settings
        )
        return _floats_as(result, "float64")


def _floats_as(tree: Any, dtype: str) -> Any:
    def convert(leaf: Any) -> Any:
        return np.asarray(leaf, dtype) if np.asarray(leaf).dtype.kind == "f" else leaf

    with np.errstate(over="ignore"):
        return jax.tree.map(convert, tree)


def _sorted_on_host(rows: Rows) -> tuple[Floats, Floats, Floats]:
    """The distinct knots, with the number at risk after each and of events up to it."""
    size, entry = len(rows.exit), rows.entry
    # A float of at least 0 sorts as its bits do, so one sort of integers carries the flag too.
    keys = np.sort((rows.exit + 0.0).view(np.uint64) << np.uint64(1) | rows.observed)
    points = np.concatenate([[0.0], (keys >> np.uint64(1)).view(np.float64)])
    flags = np.concatenate([[0.0], keys & np.uint64(1)])
    leaving = np.concatenate([[0.0 if entry is not None else -size], np.ones(size)])
    if entry is not None:
        points = np.concatenate([points, np.sort(entry)])
        order = np.argsort(points, kind="stable")
        flags = np.concatenate([flags, np.zeros(size)])[order]
        points, leaving = points[order], np.concatenate([leaving, -np.ones(size)])[order]
    last = np.append(points[1:] != points[:-1], True)
    return points[last], -np.cumsum(leaving)[last], np.cumsum(flags)[last]


def _sorted_on_device(rows: Rows) -> tuple[Any, Any, Any]:
    """The same in a fixed length. Tied knots all stay, with the events last."""
    ones, zero = jnp.ones_like(rows.exit), jnp.zeros_like(rows.exit[:1])
    parts = [(zero, zero, zero + (len(ones) if rows.entry is None else 0))]
    parts.append((rows.exit, ones * rows.observed, -ones))
    if rows.entry is not None:
        parts.insert(1, (rows.entry, 0 * ones, ones))
    points, flags, joining = (jnp.concatenate(column) for column in zip(*parts, strict=True))
    order = jnp.lexsort((flags, jax.lax.stop_gradient(points)))
    return points[order], jnp.cumsum(joining[order]), jnp.cumsum(flags[order])


def _intervals(rows: Rows, resolution: Any) -> Intervals:
    assert rows.latest is not None
    if namespace(rows.exit) is np:
        low, first, events = np.unique(
            rows.exit[rows.observed], return_index=True, return_counts=True
        )
        return Intervals(low, rows.latest[rows.observed][first], events * 1.0, resolution)
    key = jnp.where(rows.observed, rows.exit, jnp.inf)
    values, index, counts = jnp.unique(key, True, return_counts=True, size=len(key))
    held = (counts > 0) & (values < jnp.inf)
    index = jnp.where(held, index, index[held.sum() - 1])
    return Intervals(
        rows.exit[index], rows.latest[index], (counts * held).astype(key.dtype), resolution
    )
