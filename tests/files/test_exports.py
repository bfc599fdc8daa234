"""What real tools export: each kind of time, value, header, footer, shape and format."""

import datetime
import decimal
import json

import numpy as np
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from jaxcp import InputError
from jaxcp._files.values import outcomes
from tests.files.reading import read, workbook, written

VALUES = np.random.default_rng(0).normal(100, 5, 40).round(2).tolist()
DAYS = pd.date_range("2023-12-20", periods=40)
HOURS = pd.date_range("2023-12-31 01:00", periods=40, freq="h")
MONTHS = pd.date_range("2020-10-01", periods=40, freq="MS")
WEEKS = pd.date_range("2023-08-07", periods=40, freq="7D")
QUARTERS = pd.date_range("2010-01-01", periods=40, freq="QS")
YEARS = pd.date_range("1980", periods=40, freq="YS")
SECONDS = [int(hour.timestamp()) for hour in HOURS]
HOUR, TOTAL = "2023-12-31T01:00:00", round(sum(VALUES), 2)


def csv(header, time="%Y-%m-%d", times=DAYS, value=str, order=1, footer=""):
    spell = time if callable(time) else lambda stamp: stamp.strftime(time)
    rows = [f"{spell(stamp)},{value(v)}" for stamp, v in zip(times, VALUES, strict=True)]
    return "\n".join([header, *rows[::order], footer])


