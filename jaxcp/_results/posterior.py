"""`Posterior`: what `detect` returns."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._models.contract import Model
from jaxcp._priors.changes import is_count
from jaxcp._results import estimate, text
from jaxcp._results.marginal import Marginal
from jaxcp._results.solution import Floats, Indices, Solution
from jaxcp._results.timeline import Timeline, plain

FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Draws:
    """Independent draws from a posterior. Entry i of each list belongs to draw i.

    `changes[i]` holds sorted indices, and `parameters[name][i]` one value for each segment.
    """

    changes: list[Indices]
    parameters: dict[str, list[Floats]]

    @property
    def counts(self) -> Indices:
        """The number of changes in each draw."""
        return np.array([len(changes) for changes in self.changes])

    def __len__(self) -> int:
        return len(self.changes)

    def __repr__(self) -> str:
        return f"<{len(self)} draws of {', '.join(['changes', *self.parameters])}>"


def whole_number(name: str, value: Any, least: int = 0) -> int:
    """`value`, if it is a whole number of at least `least`."""
    if not is_count(value) or value < least:
        raise InputError(f"{name}={value!r} is out of range. Give a whole number from {least} up.")
    return int(value)


class Posterior:
    """The posterior over the segmentations of one series. Costly parts are computed on first use.

    A change is the 0-based index of the first row of the new segment. `model` is the model that
    was used, `method` names what ran, and `diagnostics` says how far to trust it.
    """

    def __init__(
        self,
        solution: Solution,
        timeline: Timeline,
        model: Model,
        with_count: Callable[[int], Solution],
        seed: int,
    ) -> None:
        self._solution, self._timeline, self._seed = solution, timeline, seed
        self._with_count = with_count  # the posterior given a count
        self._given: dict[int, Solution] = {}
        self.model = model
        self.method = solution.method
        self.diagnostics = solution.diagnostics

    @functools.cached_property
    def change_probs(self) -> Floats:
        """P(a segment starts at i), for each row."""
        return self._timeline.spread(self._solution.change_probs)

    @functools.cached_property
    def count_probs(self) -> Floats:
        """Entry r is P(r changes)."""
        return self._solution.count_probs()

    @property
    def log_evidence(self) -> float | None:
        """log p(y), every constant included. None under an improper prior or a Bayes factor."""
        defined = self._solution.problem.model._proper and "bayes_factor" not in self.diagnostics
        return self._solution.log_total if defined else None

    @functools.cached_property
    def changes(self) -> Indices:
        """The point estimate, as sorted indices."""
        return self._timeline.present[estimate.point_estimate(self._solution)]

    @property
    def labels(self) -> NDArray[Any]:
        """The point estimate, as labels from the index."""
        return self._timeline.labels(self.changes)

    def _given_count(self, count: int) -> Solution:
        """A solution that can rank the segmentations with this count."""
        prior = self._solution.problem.prior
        if prior.layered and count < len(prior.counts) and self.count_probs[count] > 1e-3:
            return self._solution
        if count not in self._given:
            self._given[count] = self._with_count(count)
        return self._given[count]

    def best(self, r: int) -> Indices:
        """The most probable segmentation with `r` changes."""
        count = whole_number("r", r)
        return self._timeline.present[self._given_count(count).top(1, count)[0]]

    def top(self, count: int, r: int) -> list[tuple[Indices, float]]:
        """The `count` most probable segmentations with `r` changes, each with its probability."""
        number, changes = whole_number("count", count, 1), whole_number("r", r)
        found = self._given_count(changes).top(number, changes)
        return [(self._timeline.present[s], self._solution.probability(s)) for s in found]

    def _positions(self, name: str, changes: Iterable[int]) -> Indices | None:
        """Original indices as positions among the present rows; None if one is not a position."""
        length, present = self._timeline.length, self._timeline.present
        try:
            indices = np.array(sorted(operator.index(k) for k in changes), dtype=np.intp)
        except TypeError:
            indices = np.zeros(1, np.intp)
        if np.any(indices < 1) or np.any(indices >= length) or np.any(np.diff(indices) == 0):
            raise InputError(
                f"{name}={changes!r} is not a segmentation. Give a list of distinct indices from 1 "
                f"to {length - 1}; the end of the series is not a change."
            )
        positions = np.searchsorted(present, indices)
        return positions if np.isin(indices, present[1:]).all() else None

    def probability(self, changes: Iterable[int]) -> float:
        """The posterior probability of exactly these changes, and no others."""
        positions = self._positions("changes", changes)
        return 0.0 if positions is None else self._solution.probability(positions)

    def probability_between(self, start: int, stop: int) -> float:
        """P(at least one change from index `start` to `stop` - 1)."""
        ends = whole_number("start", start), whole_number("stop", stop)
        low, high = np.maximum(np.searchsorted(self._timeline.present, ends), 1).tolist()
        return self._solution.between(low, high) if low < high else 0.0

    def location(self, j: int = 0) -> Marginal:
        """Where change `j` of the point estimate is, between the midpoints to its neighbours."""
        if whole_number("j", j) >= len(self.changes):
            raise InputError(
                f"There is no change {j}: the point estimate has {len(self.changes)}, counted "
                "from 0. Read change_probs, or fix the count with changes=."
            )
        return estimate.location(self.change_probs, self.changes, j)

    def sample(self, draws: int = 1000, seed: int = 0) -> Draws:
        """Independent draws of the segmentation, and of each segment's parameters."""
        random = np.random.default_rng(whole_number("seed", seed))
        drawn = self._solution.draw(whole_number("draws", draws, 1), random)
        values = self._solution.draw_parameters(drawn, int(random.integers(2**31)))
        parameters = {
            name: [row[: len(changes) + 1] for row, changes in zip(table, drawn, strict=True)]
            for name, table in values.items()
        }
        return Draws([self._timeline.present[changes] for changes in drawn], parameters)

    @functools.cached_property
    def _reported(self) -> list[dict[str, Any]]:
        reported = []
        for j, (index, label) in enumerate(zip(self.changes, self.labels, strict=True)):
            interval, start, stop = estimate.reach(self.change_probs, self.changes, j)
            reported.append(
                {
                    "index": int(index),
                    "label": plain(label),
                    "probability": self.probability_between(start, stop),
                    "interval": list(interval),
                }
            )
        return reported

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        return {
            "format": FORMAT,
            "changes": [{**change, "interval": change["interval"][:]} for change in self._reported],
            "change_probs": self.change_probs.tolist(),
            "count_probs": self.count_probs.tolist(),
            "model": repr(self.model),
            "method": self.method,
        }

    def summary(self) -> str:
        """The changes with their labels, probabilities and intervals, as text."""
        timeline = self._timeline
        lines = [f"{self.model!r}, {self.method}, {len(timeline.present):,} observations"]
        if "bayes_factor" in self.diagnostics:
            lines.append(f"Bayes factor: {self.diagnostics['bayes_factor']}")
        likely = np.sort(np.argsort(-self.count_probs, kind="stable")[:4])
        counts = (f"{r}: {text.probability(self.count_probs[r])}" for r in likely)
        lines += [f"Number of changes  {'   '.join(counts)}", ""]
        rows = [
            (
                change["index"],
                change["label"],
                text.probability(change["probability"]),
                " to ".join(
                    str(plain(end)) for end in timeline.labels(np.array(change["interval"]))
                ),
            )
            for change in self._reported
        ]
        header = ("index", "label", "probability", "90% interval")
        lines += text.table(header, rows) if rows else ["No change is reported."]
        return text.Text("\n".join(lines))

    def __repr__(self) -> str:
        shown = np.array2string(self.changes, threshold=12, separator=", ")
        return f"<Posterior of {self.model!r}, {self.method}: changes at {shown}>"
