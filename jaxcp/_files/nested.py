"""JSON and JSON Lines. Nested values get dotted names, and several series make a long table."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

from jaxcp._errors import InputError
from jaxcp._files import layout, source
from jaxcp._files.cells import Columnar, Grid, as_cell, as_text
from jaxcp._files.hints import Hints, listed
from jaxcp._files.times import dates
from jaxcp._files.values.numbers import MISSING
from jaxcp._files.values.units import is_quantity

COMMENT = re.compile(r"(?m)^[ \t]*(```|#|//).*")  # JSON has none, but people add them
_START = re.compile(r'\s*(\{|\[\s*([\[\]{"]|null|true|false|NaN|[-+.\deE]+\s*[,\]]))')
_VECTOR = 16  # the longest list within a record whose entries become columns
_NAMES = ("columns", "fields", "headers", "header", "column_names")  # of the rows beside them

_SERIES = "\0series"  # the mark tells it from a field of that name

Columns = dict[str, list[Any]]


def starts(text: str) -> bool:
    """Whether text begins as JSON does."""
    return bool(_START.match(COMMENT.sub("", text)))


def parse(text: str) -> Any:
    """One JSON value, or a list of the values on the lines."""
    source.limit(sum(map(text.count, ",[{")), 2 * source.MAX_OBJECTS, "values")
    with contextlib.suppress(ValueError):
        return json.loads(text)
    source.limit(text.count("\n"), source.MAX_OBJECTS, "lines of JSON")
    records: list[Any] = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip():
                records.append(json.loads(line) if records else _first(line, text))
        except ValueError as error:
            at = number if records else getattr(error, "lineno", number)
            cause = getattr(error, "msg", error)
            raise InputError(f"Line {at} is not JSON ({cause}). Correct it.") from None
    return records


def _first(line: str, text: str) -> Any:
    """The first line's value. If it has none, the text is one value, and the flaw may lie later."""
    with contextlib.suppress(ValueError):
        return json.loads(line)
    return json.loads(text)


def read(text: str, hints: Hints) -> Columnar:
    """The table in a JSON document."""
    if any(mark in text for mark in ("```", "#", "//")):
        text, count = COMMENT.subn("", text)
        if count:
            hints.tell(f"Left out {count:,} line(s) of comments.")
    try:
        value = parse(text)
        if isinstance(value, list) and not any(isinstance(item, dict) for item in value):
            rows = [tuple(map(_cell, row if isinstance(row, list) else [row])) for row in value]
            return layout.lay_out(Grid(rows, list(range(1, len(rows) + 1))), hints)
        skipped: list[str] = []
        if isinstance(value, list) and len(value) == 2 and isinstance(value[1], list):
            # As the World Bank answers: details of the page, and then the records.
            skipped.append("the first item")
            value = value[1]
        columns = _table(value, skipped)
    except RecursionError:
        raise InputError("The JSON is nested too deeply. Give a list of records.") from None
    if skipped:
        hints.tell(
            f"Left out {listed(list(dict.fromkeys(skipped)))}: not part of the JSON's table."
        )
    length = len(next(iter(columns.values()), ()))
    series = list(columns).index(_SERIES) if _SERIES in columns else None
    names = [name.lstrip("\0") for name in columns]
    return Columnar(names, list(map(tuple, columns.values())), range(1, length + 1), series=series)


def _cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value)[:100] if value else ""
    if isinstance(value, int) and abs(value) > 1e300:
        return float("inf") if value > 0 else float("-inf")
    return as_cell(value)


def _join(*names: object) -> str:
    return ".".join(str(name) for name in names if name != "")


def _is_keyed(value: Any) -> bool:
    """Whether an object is a list in all but form: its keys are row numbers or times."""
    if not isinstance(value, dict) or len(value) < 2:
        return False
    return all(key.replace(".", "", 1).isdecimal() or dates.kind(key) for key in value)


