"""`detect(y)` with no settings: the model that it chooses, hard inputs, and simulated series."""

import numpy as np
import pandas as pd
import pytest

import jaxcp
from bench import scores, simulated
from jaxcp._detect.default_model import default_model

HALF = np.arange(120) >= 60


@pytest.fixture
def step(random):
    """Short enough to share one compiled shape with the other tests."""
    return random.normal(size=120) + 3 * HALF


def changes(y, **settings):
    post = jaxcp.detect(y, **settings)
    assert np.all((post.change_probs >= 0) & (post.change_probs <= 1))
    return post.changes.tolist()


def chosen(y, **columns):
    return type(default_model(y, columns)).__name__


def test_the_model_follows_the_kind_of_values(random, step):
    assert chosen(step) == chosen(np.round(step)) == chosen(np.c_[step, step]) == "RobustTrend"
    assert chosen(HALF) == chosen(HALF * 1.0) == chosen([True, None, False]) == "Binomial"
    assert chosen(["up", "down", None] * 5) == chosen(pd.Categorical(list("abab"))) == "Multinomial"
    counts = random.poisson(3 + 5 * HALF)
    assert chosen(counts) == chosen(random.poisson(0.3, 300)) == "Poisson"
    assert chosen(random.negative_binomial(0.3, 0.1, 300)) == "NegativeBinomial"
    spiked, steady = np.where(np.arange(120) == 30, 40, counts), np.round(step) + 20
    for y in (spiked, steady, np.arange(20), random.poisson(500, 100), [7] * 50):
        assert chosen(y) == "RobustTrend"


def test_the_model_follows_the_columns(step):
    names = [chosen(step, **{name: 1}) for name in ("x", "trials", "exposure", "observed")]
    assert names == ["Regression", "Binomial", "Poisson", "Exponential"]


def test_the_result_names_the_model(step):
    assert jaxcp.detect(step).to_dict()["model"] == "RobustTrend()"


def test_counts_booleans_and_labels(random):
    for y in (random.poisson(2 + 6 * HALF), random.random(120) < 0.05 + 0.9 * HALF):
        [change] = changes(y)
        assert abs(change - 60) <= 3
    assert changes(["a", "b"] * 30 + ["c"] * 60) == [60]


def test_mostly_zero(random):
    counts = random.poisson(0.05, 120)
    assert changes(counts) == []
    counts[np.argmax(counts)] = 2
    assert changes(counts) == []


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e12, 0), (1, 1e9), (-1e90, 0)])
def test_units_and_offset(step, factor, offset):
    moved = jaxcp.detect(step * factor + offset).change_probs
    np.testing.assert_allclose(moved, jaxcp.detect(step).change_probs, atol=1e-4)


def test_a_huge_step_beside_a_small_one(random):
    assert changes(random.normal(size=300) + np.repeat([0, 1e6, 1e6 + 4], 100)) == [100, 200]


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        ([7.0] * 50, []),
        ([0.1] * 50, []),
        ([0.0] * 30 + [1.0] * 30, [30]),
        ([0.1] * 30 + [0.3] * 30, [30]),
        ([-1] * 3 + [5] * 3, [3]),
        (np.repeat([0.5, 1.5, 2.5, 3.5, 100], 20), [20, 40, 60, 80]),
        (np.linspace(0.1, 7, 100), []),
        (np.linspace(0.1, 7, 120) + HALF, [60]),
        ([0.5] * 20 + [9] + [0.5] * 20, []),
    ],
)
def test_no_noise(y, expected):
    assert changes(y) == expected


def test_ties(step):
    assert changes(np.round(step)) == [60]
    step[20:23] = step[20]
    assert changes(step) == [60]


def test_stuck_readings_count_once(step):
    readings = step[40:80]
    once, thrice = jaxcp.detect(readings), jaxcp.detect(np.repeat(readings, 3), changes=1)
    assert changes(np.repeat(readings, 3)) == [60] == (3 * once.changes).tolist()
    expected = jaxcp.detect(readings, changes=1).change_probs
    np.testing.assert_allclose(thrice.change_probs[::3], expected, atol=1e-6)


