"""One suite of types and missing values over every library that columns come from."""

import datetime
import decimal
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxcp
from jaxcp._inputs import arrays
from jaxcp._inputs.timeline import plain

HOURS = [datetime.timedelta(hours=h) for h in (36, 6)]
DAYS = [datetime.date(2020, 1, 31), datetime.date(2020, 2, 2)]
TOKYO = [datetime.datetime(2020, 1, d, tzinfo=zoneinfo.ZoneInfo("Asia/Tokyo")) for d in (29, 31)]
NAIVE = [stamp.replace(tzinfo=None) for stamp in TOKYO]


def masked(column):
    kind = column.drop_null().to_numpy(zero_copy_only=False)
    mask = column.is_null().to_numpy(zero_copy_only=False)
    return np.ma.array(kind[np.cumsum(~mask) - 1], mask=mask)


# Each makes one library's column from an Arrow array.
COLUMNS = {
    "list": lambda a: a.to_pylist(),
    "arrow": lambda a: a,
    "arrow in chunks": lambda a: pa.chunked_array([a[:1], a[1:]]),
    "arrow dictionary": lambda a: pa.chunked_array([a.dictionary_encode()]),
    "pandas": lambda a: a.to_pandas(),
    "pandas nullable": lambda a: a.to_pandas().convert_dtypes(),
    "pandas categorical": lambda a: a.to_pandas().astype("category"),
    "pandas on arrow": lambda a: pd.Series(pd.arrays.ArrowExtensionArray(a)),
    "pandas on a dictionary": lambda a: pd.Series(
        pd.arrays.ArrowExtensionArray(a.dictionary_encode())
    ),
    "polars": pl.Series,
    "xarray": lambda a: pd.DataFrame({"a": a.to_pandas()}).to_xarray()["a"],
}
FRAMES = {
    "arrow": lambda t: t,
    "arrow batch": lambda t: t.to_batches()[0],
    "pandas": lambda t: t.to_pandas(),
    "pandas on arrow": lambda t: t.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "polars struct": lambda t: pl.DataFrame(t).to_struct(),
    "xarray": lambda t: t.to_pandas().to_xarray(),
}
NUMBERS = [
    ([1.5, -2.0], pa.float64(), [1.5, -2]),
    ([1.5, -2.0], pa.float32(), [1.5, -2]),
    ([3, -2], pa.int8(), [3, -2]),
    ([3, 2**63], pa.uint64(), [3, 2.0**63]),
    ([True, False], pa.bool_(), [1, 0]),
    ([decimal.Decimal("1.25"), decimal.Decimal(2)], pa.decimal128(5, 2), [1.25, 2]),
    *((HOURS, pa.duration(unit), [1.5, 0.25]) for unit in ("s", "ms", "us", "ns")),
]
DATES = [
    (DAYS, pa.date32(), "2020-01-31"),
    (NAIVE, pa.timestamp("ms"), "2020-01-29"),
    (NAIVE, pa.timestamp("ns"), "2020-01-29"),
    (TOKYO, pa.timestamp("us", "Asia/Tokyo"), "2020-01-29T00:00:00+09:00"),
    (TOKYO, pa.timestamp("ns", "Asia/Tokyo"), "2020-01-29T00:00:00+09:00"),
]


def holed(values, kind):
    return pa.array([values[0], None, values[1]], kind)


@pytest.mark.parametrize("make", [*COLUMNS.values(), masked], ids=[*COLUMNS, "masked"])
def test_numbers_and_labels_keep_their_values_and_their_gaps(make):
    for values, kind, (first, last) in NUMBERS:
        got = arrays.as_numbers("y", make(holed(values, kind)))
        np.testing.assert_array_equal(got, [first, np.nan, last], str(kind))
        got = arrays.as_numbers("y", make(pa.array(values, kind)))
        np.testing.assert_array_equal(got, [first, last], str(kind))
    for labels in (["b", "a"], [7, 2], [True, False]):
        codes, categories = arrays.as_codes("y", make(holed(labels, None)), None)
        np.testing.assert_array_equal(codes, [1, np.nan, 0])
        assert categories == tuple(labels[::-1])


@pytest.mark.parametrize("make", COLUMNS.values(), ids=COLUMNS)
def test_dates_are_labels_with_their_zone_and_never_numbers(make):
    for values, kind, text in DATES:
        column = make(holed(values, kind))
        index = arrays.as_index(column, None)
        assert plain(index[0]) == text
        np.testing.assert_array_equal(arrays.days(index), [0, np.nan, 2])
        assert arrays.days_after(index[0], make(pa.array(values, kind))).tolist() == [0, 2]
        with pytest.raises(jaxcp.InputError, match=r"y\[0\] is 2020-01.*a date"):
            arrays.as_numbers("y", column)
    index = arrays.as_index(make(pa.array(HOURS[::-1])), None)
    assert arrays.days(index).tolist() == [0, 1.25]
    assert arrays.days_after(index[0], HOURS[0]) == 1.25


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_a_frame_is_read_column_by_column(make):
    table = pa.table({str(j): holed(values, kind) for j, (values, kind, _) in enumerate(NUMBERS)})
    expected = np.array([[first, np.nan, last] for *_, (first, last) in NUMBERS]).T
    np.testing.assert_array_equal(arrays.as_numbers("y", make(table)), expected)
    for values, kind, _ in DATES:
        dated = make(pa.table({"y": [1.0, 2.0], "day": pa.array(values, kind)}))
        with pytest.raises(jaxcp.InputError, match=r"y\[0, 1\] is 2020-01.*a date"):
            jaxcp.detect(dated, jaxcp.Normal())


def test_the_coordinates_of_xarray_keep_their_zone():
    y = xr.DataArray(pd.Series([1.0, 2.0], pd.DatetimeIndex(TOKYO)))
    assert plain(arrays.as_index(None, y)[0]) == "2020-01-29T00:00:00+09:00"


def test_rows_in_a_list_keep_their_gaps():
    rows = [*np.ma.masked_equal([[1, -999], [1, 2]], -999), pa.array([None, 3]).dictionary_encode()]
    np.testing.assert_array_equal(arrays.as_numbers("y", rows), [[1, np.nan], [1, 2], [np.nan, 3]])
    labels = list(np.ma.masked_equal(["a", "?", "b"], "?"))
    np.testing.assert_array_equal(arrays.as_codes("y", labels, None)[0], [0, np.nan, 1])


def test_a_batch_and_the_pure_functions_read_the_same_gaps(step):
    values = [None if 60 <= i < 90 else value for i, value in enumerate(step)]
    model, column = jaxcp.Normal(vary="mean"), pa.array(values)
    expected = jaxcp.detect(values, model, changes=1)
    coded = pa.chunked_array([column.dictionary_encode()])
    batch = jaxcp.detect_batch([coded, coded], model, changes=1)
    np.testing.assert_allclose(batch.change_probs[0], expected.change_probs, atol=1e-9)
    evidence = jaxcp.log_evidence(masked(column), model, changes=1)
    assert evidence == pytest.approx(expected.log_evidence, rel=1e-4)


def test_a_message_written_while_tracing_shows_no_tracer(step):
    prior = jaxcp.Hierarchical(mean="flat", precision=1)
    with pytest.raises(jaxcp.InputError, match=r"Hierarchical\(mean='flat', \.\.\.\)"):
        jaxcp.detect(
            step, jaxcp.Normal(vary="both", errors="ar1-restart", prior=prior), changes=range(2)
        )
