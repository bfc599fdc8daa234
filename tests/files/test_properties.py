"""Seeded tables are written in many forms and read back, and damaged files fail cleanly."""

import contextlib
import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest

from jaxcp import InputError
from jaxcp._files import bulk, formats, pipe, stream
from jaxcp._files.hints import Hints
from tests.files.reading import read, workbook, written

TIMES = [
    "%Y-%m-%d",
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d 00:00:00+02:00",
    "%d/%m/%Y",
    "%m/%d/%Y 12:00 AM",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%b %d, %Y",
    "%d-%b-%y",
    "%Y%m%d",
]
GERMAN = str.maketrans(",.", ".,")
NUMBERS = [
    "{:.2f}".format,
    "{:.7e}".format,
    "{:,.2f}".format,
    "{:.2f} kWh".format,
    lambda v: f"{v:,.2f}".translate(GERMAN),
    lambda v: f"{v:.2f}".translate(GERMAN),
    lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}",
]


def table(rng, rows):
    start = pd.Timestamp("2001-01-01") + pd.Timedelta(days=rng.randrange(7000))
    values = [round(rng.gauss(500, 2000), 2) if rng.random() > 0.1 else np.nan for _ in range(rows)]
    notes = rng.choices(
        ["ok", "late, again", 'a "b"', "#7", "Total loss", "two\nlines", "é"], k=rows
    )
    return pd.DataFrame({"date": pd.date_range(start, periods=rows), "y": values, "note": notes})


def as_text(rng, frame):
    """The frame as delimited text, in a form drawn at random."""
    time, number, gap = rng.choice(TIMES), rng.choice(NUMBERS), rng.choice(["", "NA", "#N/A", "-"])
    names = rng.sample(list(frame), 3)
    cells = frame.assign(
        date=frame.date.dt.strftime(time), y=[gap if np.isnan(v) else number(v) for v in frame.y]
    )
    rows = cells[names].values.tolist()[:: rng.choice([1, 1, -1])]
    for extra in ([], ["# checked by hand"], names):
        if rng.random() < 0.3:
            rows.insert(rng.randrange(1, len(rows)), extra)
    above = rng.choice([[], [["Report"], []], [["# made by a tool"]], [["Rows", len(frame)], []]])
    below = rng.choice(
        [[], [[], ["Source: our own"]], [[{"date": "Total", "y": "9"}.get(n, "") for n in names]]]
    )
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=rng.choice(",;\t|"),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=rng.choice(["\n", "\r\n"]),
    ).writerows([*above, names, *rows, *below])
    raw = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(raw) if rng.random() < 0.2 else raw


def as_typed(rng, frame):
    cells = frame.astype(object).where(frame.notna(), None).values.tolist()
    return rng.choice(
        [
            lambda: written(frame.to_parquet),
            lambda: workbook([list(frame), *cells]),
            lambda: frame.to_json(orient="records", lines=True, date_format="iso").encode(),
            lambda: frame.to_json(
                orient=rng.choice(["split", "index"]), date_format="iso"
            ).encode(),
            lambda: written(lambda file: np.save(file, frame[["date", "y"]].to_records(False))),
        ]
    )()


def assert_is(found, frame):
    days = frame.date.dt.strftime("%Y-%m-%d").tolist()
    assert (
        found.names == ["y"]
        and [label.removesuffix("T00:00:00+02:00") for label in found.labels] == days
    )
    np.testing.assert_allclose(found.values, frame.y, rtol=1e-12)


@pytest.mark.parametrize(("write", "count"), [(as_text, 150), (as_typed, 25)])
def test_a_table_reads_back_from_any_form(write, count, tmp_path):
    for seed in range(count):
        rng = random.Random(seed)
        frame = table(rng, rng.randrange(20, 60))
        assert_is(read(tmp_path, write(rng, frame)), frame)


def test_a_large_file_is_read_as_a_small_one_is(tmp_path, monkeypatch):
    monkeypatch.setattr(bulk, "_TOP", 500)
    monkeypatch.setattr(bulk, "_BLOCK", 1000)
    for seed in range(40):
        rng = random.Random(seed)
        frame = table(rng, 300)
        content = as_text(rng, frame if seed % 4 == 0 else frame.replace("two\nlines", "one"))
        small = read(tmp_path, content)
        with monkeypatch.context() as patch:
            patch.setattr(formats, "LARGE", 0)
            large = read(tmp_path, content)
        assert isinstance(large.table.cells[0], bulk.TextColumn)
        assert_is(large, frame)
        assert (large.notes, large.labels) == (small.notes, small.labels)
        assert list(large.table.lines) == small.table.lines
        assert list(map(list, large.table.cells)) == list(map(list, small.table.cells))


PIECES = [
    *'\n\n,;\t"#-+.:/ 09eTZ<%{}[]\0²٣',
    "1e999",
    "NaN",
    "Total",
    " ms",
    "Jan",
    "2024",
    "GMT+9",
    "9" * 30,
]


def damaged(rng, content):
    raw = bytearray(content)
    for _ in range(rng.choice([1, 2, 5, 20])):
        at = rng.randrange(len(raw) + 1)
        raw[at : at + rng.choice([0, 1, 1, 5, 200])] = rng.choice([*PIECES, "", ""]).encode()
    return bytes(raw)


def test_whatever_comes_in_gives_a_table_or_an_input_error(tmp_path):
    tables = 0
    for seed in range(300):
        rng = random.Random(seed)
        content = damaged(rng, (as_text if seed % 5 else as_typed)(rng, table(rng, 20)))
        with contextlib.suppress(InputError):
            tables += len(read(tmp_path, content).values) > 0
        with contextlib.suppress(InputError):
            hints = Hints(lambda _: None)
            list(stream.Reader(hints).entries(pipe.arrivals(io.BytesIO(content), hints), 5))
    assert 30 < tables < 270


@pytest.mark.parametrize("zones", [("-03:30", "+05:45"), ("-0330", "+0545"), ("Z", "+01:00")])
def test_a_large_file_keeps_each_rows_offset(zones, tmp_path, monkeypatch):
    rows = (f"2024-03-{day:02}T10:00:00{zones[day % 2]},{day**2 % 7}" for day in range(1, 29))
    small = read(tmp_path, content := "\n".join(["time,y", *rows]))
    monkeypatch.setattr(formats, "LARGE", 0)
    assert read(tmp_path, content).labels == small.labels
