"""`jaxcp watch` reads its input as `detect` reads a file, however the lines arrive."""

import io
import json
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp._cli.main import execute
from jaxcp._files import stream
from jaxcp._files.hints import Hints
from tests.files.reading import read

VALUES = (
    (np.random.default_rng(0).normal(size=120) * 10 + np.repeat([200, 300], 60)).round().tolist()
)
DAYS = pd.date_range("2024-01-01", periods=120).strftime("%Y-%m-%d")


def lines(top, form, bottom=""):
    rows = (
        form.format(i=i + 1, day=d, v=v, ms=v * 1000)
        for i, (d, v) in enumerate(zip(DAYS, VALUES, strict=True))
    )
    return top + "\n".join(rows) + "\n" + bottom


FORMS = {
    "index and value": lines("", "{i},{v:.0f}"),
    "blank lines": lines("y\n", "{v}\n"),
    "a gap first": lines('y\n""\n', "{v}"),
    "decimal commas": lines("y\n", "{v:.0f},0"),
    "units": lines("", "{v} s"),
    "a table": lines("# made by hand\ndate;note;y\n", "{day};#7;{v}", "Total;;9\n"),
    "a total with no date": lines("date,y\n", "{day},{v}", ',"52,503"\n'),
    "line ends in cells": lines("date,note,y\n", '{day},"two\nlines",{v}'),
    "json lines": lines("// a log\n", '{{"at": "{day}", "ok": true, "m": {{"y": {v}}}}}'),
    "a log": lines("", "{day} 08:00:00 {v}"),
}


@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize("form", FORMS)
def test_a_stream_is_read_as_a_file_is(form, size, tmp_path):
    text = FORMS[form].split("\n")[:-1]
    batches = (text[i : i + size] for i in range(0, len(text), size))
    entries = [e for some in stream.Reader(Hints(lambda _: None)).entries(batches, 5) for e in some]
    values = np.array([entry.values[0] for entry in entries], float)
    assert not any(entry.flaw for entry in entries) and values[-120:].tolist() == VALUES
    np.testing.assert_array_equal(values, read(tmp_path, FORMS[form]).values)


def test_a_plain_value_does_not_wait_for_the_next():
    def batches():
        yield from (["latency"], ["1.5"])
        raise AssertionError("it read ahead")

    (entry,) = next(stream.Reader(Hints(lambda _: None)).entries(batches(), 30))
    assert entry.values == [1.5]


@pytest.fixture
def watch(monkeypatch, capsys):
    def watch(text, *flags):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        status = execute(["watch", *flags])
        out, err = capsys.readouterr()
        return status, list(map(json.loads, out.splitlines())), err

    return watch


@pytest.mark.parametrize(
    ("form", "flags", "model"),
    [("{v}", [], None), ("{ms:.0f} ms", ["--noise", "10s"], jaxcp.Normal(variance=100.0))],
)
def test_the_alarms_are_the_monitors(form, flags, model, watch):
    status, (found,), _ = watch(
        lines("date,load,y\n", "{day},{ms}," + form), "--column", "y", *flags
    )
    (alarm,) = jaxcp.Monitor(model).update(VALUES).alarms
    assert (status, found["index"], found["label"]) == (0, 60, "2024-03-01")
    assert found["probability"] == pytest.approx(alarm.probability, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (lines("a,b\n", "{v},{ms}"), [], "a, b. Name one with --column"),
        (lines("", "1,{v:.0f}"), [], "Give --delimiter , for two columns"),
        ("987\n1,201\n", [], "Line 2 of standard input is '1,201', but its mark may be"),
        ("y\nabout 4\n5\n", [], "Line 2"),
        ("5 ms\n" * 40 + "3 GB\n", [], "Line 41"),
        (lines("date,shop,y\n", "{day},a,{v}\n{day},b,{v}"), [], "once for each shop"),
        ('[\n {\n "y": 1\n }\n]', [], "JSON Lines"),
        (FORMS["units"], ["--noise", "3"], "Give --noise with its unit"),
        ("1\n", ["--noise", "0"], "--noise 0 is not a standard deviation"),
        ("1\n", ["--noise", "1", "--model", "poisson"], "does not apply"),
        ("1\n", ["--min-run", "0"], "--min-run 0 is out of range"),
    ],
    ids=range(11),
)
def test_what_cannot_be_watched_says_why(text, flags, message, watch):
    status, alarms, err = watch(text, *flags)
    assert (status, alarms) == (2, []) and message in err


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", [], "no rows of data"),
        ("\n\n", [], "no rows of data"),
        (lines("date,load,y\n", "{day},{v},"), ["--column", "y"], "All 120 rows lack their value"),
    ],
    ids=range(3),
)
def test_an_input_without_values_is_told(text, flags, message, watch):
    _, alarms, err = watch(text, *flags)
    assert not alarms and message in err
