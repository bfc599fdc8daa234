"""The table of changes and the table of segments."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._display import text
from jaxcp._display.result import Result
from jaxcp._inputs.timeline import Timeline
from jaxcp._numerics.host import Indices
from jaxcp._posterior import summary
from jaxcp._posterior.effects.sides import SegmentDraws
from jaxcp._posterior.effects.wanted import Wanted
from jaxcp._posterior.report import Entry

_MOST_ENTRIES = 64  # of a matrix, for it to have a column for each
_SEGMENTS_AT_ONCE = 256


class SeriesChanges(NamedTuple):
    """Changes of one series. `name` is None if it is not one of a batch."""

    name: Any
    timeline: Timeline
    entries: Sequence[Entry]


class Table(Result):
    """A result with named columns. `table["name"]` is one of them, and `len(table)` counts rows."""

    def __init__(self, title: str, columns: Mapping[str, Any]) -> None:
        self._heading, self._held = title, columns

    def _title(self) -> str:
        return self._heading

    def _columns(self) -> Mapping[str, Any]:
        return self._held

    def __str__(self) -> str:
        return str(self.summary())

    def __len__(self) -> int:
        return len(next(iter(self._held.values())))

    def __getitem__(self, name: str) -> Any:
        if name not in self._held:
            raise KeyError(f"There is no column {name!r}. Use one of {list(self._held)}.")
        return self._held[name]


class ChangeTable(Table):
    """A row for each change."""

    def __init__(self, parts: Sequence[SeriesChanges], wanted: Wanted, named: bool = False) -> None:
        self._parts, self._wanted = parts, wanted
        rows = [_row(part, entry) for part in parts for entry in part.entries]
        keys = ["series"] * named + list(_PLACE) + ["match_probability"] * wanted.sized + ["kinds"]
        keys += [key for row in rows for key in row] if rows else _SIZE
        columns = {key: column_of([row.get(key) for row in rows]) for key in dict.fromkeys(keys)}
        noun, space, rest = str(wanted).partition(" ")
        title = (
            f"{len(rows):,}" if rows else "No"
        ) + f" {noun}{'s' * (len(rows) > 1)}{space}{rest}"
        changed = sum(bool(part.entries) for part in parts)
        super().__init__(title + f" in {changed:,} series" * (named and bool(rows)), columns)

    def summary(self) -> str:
        """The changes in words."""
        if not len(self):
            return text.Text(f"{self._title()} has a probability of {self._wanted.bar:g} or more.")
        rows = [(part.name, entry) for part in self._parts for entry in part.entries]
        labelled = any(part.timeline.stamps is not None for part in self._parts)
        if len(self._parts) > 1:  # the clearest come first, so the last are of no special interest
            lines = summary.changes(rows[: summary.MOST], 0, labelled)
            lines += [f"... and {len(rows) - summary.MOST:,} more"] * (len(rows) > summary.MOST)
        else:
            lines = summary.changes(
                [rows[i] for i in summary.shown(len(rows))], len(rows), labelled
            )
        return text.Text("\n".join([self._title(), *lines]))


_PLACE = ("index", "label", "probability", "index_low", "index_high", "label_low", "label_high")
_SIZE = ["before", "after", "jump", "jump_low", "jump_high", "percent"]


def _row(part: SeriesChanges, entry: Entry) -> dict[str, Any]:
    label, *ends = part.timeline.labels(np.array([entry["index"], *entry["interval"]]))
    place = entry["index"], label, entry["probability"], *entry["interval"], *ends
    row = {} if part.name is None else {"series": part.name}
    row |= dict(zip(_PLACE, place, strict=True)) | {"kinds": ", ".join(entry["kinds"])}
    row |= {key: entry[key] for key in ("match_probability",) if key in entry}
    row["possible"] = entry.get("possible", False)
    if "columns" in entry:
        row["columns"] = ", ".join(entry["columns"])
    for name, own in summary.by_column(entry).items():
        sizes = own["before"], own["after"], own["jump"]["mean"], *own["jump"]["interval"]
        found = dict(zip(_SIZE, (*sizes, own["percent"]), strict=True))
        for kind, side in itertools.product(("slope", "spread"), ("before", "after")):
            found |= {f"{kind}_{side}": own[kind][side]} if kind in own else {}
        row |= {key if name is None else f"{key}[{name}]": value for key, value in found.items()}
    return row


def column_of(cells: list[Any]) -> Any:
    """Numbers as an array with NaN for None, dates as dates, and all else as objects."""
    kinds = set(map(type, cells))
    if kinds <= {float, type(None)}:
        return np.array(cells, float)
    if len(kinds) == 1 and isinstance(cells[0], int | np.number | np.datetime64):
        return np.array(cells)
    return np.fromiter(cells, object, len(cells))


class SegmentTable(Table):
    """A row for each segment. The summary leaves out intervals, and terms that no segment has."""

    def summary(self) -> str:
        """The segments, with the posterior median of each parameter."""
        brief = {k: v for k, v in self._held.items() if not k.endswith(("_low", "_high"))}
        for absent in ("slope", "autocorrelation"):
            if not np.any(brief.get(absent, 1)):
                del brief[absent]
        return text.Text("\n".join([self._title(), *text.columns(brief, summary.MOST)]))


def segment_table(
    changes: Indices, timeline: Timeline, draws: SegmentDraws, names: Sequence[Any] | None
) -> SegmentTable:
    """The segments between `changes`. `names` label the columns of y, or its categories."""
    starts, stops = np.append(0, changes), np.append(changes, timeline.length)
    columns: dict[str, Any] = {"segment": np.arange(len(starts)), "start": starts, "stop": stops}
    if timeline.stamps is not None:
        columns |= {"start_label": timeline.stamps[starts], "end_label": timeline.stamps[stops - 1]}
    columns["size"] = np.diff(np.searchsorted(timeline.present, [starts, stops]), axis=0)[0]
    pieces = [
        {
            name: _quantiles(values)
            for name, values in draws.parameters(part).items()
            if values.ndim < 4 or (name != "covariance" and values[0, 0].size <= _MOST_ENTRIES)
        }
        for part in np.array_split(columns["segment"], -(-len(starts) // _SEGMENTS_AT_ONCE))
    ]
    for name in pieces[0]:
        table = np.concatenate([piece[name] for piece in pieces], 1)
        for at in np.ndindex(table.shape[2:]):
            known = names and name != "coefficients" and set(table.shape[2:]) == {len(names)}
            inner = ", ".join(str(names[i] if names and known else i) for i in at)
            key = f"{name}[{inner}]" if at else name
            key = f"parameter_{key}" if key in columns else key
            for suffix, values in zip(("", "_low", "_high"), table[(..., *at)], strict=True):
                columns[key + suffix] = values
    return SegmentTable(f"{len(starts):,} segment{'s' * (len(starts) > 1)}", columns)


def _quantiles(values: Any) -> Any:
    """The median and the 90% interval along the second axis, of the draws that are not NaN."""
    ordered = np.sort(np.asarray(values, np.float64), 1)
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), 1, keepdims=True) - 1, 0)
    ranks = [np.rint(share * last).astype(np.intp) for share in (0.5, 0.05, 0.95)]
    return np.stack([np.take_along_axis(ordered, rank, 1)[:, 0] for rank in ranks])
