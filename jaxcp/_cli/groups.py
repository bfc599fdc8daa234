"""The result of `jaxcp detect --by` and `--each`: a posterior, or a reason, for each series."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp._display import text
from jaxcp._display.result import FORMAT, Result
from jaxcp._files.hints import listed
from jaxcp._inputs.timeline import plain
from jaxcp._posterior.posterior import Posterior

_MOST_SERIES = 20  # in the summary's table
_MOST_CHANGES = 3  # of one series, in that table
_MOST_IN_FULL = 3  # series that are few enough to be shown one by one
_MOST_FAILURES = 5


def _clarity(post: Posterior) -> tuple[float, float, float]:
    """A key that puts the surest change first. Among sure ones, no change is the least probable."""
    surest = max((change["probability"] for change in post._reported), default=0)
    return -round(surest, 3), post.count_probs[0], -post.change_probs.max()


class Groups(Result):
    """Groups in the order in which the file first names them."""

    def __init__(self, results: dict[str, Posterior | str]) -> None:
        self._results = results
        self._solved = {name: r for name, r in results.items() if isinstance(r, Posterior)}

    def _title(self) -> str:
        return f"{len(self._results):,} groups"

    def _columns(self) -> Mapping[str, Any]:
        tables = {name: post._columns() for name, post in self._solved.items()}
        sizes = [len(post.change_probs) for post in self._solved.values()]
        common = [
            key for key in next(iter(tables.values())) if all(key in t for t in tables.values())
        ]
        merged = {key: np.concatenate([table[key] for table in tables.values()]) for key in common}
        return {"group": np.repeat(np.array(list(tables), object), sizes), **merged}

    def _ranked(self) -> list[str]:
        """The series with an answer: those that changed first, and the clearest of them first."""
        return sorted(self._solved, key=lambda name: _clarity(self._solved[name]))

    def summary(self) -> str:
        ranked = self._ranked()
        changed = [name for name in ranked if len(self._solved[name].changes)]
        order = ", the clearest first:" if len(changed) > 1 else ":" if changed else "."
        lines = [f"{len(changed):,} of {len(self._results):,} series changed{order}"]
        if changed:
            lines += ["", *self._table(changed[:_MOST_SERIES]), ""]
        if len(changed) > _MOST_SERIES:
            lines.append(
                f"{len(changed) - _MOST_SERIES:,} more changed. --json and --output have all."
            )
        if steady := [name for name, post in self._solved.items() if not len(post.changes)]:
            lines.append(f"No change in {listed(steady)}.")
        failed = [(name, why) for name, why in self._results.items() if isinstance(why, str)]
        lines += [f"No answer for {name}: {why}" for name, why in failed[:_MOST_FAILURES]]
        if len(failed) > _MOST_FAILURES:
            lines.append(f"No answer for {len(failed) - _MOST_FAILURES:,} more. --json says why.")
        parts = ["\n".join(map(text.printable, lines)).rstrip()]
        if len(ranked) <= _MOST_IN_FULL:
            parts += [f"== {text.printable(n)} ==\n{self._solved[n].summary()}" for n in ranked]
        return "\n\n".join(parts)

    def _table(self, names: list[str]) -> list[str]:
        """The surest changes of each of these series, in the order of time."""
        rows: list[list[object]] = []
        for name in names:
            post = self._solved[name]
            surest = sorted(post._reported, key=lambda change: -change["probability"])
            shown = sorted(surest[:_MOST_CHANGES], key=lambda change: change["index"])
            for change in shown:
                ends = post._timeline.labels(np.array(change["interval"]))
                rows.append(
                    [
                        name[:40],
                        change["index"],
                        change["label"],
                        text.probability(change["probability"]),
                        " to ".join(str(plain(end)) for end in ends),
                        "",
                    ]
                )
            if len(surest) > len(shown):
                rows[-1][-1] = f"and {len(surest) - len(shown):,} more"
        header: list[Any] = ["series", "index", "label", "probability", "90% interval", ""]
        if self._solved[names[0]]._timeline.stamps is None:
            for cells in (header, *rows):
                del cells[2]
        return [line.rstrip() for line in text.table(header, rows)]

    def to_dict(self) -> dict[str, Any]:
        groups = [
            {"group": name}
            | (
                {"status": result}
                if isinstance(result, str)
                else {"status": "ok", **result.to_dict()}
            )
            for name, result in self._results.items()
        ]
        return {"format": FORMAT, "groups": groups}

    def plot(self, ax: Any = None) -> Any:
        """Draw the change probabilities with a row for each series, on one axis of time."""
        from jaxcp._cli.plot import draw

        return draw({name: self._solved[name] for name in self._ranked()}, ax)
