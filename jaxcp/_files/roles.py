"""Telling a table's time from its signal."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._files.table import Table, folded
from jaxcp._numerics.host import Indices

_TIME = re.compile(
    r"t|ds|(.* )?(time|timestamp|datetime|date|day|week|month|quarter|year|yr|period|epoch"
    r"|jahr|datum)"
)
_COUNTER = re.compile(
    r"#|no\.?|nr\.?|id|idx|index|obs|row( ?(number|no|id))?|unnamed.*|index level.*"
)


def _rank_as_time(table: Table, j: int) -> int | None:
    """How evidently a column places the rows rather than measures them: 0 is best."""
    name, kind = folded(table.names[j]), table.kinds[j]
    if kind != "number":
        return 0 if kind == "date" else 3 if kind == "text" and _TIME.fullmatch(name) else None
    values = table.numbers(j)
    steps = np.diff(values[~np.isnan(values)])
    ordered = len(steps) > 0 and (np.all(steps >= 0) or np.all(steps <= 0)) and np.any(steps)
    whole = np.all(np.nan_to_num(values) % 1 == 0)
    # A name such as "response time" marks a time only if the rows are in its order.
    if _TIME.fullmatch(name) and (ordered or name in ("year", "date", "timestamp")):
        return 1
    years = ordered and whole and np.nanmin(values) >= 1000 and np.nanmax(values) <= 2200
    if years and j == 0 and np.all(steps) and len(table.names) > 1:
        return 2
    counting = ordered and len(steps) > 1 and np.all(steps == steps[0]) and abs(steps[0]) == 1
    return 4 if _COUNTER.fullmatch(name) or (counting and whole) else None


def choose(table: Table, taken: Collection[int], values: list[int]) -> tuple[int | None, list[int]]:
    """The evident time column, if any, and `values` or else the evident value columns."""
    free = [j for j in range(len(table.names)) if j not in taken and j not in values]
    ranks = {}
    for j in free:
        try:
            ranks[j] = _rank_as_time(table, j)
        except InputError:
            if not values or j == 0:
                raise
            ranks[j] = None  # a flaw in a column that is not used
    clocks = sorted((rank, j) for j, rank in ranks.items() if rank is not None)
    if not values:
        signals = [j for j in free if ranks[j] is None]
        values = [j for j in signals if table.kinds[j] == "number"]
        texts = [j for j in signals if table.kinds[j] == "text"]
        values = values or (texts if len(texts) == 1 else [])
    if not values:
        raise InputError(
            f"No column is evidently the signal: a time or a row number is not one. The columns "
            f"are {table.names[:20]}. Name it with --column."
        )
    # A row number adds nothing to the index, and its order need not be that of time.
    return (clocks[0][1] if clocks and clocks[0][0] < 4 else None), values


def in_order(times: NDArray[Any] | None, rows: Indices) -> Indices:
    """`rows` from the oldest to the newest. Text has no order, and is left as it is."""
    if times is None or isinstance(times[0], str):
        return rows
    stamps = times[rows]
    if stamps[0] > stamps[-1] and np.all(stamps[1:] <= stamps[:-1]):
        return rows[::-1]
    return rows[np.argsort(stamps, kind="stable")]
