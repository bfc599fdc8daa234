"""Series that come with names and dates, and the table of their changes."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

import jaxcp

DAYS = pd.date_range("2024-03-01", periods=60)
ROWS = np.arange(60)
WIDE = pd.DataFrame(
    {
        "calm": 5 + ROWS % 3,
        "falls": np.where(ROWS < 40, 9, 3) + ROWS % 3,
        "rises": np.where(ROWS < 20, 5, 30) + ROWS % 3,
    },
    DAYS,
)
LONG = WIDE.rename_axis("day").melt(var_name="shop", value_name="sales", ignore_index=False)
FLAT = LONG.reset_index().sort_values("day", kind="stable")
FORMS = {
    "mapping": lambda: (dict(WIDE), {}),
    "arrays": lambda: (
        {k: v.to_numpy() for k, v in WIDE.items()},
        {"index": dict.fromkeys(WIDE, DAYS)},
    ),
    "columns": lambda: (WIDE, {"by": "columns"}),
    "column": lambda: (WIDE.reset_index(), {"by": "column"}),
    "series groupby": lambda: (LONG.groupby("shop")["sales"], {}),
    "frame groupby": lambda: (FLAT.groupby(["shop"]), {}),
    "chosen columns": lambda: (FLAT.assign(note="x").groupby("shop")[["day", "sales"]], {}),
    "by": lambda: (LONG, {"by": "shop"}),
    "named columns": lambda: (FLAT.assign(h=1), {"by": "shop", "index": "day", "exposure": "h"}),
    "polars": lambda: (pl.from_pandas(FLAT), {"by": "shop"}),
    "arrow": lambda: (pa.Table.from_pandas(FLAT, preserve_index=False), {"by": ["shop"]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_names_and_dates_are_kept(form):
    ys, settings = FORMS[form]()
    batch = jaxcp.detect_batch(ys, jaxcp.Poisson(), **settings)
    assert batch.names == list(WIDE) == list(batch.to_frame()["series"])
    assert [list(changes) for changes in batch.changes] == [[], [40], [20]]
    table = batch.changes_table().to_frame()
    assert list(table["series"]) == ["rises", "falls"]
    assert list(table["label"]) == list(DAYS[[20, 40]])
    np.testing.assert_allclose(table["jump"], [25, -6], atol=0.5)
    assert batch["falls"].to_dict()["changes"][0]["jump"]["mean"] == table["jump"][1]
    lines = batch.summary().splitlines()
    assert lines[0] == "2 of 3 series changed, the clearest first:"
    assert (
        lines[3].split()[:3] == ["rises", "20", "2024-03-21"] and lines[-1] == "No change in calm."
    )


def test_a_frame_of_dates_that_is_read_by_rows_warns():
    with pytest.warns(jaxcp.ReliabilityWarning, match='60 series of 3 values. Give by="columns"'):
        assert len(jaxcp.detect_batch(WIDE, jaxcp.Poisson())) == 60


def test_only_the_changes_that_are_asked_for():
    batch = jaxcp.detect_batch(WIDE, jaxcp.Poisson(), by="columns")
    assert list(batch.changes_table("down")["series"]) == ["falls"]
    assert list(batch.changes_table(min_jump=10)["series"]) == ["rises"]
    empty = batch.changes_table(min_percent=5000)
    assert len(empty) == 0 and {"series", "jump", "match_probability"} <= set(empty.to_frame())


@pytest.mark.parametrize(
    ("ys", "settings", "message"),
    [
        (FLAT, {"by": "store"}, "none of the frame's columns"),
        (WIDE.to_numpy(), {"by": "columns"}, "needs a frame"),
        (FLAT, {"by": "shop", "exposure": np.ones(60)}, "the frame has 180"),
        (FLAT.assign(note="x"), {"by": "shop"}, "note.0. is 'x'"),
        (dict(WIDE), {"exposure": {"calm": np.ones(60)}}, "no entry for 'falls'"),
        ({}, {}, "no series"),
    ],
)
def test_refusals(ys, settings, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.detect_batch(ys, jaxcp.Poisson(), **settings)


def test_series_share_one_axis_of_time():
    y = pd.Series([5] * 20 + [30] * 10, np.arange(2000, 2030))
    ax = jaxcp.detect_batch({"all": y, "late": y[8:]}, jaxcp.Poisson()).plot(Figure().subplots())
    (mesh,) = ax.collections
    edges = mesh.get_coordinates()[0, :, 0]
    assert (edges[mesh.get_array().argmax(1)] + 0.5).tolist() == [2020, 2020]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["all", "late"]