# The header, how a time is spelled, the times, and the label of the first.
TIMES = [
    ("when", "[%d/%b/%Y:%H:%M:%S -0700]", HOURS, HOUR + "-07:00"),
    ("when", "%a %b %d %H:%M:%S UTC %Y", HOURS, HOUR),
    ("when", "%a %b %d %Y %H:%M:%S GMT+0200 (Eastern European Time)", HOURS, HOUR + "+02:00"),
    ("when", "%Y-%m-%d %H:%M:%S GMT+2", HOURS, HOUR + "+02:00"),
    ("when", "%d.%m.%Y %H:%M UTC-05:30", HOURS, HOUR + "-05:30"),
    ("when", "%Y-%m-%d %H:%M (UTC+02:00)", HOURS, HOUR + "+02:00"),
    ("when", "%Y%m%dT%H%M%SZ", HOURS, HOUR),
    ("when", "%Y%m%d%H%M%S", HOURS, HOUR),
    ("when", "%m/%d/%Y %I %p", HOURS, HOUR),
    ("when", "%H:%M", HOURS, "01:00"),
    ("ts", lambda t: t.value // 10**9, HOURS, HOUR),
    ("Time", lambda t: t.value // 10**6, HOURS, HOUR),
    ("key", lambda t: t.value // 10**3, HOURS, HOUR),
    ("created_at", lambda t: t.value, HOURS, HOUR),
    ("Time (s)", lambda t: (t - HOURS[0]).total_seconds() / 7200, HOURS, 0.0),
    ("Date,Time", "%d/%m/%Y,%I:%M %p", HOURS, HOUR),
    ("Date,Hour", "%Y-%m-%d,%H", HOURS, HOUR),
    ("YEAR,MO,DY,HR", "%Y,%m,%d,%H", HOURS, HOUR),
    ("date,year,month,weekday", "%Y-%m-%d,%Y,%m,%w", DAYS, "2023-12-20"),
    ("date", "%Y年%m月%d日", DAYS, "2023-12-20"),
    ("date", "%d%b%Y", DAYS, "2023-12-20"),
    ("date", "%G-W%V-%u", DAYS, "2023-12-20"),
    ("Year,Month", "%Y,%m", MONTHS, "2020-10-01"),
    ("Month,Year", "%B,%Y", MONTHS, "2020-10-01"),
    ("month", "%y-%b", MONTHS, "2020-10-01"),
    ("month", "%b-%y", MONTHS, "2020-10-01"),
    ("month", "%m.%Y", MONTHS, "2020-10-01"),
    ("Fiscal Year,Month", lambda t: f"{t.year + (t.month > 9)},{t.month}", MONTHS, "2021 10"),
    ("Year,Month", lambda t: f"FY{t.year + (t.month > 9)},{t:%b}", MONTHS, "FY2021 Oct"),
    ("week", "%G-W%V", WEEKS, "2023-W32"),
    ("year,week", "%G,%V", WEEKS, "2023-W32"),
    ("week", "%V", WEEKS, "32"),
    ("year,quarter", lambda t: f"{t.year},Q{t.quarter}", QUARTERS, "2010-01-01"),
    ("period", lambda t: f"Q{t.quarter} FY{t:%y}", QUARTERS, "Q1 FY10"),
    ("year", lambda t: f"{t.year}/{(t.year + 1) % 100:02}", YEARS, "1980/81"),
    ("year", "FY%y", YEARS, "FY80"),
    ("when", "%d-%b-%Y %I.%M.%S.000000 %p", HOURS, HOUR),
    ("when", lambda t: f"/Date({t.value // 10**6})/", HOURS, HOUR),
    ("when", lambda t: f"{t:%Y. %m. %d.} {['오전', '오후'][t.hour > 11]} {t:%I:%M}", HOURS, HOUR),
    ("Date,Time", "%Y-%m-%d,%H%M", pd.date_range(HOUR, periods=40, freq="30min"), HOUR),
    ("Date,Hour", "%Y-%m-%d,%H:00-%H:59", HOURS, HOUR),
    ("Date,Hour Ending", "%Y-%m-%d,%H", HOURS, HOUR),
    ("YY,MM,DD,hh", "%Y,%m,%d,%H", HOURS, HOUR),
    ("date", "mercredi %d/%m/%Y", DAYS, "2023-12-20"),
    ("date", '="%Y-%m-%d"', DAYS, "2023-12-20"),
    ("Ticks", lambda t: t.value // 100 + 621355968 * 10**9, HOURS, HOUR),
    ("secs,nsecs", lambda t: f"{t.value // 10**9},{t.hour**5}", HOURS, HOUR),
    ("MJD", lambda t: 60000.5 + (t - HOURS[0]).total_seconds() ** 2, HOURS, 60000.5),
    ("KW", "%V/%G", WEEKS, "32/2023"),
    ("ym", "%Y%m", MONTHS, "2020-10-01"),
    ("period", "FY%y P%m", MONTHS, "FY20 P10"),
    ("yearweek", "%G%V", WEEKS, "2023-W32"),
    ("week", "Week of %b %d %Y", WEEKS, "2023-08-07"),
    ("week", lambda t: t.to_period("W"), WEEKS, "2023-08-07"),
    ("week", lambda t: f"{t:%b %d} - {t + pd.Timedelta(days=8):%b %d %Y}", WEEKS, "2023-08-07"),
]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("header", "time", "times", "first"), TIMES)
def test_a_time_in_any_form_orders_the_rows(header, time, times, first, order, tmp_path):
    found = read(tmp_path, csv(f"{header},y", time, times, order=order))
    assert (found.names, found.values.tolist(), found.labels[0]) == (["y"], VALUES, first)


def test_fiscal_years_that_could_all_be_months(tmp_path):
    rows = "".join(f"{2000 + i}/{i + 1:02},{v}\n" for i, v in enumerate(VALUES[:12]))
    assert read(tmp_path, "year,y\n" + rows).labels[7] == "2007/08"


@pytest.mark.parametrize(
    "time", ["%b %d", "%d-%b", "%m/%d", "%d.%m.", "%a %d %b", "%b %d 08:15:00"]
)
def test_dates_without_a_year_keep_the_order_of_the_file(time, tmp_path):
    found = read(tmp_path, csv("date,y", time))
    assert (found.values.tolist(), found.labels) == (VALUES, list(DAYS.strftime(time)))
    assert "no year" in found.notes and "backwards" not in found.notes
    assert "backwards" in read(tmp_path, csv("date,y", time, order=-1)).notes


@pytest.mark.parametrize("time", ["%d.%m", "%m%d%Y"])
def test_dates_that_look_like_numbers_are_not_sorted_as_numbers(time, tmp_path):
    assert read(tmp_path, csv("date,y", time)).values.tolist() == VALUES


@pytest.mark.parametrize("zones", [("GMT+0200", "GMT+0100"), ("CEST", "CET")])
def test_the_hour_that_autumn_repeats(zones, tmp_path):
    stamps = [f"2021-10-31 02:{minute} {zone}" for zone in zones for minute in ("00", "30")]
    rows = "".join(f"{stamp},{v}\n" for stamp, v in zip(stamps, VALUES, strict=False))
    found = read(tmp_path, "time,y\n" + rows)
    assert (found.values.tolist(), found.labels[2]) == (VALUES[:4], "2021-10-31T02:00:00+01:00")


def test_a_log_with_spaces_in_its_time(tmp_path):
    found = read(tmp_path, csv("", "%b %d %H:%M:%S", HOURS).replace(",", " "))
    assert (found.values.tolist(), found.labels[0]) == (VALUES, "Dec 31 01:00:00")


@pytest.mark.parametrize(
    ("cells", "values", "note"),
    [
        (["121 ms", "1.2 s", "980ms", "0"], [121, 1200, 980, 0], "in ms: '1.2 s' is 1200"),
        (["3 GB", "512 MB", "2 GB"], [3, 0.512, 2], "in GB"),
        (["900 MiB", "1.5 GiB", "800 MiB"], [900, 1536, 800], "in MiB"),
        (["950", "1.2K", "3M"], [950, 1200, 3e6], "'3M' is 3e+06"),
        (["950 req/s", "1.2K req/s", "70 req/s"], [950, 1200, 70], "in req/s"),
        (["5 m", "30 s", "2 m"], [5, 0.5, 2], "in m"),
        (["5 m", "1 km", "2 m"], [5, 1000, 2], "in m"),
        (["1 day", "3 days", "2 weeks", "9 days"], [1, 3, 14, 9], "in days"),
        (["1m 40s", "1h2m3.5s", "PT2M", "1 days 00:00:01"], [100, 3723.5, 120, 86401], "in s"),
        (["0:25:13", "1:02:00", "0:24:00"], [1513, 3720, 1440], "in s"),
        (["-3.5°C", "2°C", "1°C"], [-3.5, 2, 1], "in °C"),
        (['"1,5 kg"', '"2,25 kg"', "700 g"], [1.5, 2.25, 0.7], "in kg"),
        (["<1", "<1", "40", ">100"], [0.5, 0.5, 40, 100], "3 bound(s): read '<1' as 0.5"),
        (["~5", "7.5 ± 0.2", "6*", "8 p", '="9"'], [5, 7.5, 6, 8, 9], "'~5' in column 'y' as 5"),
        (["5%", "<1%", "12%"], [0.05, 0.005, 0.12], "'5%' in column 'y' as 0.05"),
    ],
)
def test_units_and_bounds(cells, values, note, tmp_path):
    rows = "".join(f"{day:%Y-%m-%d},{cell}\n" for day, cell in zip(DAYS, cells, strict=False))
    found = read(tmp_path, "date,y\n" + rows)
    np.testing.assert_allclose(found.values, values, rtol=1e-12)
    assert note in found.notes


@pytest.mark.parametrize(
    "labels", [["2xx", "5xx"], ["1st", "2nd"], ["12C", "3D", "7E", "9Q"], ["#f00", "#0f0"]]
)
def test_labels_that_are_no_numbers_and_no_comments(labels, tmp_path):
    assert read(tmp_path, "\n".join(["kind", *labels * 5])).values.tolist() == labels * 5


@pytest.mark.parametrize(
    ("header", "footer", "names", "note"),
    [
        ("date,y\nyyyy-mm-dd,kg", "", ["y"], "line(s) 2 above"),
        ("date,y\nday,euros", "", ["y"], "line(s) 2 above"),
        ("Report,Sales\nRows,40\n\ndate,y", "", ["y"], "line(s) 1, 2 above"),
        ("lat,lon,height\n52.5,13.4,38\n\ndate,y", "", ["y"], "line(s) 1, 2 above"),
        ("Station,Oslo\nStart,2020-01-01\ndate,y", "", ["y"], "line(s) 1, 2 above"),
        ("Price,Close\nTicker,ABC\nDate,", "", ["Close"], "time: Date"),
        ('# a "note\n# date,y', "", ["y"], "line(s) 1 above"),
        ("date,y\nTotal,4000", "", ["y"], "line(s) 2: a total"),
        (f"date,y\n,{TOTAL}", "", ["y"], "line(s) 2: a total"),
        ("date,y", ",4000", ["y"], "line(s) 42 below"),
        ("date,y", "Min,1\nMax,3", ["y"], "line(s) 42, 43 below"),
        ("date,y", "#2024-01-29,5", ["y"], "line(s) 42: a comment"),
        ("date,y", "\n# costs\n" + csv("date,z"), ["y"], "another table from line 44"),
        ("#date,y\n#day,m/s", "", ["y"], "line(s) 2 above"),
        ("date,y,code\n20d,14n,10s", "", ["y"], "line(s) 2 above"),
        ("date,y", "Source: a, b, and c", ["y"], "line(s) 42 below"),
    ],
)
def test_what_stands_above_and_below(header, footer, names, note, tmp_path):
    found = read(tmp_path, csv(header, footer=footer))
    assert (found.names, found.values.tolist(), found.labels[0]) == (names, VALUES, "2023-12-20")
    assert note in found.notes


def test_the_line_of_the_names_can_be_given(tmp_path):
    assert read(tmp_path, csv("date,title\nwhen,mass"), header="2").names == ["mass"]
    with pytest.raises(InputError, match="--header 99 names no line"):
        read(tmp_path, csv("date,y"), header="99")


@pytest.mark.parametrize(
    ("last", "kept"),
    [
        ("Average user,77", True),
        ("#140,77", True),
        ("# 1 seller,77", True),
        ("# see above, please", False),
        ("Total,77", False),
        (f"All,{TOTAL}", False),
    ],
)
def test_a_row_is_data_where_it_fits_the_table(last, kept, tmp_path):
    found = read(tmp_path, csv("build,y", lambda t: f"#{t.day_of_year}", footer=last))
    assert found.values.tolist() == VALUES + [77] * kept


def test_two_rows_of_names(tmp_path):
    names = pd.MultiIndex.from_product([["Close", "Open"], ["A", "B"]], names=["Price", "Ticker"])
    frame = pd.DataFrame(np.add.outer(VALUES, range(4)), DAYS.rename("Date"), names)
    assert read(tmp_path, frame.to_csv()).names == ["Close A", "Close B", "Open A", "Open B"]
    top = [[None, "North", None, "South"], ["Date", "Units", "Revenue", "Units", "Revenue"]]
    found = read(tmp_path, workbook(top + frame.reset_index().values.tolist()))
    assert found.names == ["North Units", "North Revenue", "South Units", "South Revenue"]


def test_the_columns_that_are_left_out_are_listed(tmp_path):
    frame = pd.DataFrame({"date": DAYS, "y": VALUES, "note": "a", "status": 200, "gap": None})
    frame = frame.assign(pid=np.arange(40) ** 2 % 17, month=DAYS.month)
    assert read(tmp_path, frame.to_csv()).notes == (
        "Using values: y (--column); time: date (--time). Left out: 1 (a row number); "
        "note (text); status (constant); gap (empty); pid (an identifier); month (a time)."
    )


@pytest.mark.parametrize(
    ("keys", "groups"),
    [
        ({"shop": ["#a", "Average user"]}, ["#a", "Average user"]),
        ({"store": [7, 3]}, ["7", "3"]),
        ({"region": list("nnss"), "item": list("abab")}, ["n / a", "n / b", "s / a", "s / b"]),
    ],
)
def test_repeated_dates_beside_names_are_groups(keys, groups, tmp_path):
    frame = pd.DataFrame({"date": DAYS, "y": VALUES}).merge(pd.DataFrame(keys), "cross")
    merged = frame.assign(date=frame.date.mask(frame.date.duplicated()))
    for form in (frame, frame.sort_values(list(keys), kind="stable"), merged):
        found = read(tmp_path, form.to_csv(index=False))
        assert (sorted(found.groups), found.values.tolist()) == (sorted(groups), VALUES)
        assert f"--by {'+'.join(keys)}" in found.notes
    assert "with --by" in read(tmp_path, frame[["date", "y"]].to_csv(index=False)).notes


def line(*cells):
    return ",".join(map(str, cells)) + "\n"


@pytest.mark.parametrize(
    ("content", "names", "first"),
    [
        (line(*VALUES), ["1"], None),
        (line("t", *range(40)) + line("y", *VALUES), ["y"], 0),
        (line("shop", *DAYS.date, "Total") + line("A", *VALUES, 5), ["A"], "2023-12-20"),
        (
            "Source,WDI\n\n"
            + line("Name", "Code", *YEARS.year)
            + line("Chad", "TD", *VALUES)
            + line("Peru", "PE", *VALUES[::-1]),
            ["Chad", "Peru"],
            1980,
        ),
        (line("Date", *DAYS.date) + line("A", *VALUES), ["A"], "2023-12-20"),
        (line("Year", *YEARS.year) + line("A", *VALUES), ["A"], 1980),
        (line("id", *range(1, 41)) + line("A", *VALUES), ["A"], 1),
        (line("id", *(f"Day {i}" for i in range(40))) + line("A", *VALUES), ["A"], "Day 0"),
        (workbook([["shop", *DAYS], ["A", *VALUES]]), ["A"], "2023-12-20"),
    ],
    ids=["one row", "named rows", "dates", "years", "Date", "Year", "a count", "days", "workbook"],
)
def test_a_table_on_its_side_is_turned(content, names, first, tmp_path):
    found = read(tmp_path, content)
    assert (found.names, found.values.tolist(), (found.labels or [None])[0]) == (
        names,
        VALUES,
        first,
    )
    assert "--turn no" in found.notes


PAIRS = [[second, str(value)] for second, value in zip(SECONDS, VALUES, strict=True)]
STAMPS, FRAME = list(map(str, HOURS)), pd.DataFrame({"time": HOURS, "y": VALUES})
JSON = {
    "prometheus": (
        {
            "data": {
                "result": [{"metric": {"job": job, "n": "up"}, "values": PAIRS} for job in "ab"]
            }
        },
        "value",
        ["a", "b"],
    ),
    "one result": ({"data": {"result": [{"metric": {}, "values": PAIRS}]}}, "value", []),
    "graphite": (
        [
            {"target": "a", "datapoints": [p[::-1] for p in PAIRS]},
            {"target": "b", "datapoints": [[1, 1.8e9]] * 3},
        ],
        "1",
        ["a", "b"],
    ),
    "columns": ({"lat": 5.1, "hourly": {"time": STAMPS, "rain": VALUES}}, "hourly.rain", []),
    "series of columns": (
        {"r": [{"id": i, "at": STAMPS, "v": VALUES} for i in "ab"]},
        "v",
        ["a", "b"],
    ),
    "nested records": (
        {
            "hits": [
                {"at": t, "m": {"p99": v}, "tags": list("abc")}
                for t, v in zip(STAMPS, VALUES, strict=True)
            ]
        },
        "m.p99",
        [],
    ),
    "grafana": (
        {
            "schema": {"fields": [{"name": "t"}, {"name": "v"}]},
            "data": {"values": [STAMPS, VALUES]},
        },
        "v",
        [],
    ),
    "a sheet's range": ({"values": [["t", "v"], *PAIRS]}, "v", []),
    "after a page": ([{"page": 1}, [{"t": t, "v": v} for t, v in PAIRS]], "v", []),
    "keyed by name": (
        {name: [{"t": t, "v": v} for t, v in PAIRS[:n]] for name, n in (("a", 40), ("b", 30))},
        "v",
        ["a", "b"],
    ),
    "keyed by time": (dict(zip(STAMPS[::-1], VALUES[::-1], strict=True)), "value", []),
} | {
    orient: (json.loads(FRAME.to_json(orient=orient, date_format="iso")), "y", [])
    for orient in ("split", "index", "columns", "table")
}


@pytest.mark.parametrize("form", JSON)
def test_nested_json(form, tmp_path):
    document, name, groups = JSON[form]
    found = read(tmp_path, json.dumps(document, indent=1))
    assert (found.names, found.groups, found.labels[0]) == ([name], groups, HOUR)
    assert found.values.tolist() == VALUES


@pytest.mark.parametrize("flags", [{}, {"decimal": ","}])
def test_typed_cells_are_never_parsed_again(flags, tmp_path):
    frame = pd.DataFrame({"y": [1.234, 2.345, 3.125], "z": ["2,5", "1,5", "7,25"]})
    mixed = workbook([["y"], [1.234], [2.345], [3.125], ["2,5"]])
    for content in (written(frame.to_parquet), frame.to_json(orient="records"), mixed):
        assert read(tmp_path, content, **flags).values[:3].tolist() == [1.234, 2.345, 3.125]
    assert read(tmp_path, mixed, **flags).values[3] == 2.5


def test_the_types_of_parquet(tmp_path):
    columns = {
        "at": pd.date_range("2021-10-31", periods=40, freq="30min", tz="Europe/Paris"),
        "wait": pd.to_timedelta(VALUES, "s"),
        "cost": [{"net": decimal.Decimal(str(v))} for v in VALUES],
        "tags": [[1]] * 40,
        "kind": pd.Categorical(["a", None] * 20),
        "count": pd.array([1, None, 3, 9] * 10),
    }
    found = read(tmp_path, written(pd.DataFrame(columns).to_parquet))
    assert found.names == ["wait", "cost.net", "count"] and "Left out tags" in found.notes
    assert found.labels[6] == "2021-10-31T02:00:00+01:00"
    np.testing.assert_allclose([found.values, found.table.numbers(2)], [VALUES] * 2)
    assert found.table.labels(3)[:2].tolist() == ["a", None]


ROWS = [["date", "y"], *zip(DAYS, VALUES, strict=True)]


@pytest.mark.parametrize("state", ["visible", "hidden", "veryHidden"])
def test_the_sheet_is_the_visible_table(state, tmp_path):
    def before(book):
        sheet = book.create_sheet("other", 0)
        cover = [["Made on", datetime.date(2024, 1, 1)], ["Rows", 40], ["Version", 2]]
        for row in cover if state == "visible" else [["k"], *([i * i] for i in range(50))]:
            sheet.append(row)
        sheet.sheet_state, book.active = state, 1

    content = workbook(ROWS, before)
    found = read(tmp_path, content)
    assert found.values.tolist() == VALUES and "not 'other'" in found.notes
    assert state == "visible" or read(tmp_path, content, sheet="Other").names == ["k"]


def test_a_formula_without_a_value_is_refused_unless_it_is_a_total(tmp_path):
    assert read(tmp_path, workbook([*ROWS, ["Total", "=SUM(B2:B41)"]])).values.tolist() == VALUES
    with pytest.raises(InputError, match="row 42, holds a formula with no stored value"):
        read(tmp_path, workbook([*ROWS, [datetime.date(2025, 1, 1), "=B41"]]))


def test_merged_cells_and_the_calendar_of_1904(tmp_path):
    def edit(book):
        book.epoch = CALENDAR_MAC_1904
        book.active.merge_cells("A2:A21"), book.active.merge_cells("A22:A41")

    rows = [["ab"[i // 20], 42369 + i % 20, value] for i, value in enumerate(VALUES)]
    found = read(tmp_path, workbook([["shop", "date", "y"], *rows], edit))
    assert (found.groups, found.labels[0]) == (["a", "b"], "2020-01-01")
    assert found.values.tolist() == VALUES[:20]


@pytest.mark.parametrize("name", ["m", "mm", "min", "hr", "q", "index", "sales per day"])
def test_a_measurement_with_a_name_like_a_times_is_kept(name, tmp_path):
    step = [1.5 if name == "index" else 1] * 20 + [4] * 20
    found = read(tmp_path, pd.DataFrame({"year": YEARS.year, name: step}).to_csv(index=False))
    assert (found.names, found.values.tolist(), found.labels[0]) == ([name], step, 1980)


@pytest.mark.parametrize("across", [True, False])
def test_a_calendar_is_one_series_if_asked(across, tmp_path):
    months = pd.date_range("2020-01", periods=12, freq="MS").strftime("%b")
    frame = pd.DataFrame(np.reshape(VALUES[:36], (3, 12)), [2020, 2021, 2022], months)
    frame["Annual"] = frame.sum(axis=1)
    content = frame.to_csv(index_label="Year") if across else frame.T.to_csv(index_label="Month")
    assert "monthly series, give --turn yes" in read(tmp_path, content).notes
    found = read(tmp_path, content, turn="yes")
    assert (found.values.tolist(), found.labels[13]) == (VALUES[:36], "2021-02-01")


def test_counters_and_a_summary_beside_the_table_are_no_signals(tmp_path):
    frame = pd.DataFrame({"step": np.arange(40) ** 2, "y": VALUES, "mean": [3, 9] + [None] * 38})
    found = read(tmp_path, frame.to_csv(index=False))
    assert found.names == ["y"] and "step (a row number); mean (mostly empty)" in found.notes


def test_names_that_take_turns_at_their_own_times_are_pointed_out(tmp_path):
    frame = pd.DataFrame({"time": HOURS, "host": ["a", "b"] * 20, "y": VALUES})
    assert "give --by host" in read(tmp_path, frame.to_csv(index=False)).notes


def test_a_comma_in_a_logs_time_is_no_delimiter(tmp_path):
    content = csv("", "%Y-%m-%d %H:%M:%S;123", HOURS).replace(",", " ").replace(";", ",")
    assert read(tmp_path, content).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("top", "form", "message"),
    [("log", "level=info took={}ms", "too seldom repeats"), ("<html>", "<td>{}</td>", "HTML")],
)
def test_text_that_is_no_table_is_not_taken_for_labels(top, form, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, "\n".join([top, *map(form.format, VALUES)]))


@pytest.mark.parametrize("words", ["Failed Censored", "Y N", "F S", "T F", "WAHR FALSCH", "1 0"])
def test_outcomes_in_words(words, tmp_path):
    rows = "".join(f"{v},{words.split()[i % 2]}\n" for i, v in enumerate(VALUES))
    assert outcomes.observed(read(tmp_path, "age,status\n" + rows).table, 1).tolist() == [1, 0] * 20


@pytest.mark.parametrize("frequency", ["M", "Q", "D"])
def test_the_periods_of_pandas_in_parquet(frequency, tmp_path):
    frame = pd.DataFrame({"when": pd.period_range("2020-10-01", periods=40, freq=frequency)})
    found = read(tmp_path, written(frame.assign(y=VALUES).to_parquet))
    assert (found.names, found.labels[0]) == (["y"], "2020-10-01")