def _leaves(value: Any, path: str = "", keyed: bool = True) -> Iterator[tuple[str, Any]]:
    """The values and lists within an object, by dotted name."""
    if isinstance(value, dict) and not (keyed and _is_keyed(value)):
        for key, inner in value.items():
            yield from _leaves(inner, _join(path, key.strip()), keyed)
    elif isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict):
        yield from _leaves(value[0], path, keyed)
    else:
        yield path, value


def flatten(record: Any) -> dict[str, Any]:
    """The cells of one record."""
    found: dict[str, Any] = {}
    for name, value in _leaves(record, keyed=False):
        if isinstance(value, list) and (len(value) <= _VECTOR or not name):
            found |= {_join(name, i): _cell(entry) for i, entry in enumerate(value, 1)}
        else:
            found[name] = _cell(value)
    return found


def holds_table(record: dict[str, Any]) -> bool:
    """Whether `flatten` met a list too long to be a record's cells."""
    return any(isinstance(cell, str) and cell.startswith("[") for cell in record.values())


def _size(value: Any) -> int:
    """About how many values there are within one."""
    if not isinstance(value, list | dict):
        return 1
    items = list(value.values()) if isinstance(value, dict) else value
    return sum(map(_size, items[:20])) * len(items) // max(len(items[:20]), 1)


def _table(value: Any, skipped: list[str]) -> Columns:
    """The largest list within a value, and the other lists of its length, as columns."""
    leaves = dict(_leaves(value))
    lists = {
        name: inner for name, inner in leaves.items() if isinstance(inner, list | dict) and inner
    }
    if not lists:
        return {name: [_cell(inner)] for name, inner in leaves.items()}
    largest = max(lists, key=lambda name: _size(lists[name]))
    main, parent = lists[largest], largest.rpartition(".")[0]
    names = None
    if isinstance(main, list) and isinstance(main[0], list):
        key = next(
            (k for name in _NAMES if (k := _join(parent, name)) in lists and k != largest), None
        )
        if key is not None and len(lists[key]) == len(main[0]):
            names = list(map(_name, lists.pop(key)))
        elif key := next((k for k in lists if _names_the_lists(k, lists[k], main)), None):
            skipped += [name for name in lists if name not in (key, largest)]
            pairs = zip(lists[key], main, strict=True)
            return {_name(field): list(map(_cell, column)) for field, column in pairs}
        elif _is_header(main):  # as a spreadsheet's range is given
            names, main = list(main[0]), main[1:]
            lists[largest] = main
        elif largest.endswith("values") and len(main[0]) == 2:  # as Prometheus answers
            names = ["time", "value"]
    if len(lists) > 1 and _are_alike(list(lists.values())):
        return _stacked([{"name": name, "rows": rows} for name, rows in lists.items()], skipped)
    if isinstance(main, list) and _holds_series(main):
        skipped += [name for name in lists if name != largest]
        return _stacked(main, skipped)
    beside = {name: inner for name, inner in lists.items() if len(inner) == len(main)}
    if (
        list(leaves) == list(lists)
        and len(beside) < len(lists)
        and _size(main) == len(main)
        and not parent
    ):
        raise InputError("The JSON columns differ in length. Give each one value for each row.")
    skipped += [name for name in lists if name not in beside]
    columns: Columns = {}
    if isinstance(main, dict):
        columns["index"] = list(main)
    for name, inner in beside.items():
        if isinstance(inner, dict):
            inner = (
                [inner.get(key) for key in main] if isinstance(main, dict) else list(inner.values())
            )
        if name == largest and names:
            inner = [
                dict(zip(names, row, strict=False)) if isinstance(row, list) else row
                for row in inner
            ]
        for key, column in _records(inner).items():
            alone = name == largest and key and (names or len(beside) == 1)
            columns[key if alone else _join(name, key) or "value"] = column
    return columns


def _name(field: Any) -> str:
    return as_text(_cell(field.get("name") if isinstance(field, dict) else field))


