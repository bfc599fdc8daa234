"""`Batch`: what `detect_batch` returns."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._batch import summary
from jaxcp._display import text
from jaxcp._display.result import Result, jsonable
from jaxcp._errors import InputError
from jaxcp._inputs.batches import BatchSource
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.launch import in_threads
from jaxcp._posterior.effects.wanted import Wanted, wanted
from jaxcp._posterior.posterior import Posterior
from jaxcp._posterior.tables import ChangeTable, SeriesChanges, Table, column_of

OK = "ok"


class Batch(Result):
    """The posteriors of many series. `batch[i]` or `batch[name]` is the whole `Posterior` of one.

    Attributes:
        change_probs: (B, n), or a list of arrays if the lengths differ.
        log_evidence: (B,). NaN under an improper prior or a Bayes factor.
        status: (B,) strings: "ok", or why that series has no answer. Its figures are then NaN.
        method: (B,) strings: what ran for each series.
        diagnostics: For the series that were not solved exactly or have a caveat, by position.
        rows: The position in `ys` of each series. It skips those that another process holds.
    """

    def __init__(
        self,
        change_probs: Any,
        source: BatchSource,
        counts: int,
        posterior: Callable[[int], Posterior],
    ) -> None:
        size, self._source, self._posterior = len(source.rows), source, posterior
        self.change_probs, self.rows = change_probs, source.rows
        self.log_evidence: Floats = np.full(size, np.nan)
        self.status: NDArray[Any] = np.full(size, OK, object)
        self.method: NDArray[Any] = np.full(size, "exact", object)
        self.diagnostics: dict[int, dict[str, Any]] = {}
        self._counts = np.full((size, counts), np.nan) if counts else None
        self._solved: dict[int, tuple[Indices, Floats]] = {}  # the changes, and the counts
        self._kept: dict[int, Posterior] = {}

    @functools.cached_property
    def names(self) -> list[Any]:
        """The name of each series: its key, group or column, or else its position in `ys`."""
        return list(self._source.named.names) if self._source.named else self.rows.tolist()

    def _complete(self) -> list[int]:
        """The series that have an answer. Those that are not yet `_solved` are solved again."""
        answered = np.flatnonzero(self.status == OK).tolist()

        def solve(i: int) -> tuple[Indices, Floats]:
            return (post := self[i]).changes, post.count_probs

        left = [i for i in answered if i not in self._solved]
        self._solved.update(zip(left, in_threads(solve, left), strict=True))
        return answered

    @functools.cached_property
    def changes(self) -> list[Indices]:
        """The point estimate of each series, as `batch[i].changes`. Empty if it has no answer."""
        none = np.zeros(0, np.intp)
        if self._counts is not None and self._counts.shape[1] <= 2:
            changed = self._counts[:, -1] > self._counts[:, 0]
            return [
                np.argmax(probs, keepdims=True) if one else none
                for probs, one in zip(self.change_probs, changed, strict=True)
            ]
        self._complete()
        return [self._solved.get(i, (none,))[0] for i in range(len(self))]

    @functools.cached_property
    def count_probs(self) -> Floats:
        """(B, R): P(r changes)."""
        if self._counts is not None:
            return self._counts
        solved = self._complete()
        found = [self._solved[i][1] for i in solved]
        table = np.full((len(self), max(map(len, found), default=1)), np.nan)
        for i, probs in zip(solved, found, strict=True):
            table[i] = np.pad(probs, (0, table.shape[1] - len(probs)))
        return table

    def __len__(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def _by_name(self) -> dict[Any, int]:
        return {name: i for i, name in enumerate(self.names)} if self._source.named else {}

    def __getitem__(self, i: Any) -> Posterior:
        """One series' posterior, from `ys` as it is now. An integer is a position, not a name.

        A bad series raises its `InputError`.
        """
        if hasattr(i, "__index__") or not self._source.named:
            i = range(len(self))[operator.index(i)]
        elif i in self._by_name:
            i = self._by_name[i]
        else:
            some = ", ".join(map(repr, self.names[:8])) + ", ..." * (len(self) > 8)
            raise InputError(f"There is no series {i!r}. Give a position, or one of {some}.")
        return self._kept.get(i) or self._posterior(i)

    def __iter__(self) -> Iterator[Posterior]:
        return (self[i] for i in range(len(self)))

    def _title(self) -> str:
        failed = np.count_nonzero(self.status != OK)
        return f"Batch of {len(self):,} series" + (f", {failed:,} with no answer" if failed else "")

    def _columns(self) -> Mapping[str, Any]:
        return {
            "series": column_of(self.names) if self._source.named else self.rows,
            "expected_changes": np.array([np.sum(probs) for probs in self.change_probs]),
            "log_evidence": self.log_evidence,
            "method": self.method,
            "status": self.status,
        }

    def _ranked(self) -> tuple[Indices, Indices, Indices]:
        """The series that changed, the clearest first; those that did not; and those that failed.

        The clearest is the one in which no change is least probable, and then the sharpest.
        """
        counts, answered = self.count_probs, self.status == OK
        moved = counts.argmax(1) > 0 if self._counts is not None else list(map(len, self.changes))
        changed = np.flatnonzero(answered & np.array(moved, bool))
        peaks = np.array([np.max(self.change_probs[i]) for i in changed.tolist()])
        changed = changed[np.lexsort((-peaks, counts[changed, 0]))]
        return changed, np.setdiff1d(np.flatnonzero(answered), changed), np.flatnonzero(~answered)

    def changes_table(
        self,
        direction: str | None = None,
        *,
        min_jump: float | None = None,
        min_percent: float | None = None,
        min_probability: float | None = None,
    ) -> Table:
        """A table with a row for each change in any series, the clearest series first.

        The arguments and columns are those of `Posterior.changes_table`, and the column `series`
        has the names. Each series that may have a row is solved again.
        """
        asked = wanted(direction, min_jump, min_percent, min_probability)
        changed, steady, _ = self._ranked()
        if asked != Wanted():  # then a change that is only possible may do
            some = 1 - self.count_probs[steady, 0] >= asked.bar
            changed = np.concatenate([changed, steady[some]])

        def listed(i: int) -> SeriesChanges:
            return SeriesChanges(self.names[i], (post := self[i])._timeline, post._matches(asked))

        return ChangeTable(list(in_threads(listed, changed.tolist())), asked, named=True)

    def summary(self) -> str:
        """The series that changed, the clearest first, and then those with no change or answer."""
        changed, steady, failed = self._ranked()
        names = self.names if self._source.named else self.rows

        def prepared(i: int) -> tuple[Any, Posterior]:
            summary.surest(post := self[i])
            return names[i], post

        shown = list(in_threads(prepared, changed[: summary.MOST_SERIES].tolist()))
        lines = summary.changed(shown, len(changed), len(self))
        lines += summary.others(names, steady, failed, self.status)
        return text.Text("\n".join(lines).rstrip())

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        return super().to_dict() | {"change_probs": jsonable(self.change_probs)}

    def plot(self, ax: Any = None) -> Any:
        """Draw `change_probs` with a row for each series, on one axis of time. Returns the axes."""
        return self._plot(list(range(len(self))), ax)

    def _plot(self, which: list[int], ax: Any) -> Any:
        from jaxcp._batch.plot import draw

        names = [self.names[i] for i in which] if self._source.named else None
        return draw([self.change_probs[i] for i in which], self._source.labels(which), names, ax)
