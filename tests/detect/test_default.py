"""`detect(y)` with no settings: the model that it chooses, hard inputs, and simulated series."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxcp
from bench import scores, simulated, untidy
from jaxcp._default.wander import Wander
from jaxcp._detect.detect import checked
from jaxcp._inputs import series
from jaxcp._numerics.backend import padded_length

HALF = np.arange(120) >= 60


@pytest.fixture(autouse=True)
def fewer_lengths(monkeypatch):
    """Series of many lengths share two tuned programs, in place of four."""

    def longer(size):
        length = padded_length(size)
        return 2 * length if length in (512, 2048) else length

    monkeypatch.setattr(series, "padded_length", longer)


@pytest.fixture
def step(random):
    """Short enough to share one compiled shape with the other tests."""
    return random.normal(size=120) + 3 * HALF


def changes(y, **settings):
    post = jaxcp.detect(y, **settings)
    assert np.all((post.change_probs >= 0) & (post.change_probs <= 1))
    return post.changes.tolist()


def chosen(y, **columns):
    return type(checked(y, None, "float64", None, **columns).model).__name__.replace(
        "ArmaLines", "Automatic"
    )


def test_the_model_follows_the_kind_of_values(random, step):
    assert chosen(step) == chosen(np.round(step)) == chosen(np.c_[step, step]) == "Automatic"
    assert chosen(HALF) == chosen(HALF * 1.0) == chosen([True, None, False]) == "Binomial"
    assert chosen(["up", "down", None] * 5) == chosen(pd.Categorical(list("abab"))) == "Multinomial"
    counts = random.poisson(3 + 5 * HALF)
    assert chosen(counts) == chosen(random.poisson(0.3, 120)) == "Poisson"
    spiked, steady = np.where(np.arange(120) == 30, 40, counts), np.round(step) + 20
    clumped = random.negative_binomial(0.3, 0.1, 120)
    for y in (spiked, steady, clumped, np.arange(20), random.poisson(500, 100), [7] * 50):
        assert chosen(y) == "Automatic"


def test_the_model_follows_the_columns():
    ones = np.ones(5)
    names = [chosen(ones, **{name: ones}) for name in ("x", "trials", "exposure", "observed")]
    assert names == ["Regression", "Binomial", "Poisson", "Exponential"]


def test_the_result_says_what_it_assumed(step):
    step[30] = 40
    post = jaxcp.detect(step, index=np.arange(120) + 1900)
    said = ["Read as steps or bends in independent noise.", "Taken as outliers: 1930."]
    assert post.to_dict()["model"] == "Automatic()" and post.to_dict()["assumed"] == said
    assert post.summary().splitlines()[-2:] == said and post.diagnostics["outliers"] == [30]
    again = jaxcp.detect(step, post.model)
    np.testing.assert_array_equal(again.change_probs, post.change_probs)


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
    for noise in (0, 1e-4):
        with pytest.warns(UserWarning, match="for float32 to resolve|In float32 these") as caught:
            assert changes(np.linspace(0.1, 7, 120) + HALF + noise * step, dtype="float32") == [60]
        assert "too small beside its range for float32" in str(caught[0].message)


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


@pytest.mark.parametrize("name", untidy.RECIPES)
def test_untidy_series(name):
    cases = [untidy.RECIPES[name](np.random.default_rng(seed)) for seed in range(5)]
    assert sum(case.is_right(changes(case.y)) for case in cases) >= 4


DISTRIBUTIONS = {
    "lognormal": lambda random: random.lognormal(0, 2, 120),
    "Cauchy": lambda random: random.standard_cauchy(120),
    "two modes": lambda random: 5 * (random.random(120) < 0.2) + random.normal(0, 0.1, 120),
    "mostly zero": lambda random: (random.random(120) < 0.1) * random.exponential(size=120),
    "three values": lambda random: random.choice([1.5, 2.5, 7], 120),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_independent_rows_have_no_change(name, random):
    assert sum(bool(changes(DISTRIBUTIONS[name](random))) for _ in range(20)) <= 2


def test_rain_is_the_same_in_tenths(random):
    wet = random.random(120) < 0.2 + 0.6 * HALF
    tenths = np.round(wet * random.gamma(0.8, 80, 120))
    post = jaxcp.detect(tenths / 10)
    assert "ranks" in post.diagnostics["explanations"][0] and abs(post.changes[0] - 60) < 10
    for other in (tenths, 3 - 0.7 * tenths):
        np.testing.assert_allclose(jaxcp.detect(other).change_probs, post.change_probs, atol=1e-6)
    assert post.parameter("mean", 1).mean == pytest.approx(tenths[60:].mean() / 10, rel=0.2)


def test_an_outage_is_fitted(random):
    y = random.normal(100, 5, 120)
    y[50:64] = 0
    assert abs(jaxcp.detect(y).fitted().mean[55]) < 2


def test_one_of_many_columns_is_named(random):
    y = random.normal(size=(120, 50))
    y[60:, 7] += 3
    [change] = jaxcp.detect(y).to_dict()["changes"]
    assert abs(change["index"] - 60) <= 1 and change["columns"] == ["7"]


def test_equal_weights_change_nothing(step):
    post = jaxcp.detect(step, weights=np.full(120, 4.0))
    np.testing.assert_array_equal(post.change_probs, jaxcp.detect(step).change_probs)
    assert post.parameter("variance").median == pytest.approx(4 * step[:60].var(), rel=0.25)


def test_a_batch_is_each_series_alone(random, step):
    walk, season = random.normal(size=120).cumsum(), step + 5 * np.sin(np.arange(120) * np.pi / 6)
    ys = np.stack([step, walk + 20 * HALF, season, np.exp(step), random.poisson(2 + 6 * HALF)])
    batch = jaxcp.detect_batch(ys)
    for i, post in enumerate(map(jaxcp.detect, ys)):
        np.testing.assert_allclose(batch.change_probs[i], post.change_probs, atol=1e-9)
        assert batch.log_evidence[i] == pytest.approx(post.log_evidence)
        assert batch.changes[i].tolist() == post.changes.tolist() == [pytest.approx(60, abs=2)]


def test_a_change_in_correlation_alone(random):
    y = random.normal(size=256)
    y[128:] = lfilter([1], [1, -0.9], y[128:])
    [change] = jaxcp.detect(y).to_dict()["changes"]
    assert abs(change["index"] - 128) < 15 and "correlation" in change["kinds"]


@pytest.mark.parametrize("size", [6, 20, 1000])
def test_a_shift_in_the_last_two_rows(size):
    noises = (np.random.default_rng(seed).normal(size=500) for seed in range(5))
    assert all(498 in changes(noise + size * (np.arange(500) >= 498)) for noise in noises)


def test_the_evidence_of_a_changing_correlation_counts_a_proportional_season(random):
    noise = random.normal(size=256)
    noise[128:] = lfilter([1], [1, -0.9], noise[128:])
    factor = np.tile([0.5, 1.5, 0.6, 1.4], 64)
    y = (100 + np.arange(256) / 8 + noise) * factor
    data = checked(y, None, "float64", None, 4)
    (season,), time = data.timeline.season.cycles, np.arange(256.0)
    assert season.proportional
    post, plain = jaxcp.detect(y, season=4), jaxcp.detect(y / season.parts(time)[0], season=None)
    assert "may change" in post.diagnostics["explanations"][0]
    assert post.log_evidence == pytest.approx(plain.log_evidence - np.log(factor).sum(), abs=0.5)


@pytest.mark.parametrize("size", [10, 12, 16])
def test_a_clear_step_in_a_dozen_rows_is_not_lost_to_ranks(size):
    for seed in range(10):
        y = np.random.default_rng(seed).normal(size=size) + 12 * (np.arange(size) >= size // 2)
        y[size // 2 - 1] = -3
        assert size // 2 in changes(y)


def test_a_row_beside_a_step_is_judged_by_its_own_side():
    y = np.resize([0.3, -1.0, 0.6, -0.2, 0.9, -0.6, 0.1], 120) + 20 * HALF
    y[56:59] = 0, 2.5, 2.5
    for value, named in ((-3.5, []), (-12, [59])):
        y[59] = value
        assert jaxcp.detect(y).diagnostics["outliers"] == named


def test_small_seasonal_counts_are_counts(random):
    rates = np.resize([3, 4, 3, 5, 8, 1, 1], 252) * np.repeat([1, 2], 126)
    post = jaxcp.detect(random.poisson(rates))
    assert (repr(post.model), post.seasons) == ("Poisson()", (7,))
    assert post.changes.tolist() == [pytest.approx(126, abs=6)]
    assert np.mean(np.abs(post.fitted().mean / rates - 1)) < 0.2
    clumped = random.negative_binomial(2, 2 / (2 + 3 * rates))
    assert repr(jaxcp.detect(clumped).model) == "Automatic()"


@pytest.mark.parametrize("rows", [2, 4, 7])
def test_a_step_that_takes_a_few_rows_is_one_change(random, rows):
    y = 40 * np.clip((np.arange(120) - 59) / rows, 0, 1) + random.normal(size=120)
    post = jaxcp.detect(y)
    assert post.changes.tolist() == [pytest.approx(60 + rows / 2, abs=1.5)]
    assert "a few rows" in post.diagnostics["explanations"][0]
    assert post.jump().mean == pytest.approx(40, abs=1)


def test_short_correlated_noise_is_not_taken_for_stairs(random):
    ys = lfilter([1], [1, -0.6], random.normal(size=(40, 120)))
    assert sum(bool(changes(y)) for y in ys) <= 3


@pytest.mark.parametrize("theta", [0.0, 0.5, 0.8])
def test_a_wandering_level_is_that_of_the_dense_smoother(random, theta):
    moves, noise = 1 - theta, theta**0.5
    y = (moves * random.normal(size=200)).cumsum() + noise * random.normal(size=200)
    y[100:] += 50
    rows, many = np.arange(100, 200), np.zeros((4000, 1), int)
    wander = Wander(y, np.arange(200), theta, smooth=False)
    drawn = wander.levels(many + 100, many + 200, 0.3, rows, random)
    steps = np.diff(np.eye(100), axis=0)
    covariance = np.linalg.inv(np.eye(100) + theta / moves**2 * steps.T @ steps)
    mean = covariance @ (y[100:] - 0.3 * rows) + 0.3 * rows
    np.testing.assert_allclose(drawn.mean(0), mean, atol=0.04)
    np.testing.assert_allclose(drawn.std(0), np.sqrt(theta * np.diag(covariance)), 0.35, 1e-9)


def test_a_walk_gets_its_own_levels_and_jump(random, tmp_path):
    level = random.normal(size=120).cumsum() + 20 * HALF
    post = jaxcp.detect(level + random.normal(0, 0.7, 120))
    [change] = post.to_dict()["changes"]
    assert [change["before"], change["after"]] == pytest.approx(level[59:61], abs=1.8)
    low, high = post.jump().interval(0.99)
    assert low < 20 < high < low + 10
    mean, low, high = post.fitted()
    assert np.std(mean - level) < 0.75
    post.save(tmp_path / "walk.jaxcp")
    np.testing.assert_allclose(jaxcp.load(tmp_path / "walk.jaxcp").fitted().mean, mean)
