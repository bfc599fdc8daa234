"""Writing a result to a file: atomically, never over the input, and with text kept as text."""

import csv
import io
import json
import os
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from jaxcp._atomic import replacing
from jaxcp._display.result import jsonable
from jaxcp._errors import InputError

TABLES = (".csv", ".tsv")


def require_target(flag: str, path: str, source: str, suffixes: Collection[str]) -> None:
    """Refuse an output path before any work is done."""
    target = Path(path)
    try:
        read = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).stat()
        same = os.path.samestat(read, target.stat())
    except (OSError, ValueError):
        same = False
    if same:
        raise InputError(f"{flag} {path} is the input file, which would be lost. Name another.")
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{flag} {path} has no known format. End it in {', '.join(suffixes)}.")
    if not target.parent.is_dir():
        raise InputError(f"{flag} {path} is in a folder that does not exist. Make it first.")


def as_json(values: Mapping[str, Any]) -> str:
    """One line of strict JSON."""
    return json.dumps(values, allow_nan=False)


def _inert(cell: Any) -> Any:
    """An apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def write_text(path: str, text: str) -> None:
    """Write UTF-8."""
    with replacing(path) as file:
        file.write(text.encode())


def write_table(path: str, columns: Mapping[str, Any]) -> None:
    """Write columns as CSV or TSV, by the suffix."""
    text = io.StringIO()
    # Quoted, so that a spreadsheet that splits at semicolons cannot start a cell within the text.
    delimiter = "\t" if path.lower().endswith(".tsv") else ","
    writer = csv.writer(
        text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )
    writer.writerow(map(_inert, columns))
    cells = (map(_inert, jsonable(column)) for column in columns.values())
    writer.writerows(zip(*cells, strict=True))
    write_text(path, text.getvalue())
