"""Files as people save them give the same numbers, or a message that names the cause."""

import datetime
import gzip
import json

import numpy as np
import pandas as pd
import pytest

from jaxcp import InputError
from tests.files import reading
from tests.files.reading import workbook, written

DAYS = [datetime.date(2021, 3, 10) + datetime.timedelta(i) for i in range(6)]
VALUES = [987.5, 1234.25, np.nan, -1500.5, 0.125, 2000.0]
GERMAN = str.maketrans(",.", ".,")


def saved(separator=",", date=str, number=repr, missing="", header="Date{}Café sales", order=1):
    cells = [missing if np.isnan(value) else number(value) for value in VALUES]
    rows = [f"{date(day)}{separator}{cell}" for day, cell in zip(DAYS, cells, strict=True)]
    return "\n".join([header.format(separator), *rows[::order]]) + "\n"


def on_a_second_sheet(book):
    sheet = book.create_sheet("data")
    for row in [["Sales"], [], [None, "date", "sales"]]:
        sheet.append(row)
    for day, value in zip(DAYS, VALUES, strict=True):
        sheet.append([None, day, None if np.isnan(value) else value])


FRAME = pd.DataFrame({"date": pd.to_datetime(DAYS), "sales": VALUES})
FORMS = {
    "clean": saved(),
    "byte-order mark": saved().encode("utf-8-sig"),
    "utf-16": saved("\t").encode("utf-16"),
    "utf-16 unmarked": saved().encode("utf-16-be"),
    "legacy code page": saved().encode("cp1252"),
    "old Mac lines": saved().replace("\n", "\r"),
    "decimal commas": saved(";", number=lambda v: f"{v:,}".translate(GERMAN)),
    "thousands": saved(number=lambda v: f'"{v:,}"'),
    "spaced thousands": saved(";", number=lambda v: f"{v:,}".replace(",", "\u202f")),
    "accounts": saved("|", number=lambda v: f"(${-v:,})" if v < 0 else f"${v:,}", missing="-"),
    "aligned": saved("   ", missing="NA", header="date{}sales"),
    "title and total": "Report, 2021\n# exported\n\n" + saved() + "Total,2721.375\n",
    "padded title": "Report;\n;\n" + saved(";", missing="#N/A") + ";\nSource: us;\n",
    "units": saved(header="date,sales\n(day),(EUR)"),
    "stated separator": "sep=;\n" + saved(";"),
    "no header": saved(header=""),
    "blank rows and spaces": saved(" , ", missing="n/a").replace("\n", "\n\n"),
    "newest first": saved(order=-1),
    "row numbers": FRAME.to_csv(),
    "day first": saved(date=lambda d: f"{d:%d/%m/%Y}"),
    "month first": saved(date=lambda d: f"{d.month}/{d.day}/{d:%y} 12:00 AM"),
    "month names": saved(date=lambda d: f'"{d:%B %d, %Y}"'),
    "short names": saved(date=lambda d: f"{d:%d-%b-%y}"),
    "compact dates": saved(date=lambda d: f"{d:%Y%m%d}"),
    "serial dates": saved(date=lambda d: (d - datetime.date(1899, 12, 30)).days),
    "utc": saved(date=lambda d: f"{d}T00:00:00Z"),
    "gzip": gzip.compress(saved().encode()),
    "json lines": FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "fenced json": f"```json\n// copied\n{FRAME.to_json(orient='records', date_format='iso')}\n```",
    "json": json.dumps({"date": list(map(str, DAYS)), "sales": VALUES}),
    "parquet": written(FRAME.to_parquet),
    "excel": workbook([], on_a_second_sheet),
    "npy": written(lambda buffer: np.save(buffer, FRAME.to_records(index=False))),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        found = reading.read(tmp_path, content, **hints)
        return found.labels, found.values

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same(form, read):
    times, values = read(FORMS[form])
    np.testing.assert_array_equal(values, VALUES)
    assert times == list(map(str, DAYS))


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n2\nNA\n4.25\n",
        "y\n1,5\n2\nNA\n4,25\n",
        "y\n-\n1.5\n2\nn/a\n4.25\n",
        ",0\n0,1.5\n1,2\n2,\n3,4.25\n",
        'y\n1.5\n2\n""\n4.25\n',
    ],
)
def test_one_column(content, read):
    times, values = read(content)
    assert times is None
    np.testing.assert_array_equal(values, [1.5, 2, np.nan, 4.25])


@pytest.mark.parametrize(
    ("content", "flag", "hints", "expected"),
    [
        ("d,y\n03/04/2021,1\n02/05/2021,5\n", "--date-order", {"date_order": "mdy"}, [5, 1]),
        ("d,y\n03/04/2021,1\n02/05/2021,5\n", "--date-order", {"date_order": "dmy"}, [1, 5]),
        ("year;y\n2001;1.234\n2002;5.678\n", "--decimal", {"decimal": ","}, [1234, 5678]),
        ("y\n1,234\n5,678\n", "--decimal", {"decimal": ","}, [1.234, 5.678]),
        ("1,234\n1,198\n2,011\n", "--delimiter", {"decimal": "."}, [1234, 1198, 2011]),
        ("d,y\n23/12/31,1\n24/01/01,5\n23/12/30,2\n", "ymd", {"date_order": "ymd"}, [2, 1, 5]),
        ("a,b,c,d,e,f,g,h\n1,2,4,8,3,9,5,5\n", "--turn", {"turn": "yes"}, [1, 2, 4, 8, 3, 9, 5, 5]),
        ("y\n1\n7\nlost\n2\n", "line 4.*--missing", {"missing": ("lost",)}, [1, 7, np.nan, 2]),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(content, flag, hints, expected, read):
    with pytest.raises(InputError, match=flag):
        read(content)
    np.testing.assert_array_equal(read(content, **hints)[1], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("year,y\n", "no rows"),
        ("year\n2001\n2002\n2003\n", "--column"),
        ("year,y\n2001,5\n2002,1,234\n2003,9\n", "Line 3 has more cells"),
        ("year,y\n2001,5\n,6\n2003,9\n", "line 3.*needs a time"),
        ("y\nabout 4\n5\n9\n", "line 2"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a table"),
        ("y\n3 kg\n4 kg\n9 lb\n", "line 4.*not in the unit of '3 kg'"),
        ("y\n3 ms\n4 ms\n9\n", "line 4.*not in the unit"),
        ("y\n$3\n$4\n€9\n", "line 4.*another currency"),
        ("t,y\n2021-03-01 10:00 IST,1\n2021-03-01 11:00 IDT,5\n", "zone is not known"),
        ("d,y\n13/01/2021,1\n14/01/2021,3\n01/15/2021,2\n", "line 4.*not a date like the others"),
        (b"PK\x03\x04 cut short", "Excel"),
        ('{"y": 1}\n{"y": \n', "Line 2"),
    ],
)
def test_what_cannot_be_read_says_why(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content)
