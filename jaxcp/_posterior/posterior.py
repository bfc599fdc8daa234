"""`Posterior`: what `detect` returns."""

import copy
import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._checks import checked_level, whole_number
from jaxcp._default.description import Description
from jaxcp._default.wander import Wander
from jaxcp._display import text
from jaxcp._display.result import FORMAT, Result
from jaxcp._errors import InputError, warn
from jaxcp._inputs.timeline import Timeline
from jaxcp._marginals.marginal import Components, Marginal
from jaxcp._marginals.sampled import from_draws
from jaxcp._models.contract import Model
from jaxcp._numerics.host import Floats, Indices
from jaxcp._posterior import assumed, estimate, misfit, prediction, saving, summary
from jaxcp._posterior.draws import Draws, as_arviz, as_draws, joint_draws
from jaxcp._posterior.effects.describe import SignalReading
from jaxcp._posterior.effects.wanted import Wanted, wanted
from jaxcp._posterior.fitted import Fitted, draws_for, signal_at
from jaxcp._posterior.influence import Influence, analyse
from jaxcp._posterior.intersection import crossing
from jaxcp._posterior.joint import JointDifference, JointLocation
from jaxcp._posterior.location import Location
from jaxcp._posterior.parameters import ensembles, evaluate
from jaxcp._posterior.parameters.quantity import Quantity, Question
from jaxcp._posterior.report import ChangeList, Entry
from jaxcp._posterior.tables import ChangeTable, SeriesChanges, Table, segment_table
from jaxcp._solvers.pruned.solution import PrunedSolution
from jaxcp._solvers.solution import Solution, Trace


def _among(noun: str, which: Any, count: int, given: bool = False) -> int:
    """`which`, if it is the number of one of `count` changes or segments."""
    if whole_number(noun, which) >= count:
        source = "given=" if given else "the point estimate"
        remedy = "" if given else " Read change_probs, or fix the count with changes=."
        raise InputError(
            f"There is no {noun} {which}: {source} has {count}, counted from 0.{remedy}"
        )
    return int(which)


