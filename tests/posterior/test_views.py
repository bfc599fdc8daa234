"""How results are shown: text, frames, ArviZ and pictures."""

import io
import json
import sys
import types

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot

import jaxcp
from jaxcp._display import canvas

matplotlib.use("agg")
NAME = "<b>$\\frac$\x1b[2J"
DAYS = pd.date_range("2024-03-01", periods=90, tz="Europe/Paris")
COUNTS = np.random.default_rng(0).poisson(np.repeat([2, 20, 6], 30))


def detect(index=DAYS):
    return jaxcp.detect(pd.Series(COUNTS, index, name=NAME), jaxcp.Poisson(), changes=range(3))


@pytest.fixture(scope="module")
def post():
    return detect()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


VIEWS = {
    "posterior": lambda post: post,
    "location": lambda post: post.location(1),
    "difference": lambda post: post.difference("rate"),
    "predict": lambda post: post.predict(),
    "several": lambda post: post.predict(exposure=[1, 2]),
    "fitted": lambda post: post.fitted(),
    "pair": lambda post: post.joint_location(),
    "shift": lambda post: post.joint_difference("rate", 1),
    "jump": lambda post: post.jump(1),
    "segments": lambda post: post.segments(),
    "changes": lambda post: post.changes_table("up"),
    "draws": lambda post: post.sample(3),
    "verdict": lambda post: post.ratio("rate").test(1),
}


@pytest.mark.parametrize("view", VIEWS)
def test_every_result_has_every_view(post, view):
    result = VIEWS[view](post)
    assert "\n" not in repr(result)
    assert " at 0x" not in repr(result)
    assert "\x1b" not in result.summary()
    assert "<b>" not in result._repr_html_()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["format"] == 1
    assert len(result.to_frame()) >= 1
    if hasattr(result, "plot"):
        ax = pyplot.subplots()[1]
        assert result.plot(ax) is ax
        assert ax.has_data()
        ax.figure.canvas.draw()


def test_summary(post, monkeypatch):
    summary = post.summary()
    assert "2024-03-31" in summary
    assert "&lt;b&gt;" in post._repr_html_()
    cells = next(line for line in summary.splitlines() if "P(change)" in line).split("|")[1]
    assert [i for i, cell in enumerate(cells) if cell in "▆▇█"] == [22, 43]
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert post.summary().isascii()


def test_frame_and_breakpoints(post):
    frame = post.to_frame()
    assert list(frame.loc[frame["change"], "label"]) == list(DAYS[[30, 60]])
    assert list(frame["segment"]) == list(np.repeat([0, 1, 2], 30))
    np.testing.assert_array_equal(frame["change_prob"], post.change_probs)
    assert json.dumps([post.breakpoints(), post.breakpoints(0)]) == "[[30, 60, 90], [90]]"


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz(post):
    drawn = post.to_arviz(50)["posterior"]
    assert dict(drawn["rate"].sizes) == {"chain": 4, "draw": 50, "segment": 3}
    np.testing.assert_allclose(drawn["changes"].mean(("chain", "draw")), [30, 60], atol=1)


def test_arviz_in_its_nested_form(post, monkeypatch):
    def from_dict(data, *, dims=None):
        return {name: types.SimpleNamespace(attrs={}, **group) for name, group in data.items()}

    monkeypatch.setitem(sys.modules, "arviz", types.SimpleNamespace(from_dict=from_dict))
    assert post.to_arviz(50)["posterior"].rate.shape == (4, 50, 3)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"jaxcp\[arviz\]"):
        post.to_arviz(50)


@pytest.mark.parametrize(
    "index",
    [DAYS, DAYS.tz_localize(None), DAYS.date, pd.period_range("2024-03-01", periods=90, freq="D")],
)
def test_dates_are_drawn_as_dates(index):
    series, changes, counts = detect(index).plot()
    series.figure.canvas.draw()
    x, height = np.array(changes.collections[0].get_segments())[:, 1].T
    assert abs(x[np.argmax(height)] - dates.datestr2num("2024-03-31")) < 0.1
    assert "Apr" in [label.get_text() for label in changes.get_xticklabels()]
    assert max(counts.patches, key=lambda bar: bar.get_height()).get_center()[0] == pytest.approx(2)


def test_columns_of_different_scale_get_their_own_axes(random):
    frame = pd.DataFrame(random.normal(size=(200, 3)) * [1, 1, 1e6], columns=["a", "b", "volume"])
    post = jaxcp.detect(frame, jaxcp.Normal(), changes=1)
    for top in post.plot()[0], post.fitted().plot():
        assert [ax.get_ylabel() for ax in top.figure.axes[:3]] == list(frame)
        assert top.get_ylim()[1] < 10 and top.get_xlim() == top.figure.axes[2].get_xlim()
    assert len(post.plot(columns=["a", "b"])[0].figure.axes) == 3


def test_text_labels_are_drawn_as_they_are():
    changes = detect([f"${i}^$" for i in range(90)]).plot()[1]
    changes.figure.canvas.draw()
    assert r"\$20^\$" in [label.get_text() for label in changes.get_xticklabels()]


def test_long_labels_keep_what_tells_them_apart():
    changes = detect([f"release-candidate-build-{i:04}" for i in range(90)]).plot()[1]
    changes.figure.canvas.draw()
    assert "release-...ild-0050" in [label.get_text() for label in changes.get_xticklabels()]


def test_of_many_columns_one_that_moved_is_drawn(random):
    frame = pd.DataFrame(random.normal(size=(90, 7)), columns=list("abcdefg"))
    frame.loc[50:, "g"] += 20
    top = jaxcp.detect(frame, jaxcp.Normal(vary="mean"), changes=1).plot()[0]
    assert [ax.get_ylabel() for ax in top.figure.axes[:6]] == list("abcdeg")


def test_a_long_series_is_thinned_and_keeps_its_extremes(random):
    y = random.poisson(np.repeat([3, 6], 10_000))
    y[4321] = 15
    series, changes, _ = jaxcp.detect(y, jaxcp.Poisson(), changes=1).plot()
    ranges = np.array(series.collections[0].get_segments())
    assert len(ranges) == canvas.COLUMNS
    assert ranges[ranges[:, 0, 0] < 9000, 1, 1].max() == 15
    assert np.array(changes.collections[0].get_segments())[:, 1, 1].sum() == pytest.approx(1)


def test_saving(post, tmp_path):
    canvas.save(post.location().plot(), tmp_path / "a.PNG")
    assert (tmp_path / "a.PNG").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(jaxcp.InputError, match="format"):
        canvas.save(post.location().plot(), tmp_path / "a.txt")
    assert [path.name for path in tmp_path.iterdir()] == ["a.PNG"]
    assert not pyplot.get_fignums()
    with pytest.raises(jaxcp.InputError, match="not a matplotlib Axes"):
        post.plot("a.png")
