"""The result of `jaxcp detect --by` and `--each`: a batch, with each series' whole answer."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcp._batch.result import OK, Batch
from jaxcp._display import text
from jaxcp._display.result import FORMAT, Result
from jaxcp._numerics.launch import in_threads
from jaxcp._posterior.posterior import Posterior
from jaxcp._posterior.tables import column_of

_MOST_IN_FULL = 3  # series that are few enough to be shown one by one


class Groups(Result):
    """Groups in the order in which the file first names them."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def _title(self) -> str:
        return f"{len(self.batch):,} groups"

    def _each(self, read: Callable[[Posterior], Any]) -> dict[int, Any]:
        """What `read` makes of each series that has an answer, by position."""
        answered = np.flatnonzero(self.batch.status == OK).tolist()
        found = in_threads(lambda i: read(self.batch[i]), answered)
        return dict(zip(answered, found, strict=True))

    def stacked(self, read: Callable[[Posterior], Result]) -> Mapping[str, Any]:
        """The tables of all series, one below the other. What one lacks is left empty."""
        tables = self._each(lambda post: read(post)._columns())
        sizes = [len(next(iter(table.values()))) for table in tables.values()]
        names = column_of([self.batch.names[i] for i in tables])
        columns = {"group": np.repeat(names, sizes)}
        for key in dict.fromkeys(key for table in tables.values() for key in table):
            pairs = zip(tables.values(), sizes, strict=True)
            columns[key] = np.concatenate(
                [table.get(key, np.full(n, np.nan)) for table, n in pairs]
            )
        return columns

    def _columns(self) -> Mapping[str, Any]:
        return self.stacked(lambda post: post)

    def summary(self) -> str:
        batch, ranked = self.batch, np.concatenate(self.batch._ranked()[:2]).tolist()
        parts = [str(batch.summary())]
        if len(ranked) <= _MOST_IN_FULL:
            parts += [
                f"== {text.printable(batch.names[i])} ==\n{batch[i].summary()}" for i in ranked
            ]
        return "\n\n".join(parts)

    def to_dict(self) -> dict[str, Any]:
        found = self._each(Posterior.to_dict)
        groups = [
            {"group": name, "status": status, **found.get(i, {})}
            for i, (name, status) in enumerate(
                zip(self.batch.names, self.batch.status, strict=True)
            )
        ]
        return {"format": FORMAT, "groups": groups}

    def plot(self, ax: Any = None) -> Any:
        """Draw the change probabilities with a row for each series, the clearest change first."""
        ax = self.batch._plot(np.concatenate(self.batch._ranked()[:2]).tolist(), ax)
        if ax.get_ylabel():
            ax.set_ylabel("series, the clearest change first")
        return ax