@pytest.mark.parametrize("size", [10, 1000, -1e50])
@pytest.mark.parametrize("rows", [[0], [1], [50], [50, 51], [118], [119]])
def test_outliers(random, size, rows):
    y = random.normal(size=120)
    y[rows] = size
    assert changes(y) == []


def test_a_burst_of_noise_is_not_taken_for_outliers(random):
    y = random.normal(size=120) * np.repeat([1, 10, 1], [50, 20, 50])
    np.testing.assert_allclose(changes(y), [50, 70], atol=2)


def test_missing_rows(step):
    present = np.setdiff1d(np.arange(120), [0, 1, 58, 59, 60, 119])
    gappy = [value if i in present else None for i, value in enumerate(step)]
    expected = jaxcp.detect(step[present]).change_probs
    for y in (gappy, pd.Series(gappy, dtype="Float64")):
        np.testing.assert_allclose(jaxcp.detect(y).change_probs[present], expected, atol=1e-12)
    assert changes(gappy) == [61]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "empty"),
        ([np.nan] * 3, "missing"),
        ([None] * 3, "missing"),
        ([1.0, np.inf], r"y\[1\] is inf"),
        ([1.0, 2.0, "n/a"], r"y\[2\] is 'n/a', which is text"),
        (["1.5", "2.5", "0.3"], r"y\[0\] is '1.5', which is text"),
        (3.0, "not a series"),
    ],
)
def test_nothing_to_read(y, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.detect(y)


@pytest.mark.parametrize("y", [[1.5], [1.5, 2.5], [1.5, 2.5, 0.3], [1.5, 1.5], [4], [1, 0, 1]])
def test_tiny(y):
    assert changes(y) == []


@pytest.mark.parametrize("change", [2, 118])
def test_at_the_edge(random, change):
    assert changes(random.normal(size=120) + 8 * (np.arange(120) >= change)) == [change]


def test_dtypes_and_layouts(step):
    y = np.round(step * 8) + 40
    expected = jaxcp.detect(y).change_probs
    strided = np.repeat(y, 2)[::2]
    strided.flags.writeable = False
    for other in (*(y.astype(t) for t in ("int8", "uint64", "float16")), strided, y[:, None]):
        np.testing.assert_array_equal(jaxcp.detect(other).change_probs, expected)


def test_float32(step):
    narrow = jaxcp.detect(step + 1e9, dtype="float32").change_probs
    np.testing.assert_allclose(narrow, jaxcp.detect(step).change_probs, atol=2e-3)
    assert changes(np.linspace(0.1, 7, 120) + HALF, dtype="float32") == [60]


def test_an_index_only_labels(step):
    shuffled = pd.Series(step, index=np.arange(120)[::-1])
    assert jaxcp.detect(shuffled).labels.tolist() == [59]
    dates = pd.bdate_range("2020-01-01", periods=120)
    assert jaxcp.detect(pd.Series(step, index=dates)).labels[0] == dates[60]


def test_many_columns(random, step):
    y = random.normal(size=(120, 50))
    assert changes(y) == changes(y[:20]) == []
    assert changes(y + 1.5 * HALF[:, None]) == [60]
    y[:, :2], y[:, 2:] = step[:, None], 7.0
    assert changes(y) == [60]


@pytest.mark.parametrize("name", simulated.NO_CHANGE)
def test_series_without_a_change(name):
    cases = simulated.cases(simulated.NO_CHANGE[name], 20)
    assert sum(bool(changes(y)) for y, _ in cases) <= 2


@pytest.mark.parametrize("name", simulated.ONE_CHANGE)
def test_series_with_one_change(name):
    found = [(changes(y), k) for y, [k] in simulated.cases(simulated.ONE_CHANGE[name], 20)]
    assert sum(len(ours) == 1 and abs(ours[0] - k) <= 10 for ours, k in found) >= 18


def test_a_level_that_wanders_far(random):
    y, true = simulated.wandering(random, 500, 7)
    found = changes(y + 1000 * (np.arange(500) >= true[3]))
    assert scores.matches(true, found) == len(found) == 7
