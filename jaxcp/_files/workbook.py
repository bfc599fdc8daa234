"""Excel workbooks: choosing the sheet, merged cells, and formulas without a value."""

import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from jaxcp._errors import InputError
from jaxcp._files import layout, source
from jaxcp._files.cells import TYPED, UNCOMPUTED, Columnar, Grid, as_cell, filled, folded, kind_of
from jaxcp._files.hints import Hints, listed

_ENOUGH = 12  # rows of data, which a cover sheet does not have
# openpyxl reads neither of these while it streams a sheet's values.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^>]*)>\s*<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>)"
    rb"\s*(?:<(?:\w+:)?v>([^<]*))?"
)


def read(file: io.BytesIO, hints: Hints) -> Columnar:
    """The table on the sheet that --sheet names, or else on the first visible one that has one."""
    import openpyxl

    archive = zipfile.ZipFile(file)
    if "[Content_Types].xml" not in archive.namelist():
        raise InputError(
            f"The file is a zip archive of {listed(archive.namelist(), 3)}, and not an Excel "
            "workbook. Unpack it, or save it as .xlsx or CSV."
        )
    source.limit(sum(part.file_size for part in archive.infolist()), source.MAX_BYTES, "bytes")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheet = _chosen(book.worksheets, hints)
        xml = archive.read(sheet._worksheet_path)
        source.limit(xml.count(b"<c ") + xml.count(b"<c>"), source.MAX_OBJECTS, "cells")
        rows = _rows(sheet)
    _mark_formulas(rows, xml, hints)
    _fill_merged(rows, xml, hints)
    # Rows are cut after their last cell. In a table of one column, an empty one is a gap.
    width = max((j + 1 for row in rows for j, cell in enumerate(row) if cell != ""), default=0)
    start = min((j for row in rows for j, cell in enumerate(row) if cell != ""), default=0)
    source.limit(len(rows) * width, source.MAX_OBJECTS, "cells")
    even = [tuple((row + [""] * width)[start:width]) for row in rows]
    while even and not filled(even[-1]):
        even.pop()
    frame = layout.lay_out(Grid(even, list(range(1, len(even) + 1))), hints)
    return frame._replace(epoch=book.epoch.date().isoformat())


def _rows(sheet: Any, most: int | None = None) -> list[list[Any]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows, count = [], 0
    for row in itertools.islice(sheet.iter_rows(values_only=True), most):
        count += len(row) or 1
        source.limit(count, source.MAX_OBJECTS, "cells")
        rows.append(list(map(as_cell, row)))
    return rows


def _chosen(sheets: list[Any], hints: Hints) -> Any:
    titles = [sheet.title for sheet in sheets]
    if hints.sheet is not None:
        for names in (titles, list(map(folded, titles)), [str(i + 1) for i in range(len(titles))]):
            for wanted in (hints.sheet, folded(hints.sheet)):
                if wanted in names:
                    return sheets[names.index(wanted)]
        raise InputError(f"There is no sheet {hints.sheet!r}. Give --sheet one of {titles}.")
    if len(sheets) == 1:
        return sheets[0]

    def size(sheet: Any) -> tuple[int, int]:
        rows = _rows(sheet, 200)
        typed = [sum(kind_of(cell, hints) in TYPED for cell in row) for row in rows]
        length = max(sum(map(bool, typed)), max(typed, default=0))
        return min(length, _ENOUGH), min(sum(filled(row) > 0 for row in rows), _ENOUGH)

    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    sheet = max(visible, key=size, default=None)
    if sheet is None or size(sheet)[1] < 2:
        raise InputError(f"No visible sheet holds a table. Give --sheet one of {titles}.")
    others = [f"{s.title!r}{'' if s in visible else ' (hidden)'}" for s in sheets if s is not sheet]
    hints.tell(f"Read sheet {sheet.title!r}, and not {listed(others)}. For another, give --sheet.")
    return sheet


def _mark_formulas(rows: list[list[Any]], xml: bytes, hints: Hints) -> None:
    """Programs that write workbooks store no value for a formula, or 0 for every one."""
    from openpyxl.utils import coordinate_to_tuple

    formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >]", xml) else []
    zeros = len(formulas) > 4 and all(value == b"0" for _, value in formulas)
    places = []
    for attributes, value in formulas:
        place = re.search(rb'\br="(\w+)"', attributes)
        if place and (zeros or (not value and b't="str"' not in attributes)):
            places.append(place[1].decode())
            i, j = coordinate_to_tuple(places[-1])
            rows[i - 1][j - 1] = UNCOMPUTED
    if places:
        hints.tell(f"The workbook holds no value for the formula(s) in {listed(places, 3)}.")


def _fill_merged(rows: list[list[Any]], xml: bytes, hints: Hints) -> None:
    """Give the value of a cell that spans several rows to each of them."""
    from openpyxl.utils import range_boundaries

    spans, count = [], 0
    for span in map(bytes.decode, _MERGED.findall(xml)):
        j, top, _, bottom = range_boundaries(span)
        if top < bottom and top <= len(rows) and j <= len(rows[top - 1]):
            spans.append(span)
            for row in rows[top:bottom]:
                source.limit(count := count + max(j - len(row), 1), source.MAX_OBJECTS, "cells")
                row += [""] * (j - len(row))
                row[j - 1] = rows[top - 1][j - 1]
    if spans:
        hints.tell(f"Each row of the merged cells {listed(spans, 3)} has their value.")