class Posterior(Result):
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
        question: tuple[Any, ...] | None = None,
    ) -> None:
        self._question = question  # the arguments of `infer`, from which `load` can solve again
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

    @property
    def seasons(self) -> tuple[float, ...]:
        """The periods that were taken out, in rows."""
        return () if self._timeline.season is None else self._timeline.season.periods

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
        prior = self._solution.problem.prior
        if (
            isinstance(self._solution, PrunedSolution)
            and not prior.by_count
            and len(prior.shifts) == 1
        ):
            # The mode is the best of its own count, and a long series cannot keep counts apart.
            mode = self._solution.mode()
            if len(mode) == count:
                return self._timeline.present[mode]
        return self._timeline.present[self._given_count(count).top(1, count)[0]]

    def top(self, count: int, r: int) -> list[tuple[Indices, float]]:
        """The `count` most probable segmentations with `r` changes, each with its probability."""
        number, changes = whole_number("count", count, 1), whole_number("r", r)
        found = self._given_count(changes).top(number, changes)
        return [(self._timeline.present[s], self._solution.probability(s)) for s in found]

    def _positions(self, name: str, changes: Iterable[Any]) -> Indices | None:
        """Indices or labels as positions among the present rows; None if one is not a position."""
        length, present = self._timeline.length, self._timeline.present
        try:
            rows = [self._timeline.position(name, k) for k in changes]
            indices = np.array(sorted(rows), dtype=np.intp)
        except (TypeError, InputError) as error:
            if isinstance(error, InputError) and self._timeline.stamps is not None:
                raise
            indices = np.zeros(1, np.intp)
        if np.any(indices < 1) or np.any(indices >= length) or np.any(np.diff(indices) == 0):
            raise InputError(
                f"{name}={changes!r} is not a segmentation. Give a list of distinct indices from 1 "
                f"to {length - 1}; the end of the series is not a change."
            )
        positions = np.searchsorted(present, indices)
        return positions if np.isin(indices, present[1:]).all() else None

    def probability(self, changes: Iterable[Any]) -> float:
        """The posterior probability of exactly these changes, and no others."""
        positions = self._positions("changes", changes)
        return 0.0 if positions is None else self._solution.probability(positions)

    def probability_between(self, start: Any, stop: Any) -> float:
        """P(at least one change from `start` up to `stop`, which is left out).

        Each is an index, or a label such as "2024-03-01". An integer is always an index, so give
        a year as "1892".
        """
        timeline = self._timeline
        ends = timeline.position("start", start, False), timeline.position("stop", stop, False)
        numbered = timeline.stamps is not None and timeline.stamps.dtype.kind in "iuf"
        if numbered and ends[0] > timeline.length:
            warn(
                f"start={start} is read as an index, and y has only {timeline.length} rows. Give "
                f'a label as text: "{start}".'
            )
        low, high = np.maximum(np.searchsorted(self._timeline.present, ends), 1).tolist()
        return self._solution.between(low, high) if low < high else 0.0

    def breakpoints(self, r: int | None = None) -> list[int]:
        """The point estimate, or `best(r)`, as ruptures lists it: each segment's end, n last."""
        return [*(self.changes if r is None else self.best(r)).tolist(), self._timeline.length]

    def location(self, j: int = 0) -> Marginal:
        """Where change `j` of the point estimate is, between the midpoints to its neighbours.

        Its figures are indices, and its `label_interval(level)` gives labels.
        """
        j = _among("change", j, len(self.changes))
        return Location(self.change_probs, self.changes, j, self._timeline)

    @functools.cached_property
    def _of_count(self) -> ensembles.Ensemble:
        positions = np.searchsorted(self._timeline.present, self.changes)
        return ensembles.of_count(self._solution, positions, self._seed, self._with_count)

    @functools.cached_property
    def _whole(self) -> ensembles.Ensemble:
        return ensembles.whole(self._solution, self._seed)

    def _given_positions(self, given: Iterable[Any]) -> Indices:
        positions = self._positions("given", given)
        if positions is None:
            raise InputError(
                f"given={given!r} has a change at a missing row, or at the first that is present. "
                "Give rows at which a segment can start."
            )
        return positions

    def _ensemble(
        self, noun: str, name: str, which: int, given: Iterable[Any] | None
    ) -> tuple[ensembles.Ensemble, int]:
        """The segmentations to average `name` over, and the checked number of a `noun` in them."""
        positions = None if given is None else self._given_positions(given)
        count = len(self.changes if positions is None else positions)
        which = _among(noun, which, count + (noun == "segment"), given is not None)
        if positions is None:
            return self._of_count, which
        sampled = evaluate.is_sampled(self._solution, name)
        return ensembles.single(self._solution, positions, sampled), which

    def _quantity(self, kind: str, name: str, which: int, given: Iterable[Any] | None) -> Quantity:
        if not isinstance(name, str):
            raise InputError(f'name={name!r} is not text. Name a parameter, such as "mean".')
        noun = "segment" if kind == "parameter" else "change"
        ensemble, which = self._ensemble(noun, name, which, given)
        question = Question(kind, name, which)
        return evaluate.evaluate(self._solution, ensemble, question, self._seed)

    def _names(self, parameter: str = "y") -> Sequence[Any] | None:
        """The labels of a vector's components: the categories, or the names of y's columns."""
        if parameter == "coefficients":
            return None
        model: Any = self.model
        categories = model.categories if model._labelled else None
        return categories or self._timeline.columns

    def parameter(
        self, name: str, segment: int = 0, *, given: Iterable[Any] | None = None
    ) -> Marginal:
        """A parameter of one segment, counted from 0.

        It is averaged over the positions of as many changes as the point estimate has, unless
        `given` names one segmentation. Index a vector parameter by component.
        """
        quantity = self._quantity("parameter", name, segment, given)
        shared = evaluate.is_shared(self._solution, name)
        title = name if shared else f"{name} in segment {segment}"
        return quantity.marginal(title, self._names(name))

    def difference(
        self, name: str, change: int = 0, *, given: Iterable[Any] | None = None
    ) -> Marginal:
        """A parameter after a change minus the same before it, averaged as in `parameter`.

        For the size of a step use `jump`: on a slope, two segments' means differ by more.
        """
        quantity = self._quantity("difference", name, change, given)
        return quantity.marginal(f"difference in {name} at change {change}", self._names(name))

    def ratio(self, name: str, change: int = 0, *, given: Iterable[Any] | None = None) -> Marginal:
        """A parameter after a change over the same before it, averaged as in `parameter`."""
        quantity = self._quantity("ratio", name, change, given)
        return quantity.marginal(f"ratio of {name} at change {change}", self._names(name))

    def components(self, change: int = 0, *, given: Iterable[Any] | None = None) -> Influence:
        """Which columns of y, or which coefficients, drove a change."""
        rows = self._solution.source.series.rows
        plain = rows.x is None and rows.time is None and not self.model._recalls
        name = "mean" if plain else "coefficients"
        steps = self.difference(name, change, given=given)
        if not isinstance(steps, Components):
            raise InputError(f"The {name} is one number, with no components. Use difference.")
        moved = self.difference("moved", change, given=given).mean if self.model._sparse else None
        return analyse(steps, name, self._names(name), moved)

    def intersection(
        self, change: int = 0, *, within: Any = "range", given: Iterable[Any] | None = None
    ) -> Marginal:
        """The x at which the lines before and after a change cross, averaged as in `parameter`.

        It is conditioned on lying `within` the "range" of x, the "gap" between the x on either
        side of the change, a pair (low, high), or the whole "line", where it has no mean.
        """
        crossing.require_lines(self.model, self._solution)
        ensemble, change = self._ensemble("change", "coefficients", change, given)
        return crossing.intersection(self._solution, ensemble, change, within, self._seed)

    def joint_location(self, first: int = 0, second: int = 1) -> JointLocation:
        """The joint posterior of where two changes are, given the point estimate's count."""
        first, second = (_among("change", j, len(self.changes)) for j in (first, second))
        if first == second:
            raise InputError(f"first and second are both {first}. For one change use location.")
        return JointLocation(self._of_count, (first, second), self._timeline)

    def joint_difference(
        self, name: str, change: int = 0, component: int | str | None = None
    ) -> JointDifference:
        """The joint posterior of a change's position and of `difference`, or one component's."""
        quantity = self._quantity("difference", name, change, None)
        whole = quantity.marginal(f"difference in {name}", self._names(name))
        if len(quantity.shape) != (component is not None):
            raise InputError(
                f"{name!r} has shape {quantity.shape}, and component={component!r}. Give a "
                "component for a vector, and none for a number."
            )
        if not isinstance(whole, Components):
            return JointDifference(whole.name, quantity, (), self._timeline)
        at = (whole._position(component),)
        return JointDifference(whole[component].name, quantity, at, self._timeline)

    @functools.cached_property
    def _signal_draws(self) -> Trace:
        held = self._solution.trace()
        draws = min(draws_for(self._solution), len(held.changes) if held else np.inf)
        return joint_draws(self._solution, int(draws), self._seed)

    @functools.cached_property
    def _wanders(self) -> dict[int, Wander]:
        explained = None if self._question is None else self._question[0].data.explained
        described = explained and explained.described
        return described.wanders() if isinstance(described, Description) else {}

    def _signal(self, positions: Indices, level: float) -> tuple[Floats, tuple[str, ...]]:
        """`signal_at`, and the names of the signal's columns."""
        level = checked_level(level)
        values = signal_at(self._solution, self._signal_draws, positions, level, self._wanders)
        if (season := self._timeline.season) is not None and not season.in_exposure:
            factor, offset = season.parts(season.time[self._timeline.present[positions]])
            values = values * factor + offset
        width, names = values[0, 0].size, self._names() or ()
        return values, tuple(map(str, names if len(names) == width else range(width)))

    def fitted(self, level: float = 0.9) -> Fitted:
        """The expected value of each row over the whole posterior, with a band for it."""
        values, names = self._signal(np.arange(self._solution.size), level)
        full = np.full((3, self._timeline.length, *values.shape[2:]), np.nan)
        full[:, self._timeline.present] = values
        draws = len(self._signal_draws.changes)
        return Fitted(full[0], full[1], full[2], float(level), draws, self._timeline, names)

    def predict(
        self,
        x: Any = None,
        *,
        trials: Any = None,
        exposure: Any = None,
        weights: Any = None,
        steps: Any = None,
        index: Any = None,
    ) -> Marginal:
        """The distribution of the next observation, if no further change comes before it.

        It is averaged over the whole posterior. Give the new row's columns, such as its `x`.
        It lies `steps` rows past the end (by default 1), or for a `Trend` at the label `index`.
        With several new rows, index the result by row.
        """
        columns = {"x": x, "trials": trials, "exposure": exposure, "weights": weights}
        rows = prediction.new_rows(
            self._solution, self.model, self._timeline, steps, index, columns
        )
        return prediction.predict(self._solution, self._whole, rows, self._names(), self._seed)

    def sample(self, draws: int = 1000, seed: int = 0) -> Draws:
        """Independent draws of the segmentation, and of each segment's parameters.

        After a sampler they are a random choice among its draws.
        """
        draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed)
        return as_draws(joint_draws(self._solution, draws, seed), self._timeline.present)

    def to_arviz(self, draws: int = 1000, seed: int = 0) -> Any:
        """Draws for ArviZ: a sampler's own chains, or else four chains of `draws` each."""
        draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed)
        if self._solution.trace():
            trace = joint_draws(self._solution, None, seed)
        else:
            trace = joint_draws(self._solution, 4 * draws, seed)._replace(chains=4)
        shared = self._solution.source.model._shared
        return as_arviz(trace, self._timeline.present, shared, self.method)

    def plot(self, ax: Any = None, level: float = 0.9, columns: Any = None) -> Any:
        """Draw the series with its fitted signal, the probability of a change, and the count's.

        `ax` is three matplotlib axes, or fewer for the first panels alone. They are returned.
        `columns` chooses among y's columns by position or name; by default six, with those that
        moved among them.
        In a new figure, columns of different scale get axes of their own, of which the top one is
        returned.
        """
        from jaxcp._posterior.plot import draw

        return draw(self, ax, checked_level(level), columns)

    def _listing(self, changes: Indices, reaches: estimate.Reaches) -> ChangeList:
        source = self._solution.source
        rows, labelled = source.series.rows, self.model._labelled
        lags = self.model._recalls or (labelled and source.model._lagged)
        along = "lags" if lags else "time" if rows.x is None else "x"
        reading = SignalReading(self._names(), along, labelled, self._wanders, self.model._ranked)
        return ChangeList(self._solution, self._timeline, reading, self._seed, changes, reaches)

    @functools.cached_property
    def _reported(self) -> ChangeList:
        return self._listing(self.changes, estimate.reaches(self.change_probs, self.changes))

    @functools.cached_property
    def _possible(self) -> ChangeList:
        return self._reported.possible(self.change_probs, self.count_probs)

    def _around(self, given: Iterable[Any] | None) -> ChangeList:
        """The reported changes, or those that are `given`, each held at its row."""
        if given is None:
            return self._reported
        rows = self._timeline.present[self._given_positions(given)]
        ranges = np.stack([rows, rows + 1], 1)
        return self._listing(rows, estimate.Reaches(ranges - [[0, 1]], rows, rows + 1, ranges))

    def jump(self, change: int = 0, *, given: Iterable[Any] | None = None) -> Marginal:
        """The size of a step: the signal just after a change, less the old segment's carried on.

        It is averaged over where this change and its neighbours are, unless `given` names one
        segmentation. Counts are for one trial, or one unit of exposure. For several columns,
        index the result by name or position.
        """
        listed = self._around(given)
        change = _among("change", change, len(listed), given is not None)
        draws = listed.redrawn(8)
        (effect,) = listed.effects([change], draws)
        if effect is None:
            raise InputError(
                f"The jump at change {change} has no posterior: a segment has too few rows or "
                'events for an improper prior. Give other changes, or use prior="auto".'
            )
        values = effect.jump[:, 0] if effect.jump.shape[1] == 1 else effect.jump
        notes = {"drawn": "the segments' plain means"} if draws.plain else {}
        return from_draws(f"jump at change {change}", values, notes, self._names())

    def segments(self, *, given: Iterable[Any] | None = None) -> Table:
        """A table with a row for each segment of the point estimate, or of `given`.

        A segment is `y[start:stop]`, and `size` counts its rows that are not missing. Each
        parameter has its posterior median, and its 90% interval in the columns `_low` and `_high`.
        """
        listed = self._around(given)
        return segment_table(listed.changes, self._timeline, listed.draws, self._names())

    def _matches(self, asked: Wanted) -> list[Entry]:
        """The reported changes, or if there are conditions all the changes that meet them."""
        if asked == Wanted():
            return self._reported.entries()
        possible = [entry | {"possible": True} for entry in self._possible.matches(asked)]
        return sorted(self._reported.matches(asked) + possible, key=lambda entry: entry["index"])

    def changes_table(
        self,
        direction: str | None = None,
        *,
        min_jump: float | None = None,
        min_percent: float | None = None,
        min_probability: float | None = None,
    ) -> Table:
        """A table with a row for each change: where it is, how sure, and what it did.

        With a condition on the jump, the column `match_probability` is the probability that the
        change is there and that its jump meets every condition. Of several columns, any one may.

        Args:
            direction: "up" for only rises, or "down" for only falls.
            min_jump: The least size of a jump, in the units of y.
            min_percent: The least size of a jump, as a percentage of the level before it.
            min_probability: The probability that a change needs, to be listed; with a condition,
                0.5 by default. A lower one lets in the changes that are only possible.
        """
        asked = wanted(direction, min_jump, min_percent, min_probability)
        return ChangeTable([SeriesChanges(None, self._timeline, self._matches(asked))], asked)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        return {
            "format": FORMAT,
            "changes": copy.deepcopy(self._reported.entries()),
            "possible_changes": copy.deepcopy(self._possible.entries()),
            "change_probs": self.change_probs.tolist(),
            "count_probs": self.count_probs.tolist(),
            "model": repr(self.model),
            "method": self.method,
            "seasons": list(self.seasons),
            "assumed": assumed.sentences(self.diagnostics, self._timeline),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the posterior, with its data, to a file that `jaxcp.load` reads. It is no pickle.

        An existing file is replaced in one step.
        """
        saving.save(self, path)

    def _columns(self) -> Mapping[str, Any]:
        rows = np.arange(self._timeline.length)
        flags = {"change_prob": self.change_probs, "change": np.isin(rows, self.changes)}
        return self._timeline.naming(rows) | flags | {"segment": np.cumsum(flags["change"])}

    def summary(self) -> str:
        """A small chart, and each change with its probability, its interval and what it did."""
        return text.Text("\n".join(self._overview() + self._change_lines() + self._caveats()))

    def _overview(self) -> list[str]:
        timeline, size = self._timeline, self._solution.size
        rows = f"{size:,} observation{'s' * (size != 1)}"
        missing = f" and {timeline.length - size:,} missing" if size < timeline.length else ""
        lines = [text.printable(f"{self.model!r}, {self.method}, {rows}{missing}")]
        if "bayes_factor" in self.diagnostics:
            lines.append(f"Bayes factor: {self.diagnostics['bayes_factor']}")
        lines += [summary.counts(self.count_probs), ""]
        if chart := summary.chart(self._solution, timeline, self.model._labelled):
            lines += [*chart, ""]
        return lines

    def _caveats(self) -> list[str]:
        """What was assumed, and what is plainly wrong with a model that was named."""
        lines = assumed.sentences(self.diagnostics, self._timeline)
        if self._question is None or self._question[0].data.explained is None:
            rows = self._solution.source.series.rows
            changes = np.searchsorted(self._timeline.present, self.changes)
            lines += misfit.remedies(self.model, rows, changes, self._timeline)
        return ["", *map(text.printable, lines)] if lines else []

    def _change_lines(self) -> list[str]:
        count, rows = len(self._reported), self._solution.source.series.rows
        entries, notes = self._reported.entries(summary.shown(count)), []
        if count > summary.MOST:
            notes.append("The table of changes and the JSON have them all.")
        elif possible := [entry | {"possible": True} for entry in self._possible.entries()]:
            entries = sorted(entries + possible, key=lambda entry: entry["index"])
            notes.append("A possible change is not sure enough to be reported.")
        if not entries:
            return ["No change is reported."]
        notes += summary.unit_of_levels(rows, self._timeline)
        if self._reported.draws.plain:
            notes.append("The model has no signal of its own, so levels are plain means.")
        labelled = self._timeline.stamps is not None
        return summary.changes([(None, entry) for entry in entries], count, labelled) + notes

    def _title(self) -> str:
        shown = np.array2string(self.changes, max_line_width=1000, threshold=12, separator=", ")
        found = f"changes at {shown}" if len(self.changes) else "no change"
        return f"Posterior of {self.model!r}, {self.method}: {found}"
