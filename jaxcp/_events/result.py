"""`EventPosterior`: what `detect_events` returns."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._checks import checked_level, whole_number
from jaxcp._display import text
from jaxcp._display.result import FORMAT, Result, jsonable
from jaxcp._errors import InputError, require_choice
from jaxcp._inputs.timeline import plain
from jaxcp._marginals.marginal import Marginal
from jaxcp._marginals.sampled import from_draws
from jaxcp._numerics.host import Floats
from jaxcp._posterior import summary
from jaxcp._posterior.draws import Draws, as_arviz
from jaxcp._solvers.sampled import Kept
from jaxcp._solvers.solution import Trace

_BAND_DRAWS = 4000
_WINDOW = 5  # events each way, at the least, over which a change's probability is taken


class WindowClock(NamedTuple):
    """Between the user's times and the time since the start of the window."""

    since: Callable[[str, Any], Floats]  # takes the argument's name, for its errors
    label: Callable[[Floats], NDArray[Any]]


class EventPosterior(Result):
    """The posterior over the times at which the rate of a Poisson process changed.

    `edges` holds the start, each event and the end, and `change_probs[i]` is the probability of a
    change from `edges[i]` to `edges[i + 1]`. With dates, rates are for one day, and `changes` and
    `location` are in days since the start.
    """

    method = "rjmcmc"
    log_evidence = None

    def __init__(
        self,
        kept: Kept,
        knots: Floats,
        clock: WindowClock,
        model: Any,
        family: Any,
        listed: int,
        seed: int,
    ) -> None:
        self._kept, self._knots, self._clock, self._family = kept, knots, clock, family
        self._times, self._counts, self._seed = kept.flat("changes"), kept.flat("count"), seed
        self.model, self.diagnostics = model, kept.diagnostics
        self.edges, self.change_probs = clock.label(knots), kept.change_probs
        self.count_probs = np.bincount(self._counts, minlength=listed) / len(self._counts)
        self._origin = 0.0 if self.edges.dtype.kind == "M" else float(self.edges[0])

    @functools.cached_property
    def _estimate(self) -> Floats:
        """The draw of the most probable count that has the highest density, in time."""
        count = int(np.argmax(self.count_probs))
        times = self._times[self._counts == count, :count]
        widths = np.diff(self._knots)[np.searchsorted(self._knots, times, "right") - 1]
        density = self._kept.flat("log_density")[self._counts == count] - np.log(widths).sum(1)
        return times[np.argmax(density)]

    @property
    def changes(self) -> Floats:
        """The point estimate: the most probable times, given the most probable count."""
        return self._origin + self._estimate

    @property
    def labels(self) -> NDArray[Any]:
        """The point estimate, as dates if the times were dates."""
        return self._clock.label(self._estimate)

    def _territory(self, j: int) -> tuple[float, float]:
        middles = np.concatenate([[0], (self._estimate[1:] + self._estimate[:-1]) / 2])
        return middles[j], np.append(middles, self._knots[-1])[j + 1]

    def _near(self, j: int) -> Floats:
        start, stop = self._territory(j)
        return self._times[(self._times >= start) & (self._times < stop)]

    def _which(self, noun: str, which: int) -> int:
        number = len(self._estimate) + (noun == "segment")
        if whole_number(noun, which) >= number:
            raise InputError(
                f"There is no {noun} {which}: the point estimate has {number}, counted from 0. "
                "Read count_probs, or fix the count with changes=."
            )
        return which

    def location(self, j: int = 0) -> Marginal:
        """When change `j` of the point estimate was, between the midpoints to its neighbours."""
        return from_draws(f"change {j}", self._origin + self._near(self._which("change", j)))

    def _between(self, start: float, stop: float) -> float:
        stop = min(stop, self._knots[-1])
        return float(np.mean(np.any((self._times >= start) & (self._times < stop), 1)))

    def probability_between(self, start: Any, stop: Any) -> float:
        """P(at least one change from the time `start` up to `stop`)."""
        ends = self._clock.since("start", start), self._clock.since("stop", stop)
        if any(np.ndim(end) or np.isnan(end) for end in ends):
            raise InputError(f"start={start!r} and stop={stop!r} are not two times. Give one each.")
        return self._between(*map(float, ends))

    @functools.cached_property
    def _rates(self) -> tuple[Floats, Floats]:
        """The mean and one draw of each slot's rate, for each draw of the changes."""
        if "rate" in self._kept.parameters:
            return (self._kept.flat("rate"),) * 2
        end = self._knots[-1]
        edges = np.pad(self._times, ((0, 0), (1, 1)), constant_values=((0, 0), (0, end)))
        before = np.where(
            edges < end, np.searchsorted(self._knots[1:-1], edges), len(self._knots) - 2
        )
        shapes, rates = self._family.shape + np.diff(before), self._family.rate + np.diff(edges)
        return shapes / rates, np.random.default_rng(self._seed).gamma(shapes) / rates

    def _inside(self, t: Any) -> Floats:
        since = self._clock.since("t", t)
        if not np.all((since >= 0) & (since <= self._knots[-1])):
            raise InputError(
                f"t is missing or outside the window, {self.edges[0]} to {self.edges[-1]}. "
                "Give times within it."
            )
        return since

    @functools.cached_property
    def _mean_steps(self) -> tuple[Floats, Floats]:
        """Every drawn change in order of time, and the mean rate before and after each."""
        means, real = self._rates[0], self._times < self._knots[-1]
        order = np.argsort(self._times[real])
        steps = np.append(means[:, 0].sum(), np.diff(means)[real][order])
        return self._times[real][order], np.maximum(np.cumsum(steps), 0) / len(means)

    def _mean(self, since: Floats) -> Floats:
        times, means = self._mean_steps
        return means[np.searchsorted(times, since, "right")]

    def rate(self, t: Any) -> Floats:
        """The posterior mean of the rate at the times `t`."""
        return self._mean(self._inside(t))

    def _band(self, since: Floats, level: float) -> Floats:
        tail, every = (1 - checked_level(level)) / 2, max(len(self._times) // _BAND_DRAWS, 1)
        times, rates = self._times[::every], self._rates[1][::every]
        rows, last = np.arange(len(times)), self._counts[::every]
        found = [
            np.quantile(rates[rows, np.minimum(np.sum(times <= at, 1), last)], [tail, 1 - tail])
            for at in since.reshape(-1)
        ]
        return np.reshape(np.transpose(found), (2, *since.shape))

    def rate_interval(self, t: Any, level: float = 0.9) -> tuple[Floats, Floats]:
        """The low and the high end of a central interval for the rate at the times `t`."""
        low, high = self._band(self._inside(t), level)
        return low, high

    def _given_count(self, name: str) -> Floats:
        require_choice("name", name, ("rate",))
        return self._rates[1][self._counts == len(self._estimate)]

    def parameter(self, name: str = "rate", segment: int = 0) -> Marginal:
        """One segment's "rate", given the point estimate's count, or else a hyperparameter."""
        if name in self._kept.hyperparameters:
            return from_draws(name, self._kept.flat(name))
        rates = self._given_count(name)[:, self._which("segment", segment)]
        return from_draws(f"rate in segment {segment}", rates)

    def difference(self, name: str = "rate", change: int = 0) -> Marginal:
        """The rate after a change minus the rate before it."""
        rates, j = self._given_count(name), self._which("change", change)
        return from_draws(f"difference in rate at change {j}", rates[:, j + 1] - rates[:, j])

    def ratio(self, name: str = "rate", change: int = 0) -> Marginal:
        """The rate after a change over the rate before it."""
        rates, j = self._given_count(name), self._which("change", change)
        return from_draws(f"ratio of rate at change {j}", rates[:, j + 1] / rates[:, j])

    def sample(self, draws: int = 1000, seed: int = 0) -> Draws:
        """A random choice among the draws of the change times and the rates."""
        random = np.random.default_rng(whole_number("seed", seed))
        chosen = random.integers(len(self._counts), size=whole_number("draws", draws, 1))
        changes = [self._origin + self._times[i, : self._counts[i]] for i in chosen]
        return Draws(changes, {"rate": [self._rates[1][i, : self._counts[i] + 1] for i in chosen]})

    def to_arviz(self) -> Any:
        """The chains, for ArviZ."""
        counts, trace = self._counts, self._kept.trace()
        # `as_arviz` looks positions up in a table, which here lists every drawn time.
        positions = np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1])
        held = Trace(positions, {"rate": self._rates[1]}, *trace[2:])
        data = as_arviz(held, np.arange(counts.sum()), (), self.method)
        if counts.max():
            times = np.where(self._times < self._knots[-1], self._origin + self._times, np.nan)
            drawn = data["posterior"]["changes"]
            data["posterior"]["changes"] = drawn.copy(
                data=times[:, : counts.max()].reshape(drawn.shape)
            )
        return data

    @functools.cached_property
    def _reported(self) -> list[dict[str, Any]]:
        reported = []
        for j, time in enumerate(self._estimate):
            low, high = interval = np.quantile(self._near(j), [0.05, 0.95])
            cell, (first, last) = np.searchsorted(self._knots, time), self._territory(j)
            before, after = self._knots[
                np.clip([cell - _WINDOW - 1, cell + _WINDOW], 0, len(self._knots) - 1)
            ]
            start, stop = max(first, min(low, before)), min(last, max(high, after))
            reported.append(
                {
                    "time": float(self.changes[j]),
                    "label": plain(self.labels[j]),
                    "probability": self._between(start, stop),
                    "interval": [plain(end) for end in self._clock.label(interval)],
                }
            )
        return reported

    def _title(self) -> str:
        shown = ", ".join(text.cell(change["label"]) for change in self._reported[:12])
        found = f"changes at [{shown}]" if shown else "no change"
        return f"EventPosterior of {self.model!r}, {self.method}: {found}"

    def _columns(self) -> Mapping[str, Any]:
        middles = (self._knots[1:] + self._knots[:-1]) / 2
        gaps = {"start": self.edges[:-1], "stop": self.edges[1:]}
        return gaps | {"change_prob": self.change_probs, "rate": self._mean(middles)}

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        found = {"changes": self._reported, "edges": self.edges, "change_probs": self.change_probs}
        rest = {"count_probs": self.count_probs, "model": repr(self.model), "method": self.method}
        return {"format": FORMAT, **jsonable(found | rest)}

    def summary(self) -> str:
        """The changes with their probabilities and intervals, as text."""
        lines = [f"{self.model!r}, {self.method}, {len(self._knots) - 2:,} event(s)"]
        lines += [summary.counts(self.count_probs), ""]
        rows = [
            (
                text.cell(c["label"]),
                text.probability(c["probability"]),
                " to ".join(map(text.cell, c["interval"])),
            )
            for c in self._reported
        ]
        header = ("time", "probability", "90% interval")
        lines += text.table(header, rows) if rows else ["No change is reported."]
        return text.Text("\n".join(lines))

    def plot(self, ax: Any = None, level: float = 0.9) -> Any:
        """Draw the rate with its band above the events, and where the changes are.

        `ax` is two matplotlib axes, or one for the first panel alone. They are returned.
        """
        from jaxcp._events.plot import draw

        return draw(self, ax, checked_level(level))
