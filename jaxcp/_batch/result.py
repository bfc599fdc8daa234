"""`Batch`: what `detect_batch` returns."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._display import text
from jaxcp._display.result import Result, jsonable
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.launch import in_threads
from jaxcp._posterior.posterior import Posterior

OK = "ok"


class Batch(Result):
    """The posteriors of many series. `batch[i]` computes the whole `Posterior` of one.

    Attributes:
        change_probs: (B, n), or a list of arrays if the lengths differ.
        log_evidence: (B,). NaN under an improper prior or a Bayes factor.
        status: (B,) strings: "ok", or why that series has no answer. Its figures are then NaN.
        method: (B,) strings: what ran for each series.
        diagnostics: For the series that were not solved exactly or have a caveat, by position.
        rows: The position in `ys` of each series. It skips those that another process holds.
    """

    def __init__(
        self, change_probs: Any, rows: Indices, counts: int, posterior: Callable[[int], Posterior]
    ) -> None:
        size = len(rows)
        self.change_probs, self.rows, self._posterior = change_probs, rows, posterior
        self.log_evidence: Floats = np.full(size, np.nan)
        self.status: NDArray[Any] = np.full(size, OK, object)
        self.method: NDArray[Any] = np.full(size, "exact", object)
        self.diagnostics: dict[int, dict[str, Any]] = {}
        self._counts = np.full((size, counts), np.nan) if counts else None
        self._solved: dict[int, tuple[Indices, Floats]] = {}  # under a rate: changes and counts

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

    def __getitem__(self, i: int) -> Posterior:
        """One series' posterior, from `ys` as it is now. A bad series raises its `InputError`."""
        return self._posterior(range(len(self))[operator.index(i)])

    def __iter__(self) -> Iterator[Posterior]:
        return (self[i] for i in range(len(self)))

    def _title(self) -> str:
        failed = np.count_nonzero(self.status != OK)
        return f"Batch of {len(self):,} series" + (f", {failed:,} with no answer" if failed else "")

    def _columns(self) -> Mapping[str, Any]:
        return {
            "series": self.rows,
            "expected_changes": np.array([np.sum(probs) for probs in self.change_probs]),
            "log_evidence": self.log_evidence,
            "method": self.method,
            "status": self.status,
        }

    def summary(self) -> str:
        """The first ten series, as text."""
        first = {name: column[:10] for name, column in self._columns().items()}
        return text.Text("\n".join([self._title(), *text.columns(first)]))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        return super().to_dict() | {"change_probs": jsonable(self.change_probs)}

    def plot(self, ax: Any = None) -> Any:
        """Draw `change_probs` as an image with a row for each series, and return the axes."""
        from jaxcp._batch.plot import plot_batch

        return plot_batch(self.change_probs, ax)
