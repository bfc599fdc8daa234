"""The changes of a posterior as plain values: where each is, how sure, and what it did."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxcp._inputs.timeline import Timeline, plain
from jaxcp._numerics.host import Floats, Indices
from jaxcp._posterior import estimate
from jaxcp._posterior.effects.describe import Effect, SignalReading, effect_of, figures
from jaxcp._posterior.effects.sides import SegmentDraws, draws_for
from jaxcp._posterior.effects.wanted import Wanted
from jaxcp._solvers.solution import Solution

Entry = dict[str, Any]

_MOST_POSSIBLE = 10
_MOST_NUMBERS = 1 << 19  # changes x draws x width, held at once


class ChangeList:
    """Some changes, in the original indices. Their sizes are drawn only when they are asked for.

    `others` are further changes that bound their segments, each with its range of rows.
    """

    def __init__(
        self,
        solution: Solution,
        timeline: Timeline,
        reading: SignalReading,
        seed: int,
        changes: Indices,
        reaches: estimate.Reaches,
        others: Indices | None = None,
    ) -> None:
        self._solution, self._timeline, self._reading, self._seed = (
            solution,
            timeline,
            reading,
            seed,
        )
        self.changes, self.reaches = changes, reaches
        ranges = reaches.ranges if others is None else np.concatenate([reaches.ranges, others])
        order = np.argsort(ranges[:, 0])
        self._ranges, self._numbers = (
            self._present(ranges[order]),
            np.argsort(order)[: len(changes)],
        )
        self._figures: dict[int, Entry] = {}

    def __len__(self) -> int:
        return len(self.changes)

    def _present(self, indices: Any) -> Indices:
        return np.maximum(np.searchsorted(self._timeline.present, indices), 1)

    @functools.cached_property
    def probabilities(self) -> Floats:
        """For each change, P(at least one change in its window)."""
        return self._solution.windows(*self._present(self.reaches[1:3]))

    @functools.cached_property
    def draws(self) -> SegmentDraws:
        """The draws behind the figures."""
        return self.redrawn(1)

    def redrawn(self, times: int) -> SegmentDraws:
        """The same with `times` as many draws."""
        draws = times * draws_for(self._solution, len(self._ranges))
        return SegmentDraws(self._solution, self._ranges, draws, self._seed)

    def effects(self, which: Sequence[int], draws: SegmentDraws) -> Iterator[Effect | None]:
        """The draws of some of the changes."""
        step = max(_MOST_NUMBERS // (draws.draws * self._solution.width), 1)
        for first in range(0, len(which), step):
            some, reading = self._numbers[list(which[first : first + step])], self._reading
            sides = draws.refined(draws.sides(some), some, reading.wanders, reading.ranked)
            yield from (effect_of(sides, i, self._reading) for i in range(len(sides.probes)))

    def entries(self, which: Sequence[int] | None = None) -> list[Entry]:
        """Some of the changes, by default all, as `Posterior.to_dict` lists them."""
        which = range(len(self)) if which is None else which
        if new := [j for j in which if j not in self._figures]:
            for j, effect in zip(new, self.effects(new, self.draws), strict=True):
                self._figures[j] = figures(effect, self._reading.names)
        return [self._place(j) | self._figures[j] for j in which]

    def _place(self, j: int) -> Entry:
        rows = np.array([self.changes[j], *self.reaches.intervals[j]])
        (index, *interval), (label, *ends) = rows.tolist(), map(plain, self._timeline.labels(rows))
        return {
            "index": index,
            "label": label,
            "probability": float(self.probabilities[j]),
            "interval": interval,
            "label_interval": ends,
        }

    def matches(self, wanted: Wanted) -> list[Entry]:
        """The changes that probably meet the conditions, with the probability that they do."""
        which = np.flatnonzero(self.probabilities >= wanted.bar).tolist()
        if not wanted.sized:
            return self.entries(which)
        found = []
        for j, effect in zip(which, self.effects(which, self.draws), strict=True):
            chance = float(self.probabilities[j]) * wanted.share(effect)
            if chance >= wanted.bar:
                self._figures[j] = figures(effect, self._reading.names)
                found.append(self.entries([j])[0] | {"match_probability": chance})
        return found

    def possible(self, change_probs: Floats, count_probs: Floats) -> "ChangeList":
        """The best places for the changes that the likeliest count has beyond these."""
        number = min(int(np.argmax(count_probs)) - len(self), _MOST_POSSIBLE)
        found = estimate.possible_changes(change_probs, self.reaches, number)
        windows = np.stack(self.reaches[1:3], 1)
        return ChangeList(
            self._solution, self._timeline, self._reading, self._seed, *found, windows
        )
