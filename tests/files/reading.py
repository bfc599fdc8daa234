"""Reading a file as `jaxcp detect` does, short of the inference."""

import io
from typing import NamedTuple

import numpy as np
import openpyxl

from jaxcp._files import roles
from jaxcp._files.hints import Hints
from jaxcp._files.table import FileTable
from jaxcp._inputs.timeline import plain


class Reading(NamedTuple):
    names: list  # of the columns of values
    values: np.ndarray  # of the first of them, in the first group, in the order of time
    labels: list | None
    groups: list
    notes: str
    table: FileTable


def read(folder, content, **flags):
    path, notes = folder / "data", []
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = FileTable(str(path), Hints(notes.append, **flags))
    found = roles.choose(table)
    groups = roles.groups(table, found.by) if found.by else {}
    rows = next(iter(groups.values()), np.arange(len(table.lines)))
    rows, labels = roles.arrange(found.clock, rows)
    columns = [
        table.numbers(j) if table.holds_numbers(j) else table.labels(j) for j in found.values
    ]
    names = [table.names[j] for j in found.values]
    labels = None if labels is None else list(map(plain, labels))
    return Reading(names, columns[0][rows], labels, list(groups), "\n".join(notes), table)


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(rows, edit=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    if edit:
        edit(book)
    return written(book.save)
