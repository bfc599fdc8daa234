"""Lifetimes as a risk set over time, and the sums that every likelihood needs from it."""

import functools

import numpy as np

from jaxcp._numerics.host import Floats, Indices

BLOCK = 1 << 16  # numbers in one temporary


def _from_end(values: Floats) -> Floats:
    """Each entry's sum with all the later ones along the last axis."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


class Lifetimes:
    """Checked lifetimes. `knots` are 0 and every distinct time of entry or exit, ascending.

    Gap j runs from knot j to knot j + 1, with `at_risk[j]` units in it.
    """

    def __init__(
        self, times: Floats, observed: Floats, entry: Floats | None, missing: int = 0
    ) -> None:
        self.times, self.observed, self.entry = times, observed != 0, entry
        self.size, self.missing = len(times), missing
        # A float of at least 0 sorts as its bits do, so one sort of integers carries the flag too.
        keys = np.sort((times + 0.0).view(np.uint64) << np.uint64(1) | self.observed)
        points = np.concatenate([[0.0], (keys >> np.uint64(1)).view(np.float64)])
        flags = np.concatenate([[0.0], keys & np.uint64(1)])
        leaving = np.concatenate([[0.0 if entry is not None else -self.size], np.ones(self.size)])
        if entry is not None:
            points = np.concatenate([points, np.sort(entry)])
            order = np.argsort(points, kind="stable")
            flags = np.concatenate([flags, np.zeros(self.size)])[order]
            points, leaving = points[order], np.concatenate([leaving, -np.ones(self.size)])[order]
        last = np.append(points[1:] != points[:-1], True)
        self.knots: Floats = points[last]
        self.at_risk: Floats = -np.cumsum(leaving)[last]
        self.events_by: Floats = np.cumsum(flags)[last]  # up to and including each knot
        self.events_at: Floats = np.diff(self.events_by, prepend=0.0)
        spent = np.append(np.diff(self.knots) * self.at_risk[:-1], 0.0)
        self._before: Floats = np.concatenate([[0.0], np.cumsum(spent[:-1])])
        self._after: Floats = np.append(_from_end(spent), 0.0)
        self.events, self.exposure = float(self.events_by[-1]), float(self._before[-1])

    @functools.cached_property
    def event_times(self) -> Floats:
        """The distinct times of events with time at risk both before and after, or the last."""
        inner = self.knots[(self.events_at > 0) & (self._before > 0)]
        return inner[: np.searchsorted(inner, self.knots[np.argmax(self._after <= 0)], "right")]

    @property
    def window(self) -> tuple[float, float]:
        """The range of every change time: from the first event time to the second-last."""
        times = self.event_times
        return (float(times[0]), float(times[-2])) if len(times) > 2 else (np.nan, np.nan)

    @functools.cached_property
    def _logs(self) -> Floats:
        """log(knot / the last knot), with a stand-in at the knot 0."""
        return np.log(np.maximum(self.knots, self.knots[1]) / self.knots[-1])

    @functools.cached_property
    def pivot(self) -> float:
        """The geometric mean of the event times."""
        return float(self.knots[-1] * np.exp(self.events_at @ self._logs / self.events))

    def gap(self, t: Floats) -> Indices:
        """The gap that holds each time, counting its lower end."""
        return np.searchsorted(self.knots, t, side="right") - 1

    def exposures(self, t: Floats, gap: Indices) -> tuple[Floats, Floats]:
        """The time at risk before and after each time, each without cancellation."""
        risk, end = self.at_risk[gap], self.knots[np.minimum(gap + 1, len(self.knots) - 1)]
        before = self._before[gap] + risk * (t - self.knots[gap])
        return before, self._after[gap + 1] + risk * (end - t)

    def _power_sums(self, betas: Floats, cuts: Indices) -> Floats:
        """(betas, cuts + 1): sums of net exits * (knot / last knot)^beta between the cuts."""
        exits = -np.diff(self.at_risk, prepend=self.at_risk[0])
        starts = np.concatenate([[0], cuts])
        logs, exits = np.append(self._logs, 0.0), np.append(exits, 0.0)
        sums, rows = np.empty((len(betas), len(starts))), max(BLOCK // len(logs), 1)
        for first in range(0, len(betas), rows):
            terms = np.multiply.outer(betas[first : first + rows], logs)
            np.exp(terms, out=terms)
            terms *= exits
            sums[first : first + rows] = np.add.reduceat(terms, starts, axis=1)
        sums[:, :-1][:, np.diff(starts) == 0] = 0  # reduceat has no empty sum
        return sums

    def arm(self, taus: Floats, betas: Floats, late: bool) -> tuple[Floats, Floats]:
        """Two (betas, taus) tables for the factor g = (t / tau)^(beta - 1) on one side of tau.

        They are the sum of log g over the events there, and the log of the integral of g over the
        time at risk there. `taus` ascend.
        """
        gap, log_taus = self.gap(taus), np.log(taus / self.knots[-1])
        sums, logs = self._power_sums(betas, gap + 1), np.cumsum(self.events_at * self._logs)
        lift = -np.multiply.outer(betas, log_taus)
        with np.errstate(divide="ignore", under="ignore"):
            boundary = self.at_risk[gap] * np.exp(-lift)
            if late:
                gain = logs[-1] - logs[gap] - (self.events - self.events_by[gap]) * log_taus
                total = _from_end(sums)[:, 1:] - boundary
            else:
                gain = logs[gap] - self.events_by[gap] * log_taus
                total = np.cumsum(sums, axis=1)[:, :-1] + boundary
            log_integral = np.log(np.maximum(total, 0)) + lift + np.log(taus / betas[:, None])
        return np.multiply.outer(betas - 1, gain), log_integral

    def weibull(self, betas: Floats) -> Floats:
        """The log integral of (t / pivot)^(beta - 1) over all the time at risk."""
        total = self._power_sums(betas, np.zeros(0, int))[:, 0]
        lift = betas * np.log(self.knots[-1] / self.pivot)
        return np.log(total) + lift + np.log(self.pivot / betas)

    def kaplan_meier(self) -> Floats:
        """The product-limit estimate of survival just after each knot."""
        before = np.concatenate([[self.at_risk[0] + np.sum(self.times == 0)], self.at_risk[:-1]])
        return np.cumprod(1 - self.events_at / np.maximum(before, np.maximum(self.events_at, 1)))