def _names_the_lists(key: str, fields: Any, main: list[Any]) -> bool:
    """Whether `fields` name the lists in `main`, which are then columns, as Grafana gives them."""
    even = all(isinstance(inner, list) and len(inner) == len(main[0]) for inner in main)
    return key.rpartition(".")[2] in _NAMES and even and len(fields) == len(main) != len(main[0])


def _is_header(rows: list[Any]) -> bool:
    """Whether the first row is of names, above rows that end in a number."""
    first, last = rows[0], rows[-1]
    named = all(isinstance(cell, str) and not re.fullmatch(r"[-+\d\W]*", cell) for cell in first)
    ends = [as_text(_cell(row[-1])) for row in (first, last) if isinstance(row, list) and row]
    valued = [is_quantity(end) or end.lower() in MISSING for end in ends]
    return named and len(set(first)) == len(first) and valued == [False, True]


def _are_alike(lists: list[Any]) -> bool:
    """Whether all are lists of records with the same fields, and so series by name."""
    if not all(isinstance(rows, list) and isinstance(rows[0], dict) for rows in lists):
        return False
    return len(lists[0][0]) > 1 and all(rows[0].keys() == lists[0][0].keys() for rows in lists)


def _records(items: list[Any]) -> Columns:
    """A column for each name. Records may spell a name in another letter case."""
    columns: Columns = {}
    spellings: dict[str, str] = {}
    for row, item in enumerate(items):
        record = flatten(item)
        for key, cell in record.items():
            name = spellings.setdefault(key.casefold(), key)
            name = key if name in record else name
            if name not in columns:
                source.limit((len(columns) + 1) * len(items), 2 * source.MAX_OBJECTS, "values")
                columns[name] = [""] * len(items)
            columns[name][row] = cell
    return columns


def _holds_series(items: list[Any]) -> bool:
    """Whether each record is a whole series with its name, and not a row with a list in it."""
    if not all(isinstance(item, dict) for item in items):
        return False
    leaves = [value for item in items[:20] for _, value in _leaves(item)]
    lists = [value for value in leaves if isinstance(value, list | dict) and value]
    longest = max(lists, key=len, default=[])
    if len(longest) < 3 or (
        all(isinstance(v, str) for inner in lists for v in inner if isinstance(inner, list))
        and not isinstance(longest, dict)
    ):
        return False
    measured = any(isinstance(v, float) or (isinstance(v, str) and dates.kind(v)) for v in leaves)
    long = len(longest) > _VECTOR or _size(longest) > len(longest)
    return len(longest) > max(len(items), _VECTOR) or (long and not measured)


def _stacked(items: list[Any], skipped: list[str]) -> Columns:
    """Series one below the other, with a column `series` that names each by its own fields."""
    fields = [
        {name: as_text(_cell(v)) for name, v in _leaves(item) if not isinstance(v, list | dict)}
        for item in items
    ]
    keys = list(dict.fromkeys(key for found in fields for key in found))
    source.limit(len(keys) * len(items), source.MAX_OBJECTS, "values")
    telling = [key for key in keys if len({found.get(key) for found in fields}) > 1]
    labels = {key: f"{key.rpartition('.')[2]}=" if len(telling) > 1 else "" for key in telling}
    names = [" ".join(labels[k] + found[k] for k in telling if found.get(k)) for found in fields]
    if len(set(names)) < len(names) or "" in names:
        names = [f"{i} {name}".strip() for i, name in enumerate(names, 1)]
    rows: list[dict[str, Any]] = []
    for name, item in zip(names, items, strict=True):
        if not any(isinstance(v, list | dict) and v for _, v in _leaves(item)):
            skipped.append(f"the empty series {name}")
            continue
        table = _table(item, skipped)
        length = len(next(iter(table.values()), ()))
        source.limit((len(rows) + length) * (len(table) + 1), 2 * source.MAX_OBJECTS, "values")
        rows += [
            {_SERIES: name, **dict(zip(table, row, strict=True))}
            for row in zip(*table.values(), strict=True)
        ]
    return _records(rows)
