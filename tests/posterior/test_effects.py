"""What each change did: its kind, its jump, and the tables that list them."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions
from scipy import stats

import jaxcp
from jaxcp._numerics import splitmix
from jaxcp._posterior.effects import sides

T = np.arange(200)
AFTER = T >= 100
NOISE = np.random.default_rng(0).normal(size=(3, 200))
POISSON = jaxcp.Poisson(prior=distributions.Gamma(2.0, 0.5))
COUNTS = np.random.default_rng(1).poisson(np.repeat([4, 7], 30))
DAYS = pd.date_range("2024-03-01", periods=60)


def only(post):
    (change,) = json.loads(json.dumps(post.to_dict(), allow_nan=False))["changes"]
    return change


@pytest.mark.parametrize(
    ("y", "kinds", "jump"),
    [
        (100 + 20 * AFTER + NOISE[0], ["level"], 20),
        (100 + (1 + 2 * AFTER) * NOISE[0], ["spread"], 0),
        (0.03 * T + 5 * AFTER + NOISE[1] / 2, ["level"], 5),
        (0.1 * (T - 100) * AFTER + NOISE[2] / 2, ["slope"], 0),
    ],
)
def test_the_default_says_what_changed(y, kinds, jump):
    post = jaxcp.detect(y)
    change = only(post)
    assert change["kinds"] == kinds and f"  {kinds[0]} " in post.summary()
    low, high = post.jump().interval(0.99)
    assert low < jump < high < low + 2.5
    assert change["after"] - change["before"] == pytest.approx(change["jump"]["mean"])
    np.testing.assert_allclose(change["jump"]["interval"], post.jump().interval(), atol=0.1)


def test_a_jump_against_the_gamma_posteriors():
    post = jaxcp.detect(COUNTS, POISSON, changes=1)
    k, sums = np.arange(1, 60), np.cumsum(COUNTS)[:-1]
    before = stats.gamma(2 + sums, scale=1 / (0.5 + k))
    after = stats.gamma(2 + COUNTS.sum() - sums, scale=1 / (60.5 - k))
    probs, change = post.change_probs[1:], only(post)
    assert change["before"] == pytest.approx(probs @ before.mean(), abs=0.04)
    assert post.jump().mean == pytest.approx(probs @ (after.mean() - before.mean()), abs=0.02)
    assert change["percent"] == pytest.approx(100 * change["jump"]["mean"] / change["before"])
    fixed = post.jump(given=[10])
    assert fixed.std == pytest.approx(np.sqrt(before.var() + after.var())[9], rel=0.03)
    levels = before.ppf(((np.arange(2000) + 0.5) / 2000)[:, None])
    for asked, bar in ({"min_jump": 3}, levels + 3), ({"min_percent": 70}, 1.7 * levels):
        chance = change["probability"] * (probs @ after.sf(bar).mean(0))
        (found,) = post.changes_table("up", min_probability=0, **asked)["match_probability"]
        assert 0.1 < chance < 0.9 and found == pytest.approx(chance, abs=0.03)
    assert len(post.changes_table("down")) == 0


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (jaxcp.Normal(vary="mean"), {}),
        (jaxcp.Normal(vary="mean"), {"changes": jaxcp.Epidemic()}),
        (jaxcp.Normal(), {"changes": 2, "dtype": "float32"}),
    ],
)
def test_other_solvers_agree_with_the_difference_of_the_means(model, settings):
    y = 1000 + 4 * ((T >= 60) & (T < 140)) + NOISE[0]
    y[[0, 70]] = np.nan
    post = jaxcp.detect(y, model, **settings)
    for j, change in enumerate(post.to_dict()["changes"]):
        expected = post.difference("mean", j, given=post.changes).interval()
        np.testing.assert_allclose(change["jump"]["interval"], expected, atol=0.05)
    table = post.segments()
    assert (list(table["start"]), list(table["size"])) == ([0, 60, 140], [59, 79, 60])
    np.testing.assert_allclose(table["mean"], [1000, 1004, 1000], atol=0.3)


def test_a_regression_gives_its_coefficients():
    post = jaxcp.detect(
        1 + NOISE[0] * (1 + 2 * AFTER) + NOISE[1] / 9, jaxcp.Regression(), x=NOISE[0], changes=1
    )
    change = only(post)
    assert "slope" in change["kinds"] and "slope: coefficients [" in post.summary()
    np.testing.assert_allclose(list(change["coefficients"].values()), [[1, 1], [1, 3]], atol=0.05)


def test_levels_are_for_one_unit_of_exposure_and_without_the_season():
    post = jaxcp.detect(10 * COUNTS, POISSON, changes=1, exposure=10)
    assert "one unit of exposure" in post.summary() and 3 < only(post)["before"] < 5
    counts = np.repeat([40, 80], 30) * np.resize([0.5, 1, 1.5], 60)
    post = jaxcp.detect(counts, POISSON, changes=1, season=3)
    assert "exposure" not in post.summary() and only(post)["jump"]["mean"] == pytest.approx(
        40, abs=2
    )


def test_a_markov_chain_changes_in_correlation():
    post = jaxcp.detect(np.where(AFTER, T % 2, T // 10 % 2), jaxcp.Markov(), changes=1)
    assert "correlation" in only(post)["kinds"]


def test_a_small_jump_on_a_huge_level():
    change = only(jaxcp.detect(1e14 + 100 * AFTER + 5 * NOISE[0], jaxcp.Normal(), changes=1))
    assert change["kinds"] == ["level"] and change["jump"]["mean"] == pytest.approx(99, abs=2)


def test_a_sampler_gives_its_own_draws():
    y, model = NOISE[0] + 3 * AFTER, jaxcp.Normal(vary="mean", prior=jaxcp.Hierarchical())
    post = jaxcp.detect(y, model, changes=1, method=jaxcp.Gibbs(draws=500))
    assert post._reported.draws._trace
    assert only(post)["jump"]["mean"] == pytest.approx(post.difference("mean").mean, abs=0.01)
    assert post.segments()["mean"][1] == pytest.approx(post.parameter("mean", 1).median, abs=0.01)


def test_columns_are_named():
    frame = pd.DataFrame(
        {"a": NOISE[0] + 3 * AFTER, "b": NOISE[1] * (1 + 3 * AFTER), "c": NOISE[2]}
    )
    post = jaxcp.detect(frame, jaxcp.Normal(), changes=1)
    change = only(post)
    assert change["column_kinds"] == {"a": ["level"], "b": ["spread"]}
    assert change["columns"] == ["a", "b"] and change["percent"]["c"] is None
    assert post.jump()["a"].mean == pytest.approx(post.changes_table()["jump[a]"][0], abs=0.02)
    assert "a: level" in post.summary() and "mean[c]" in post.segments().to_frame()
    frame["c"] = np.where(AFTER, 0.9 * NOISE[0] + 0.44 * NOISE[2], NOISE[2])
    assert only(jaxcp.detect(frame, jaxcp.Normal(), changes=1))["column_kinds"]["c"] == [
        "correlation"
    ]


class Bare(jaxcp.SegmentModel):
    """Normal with variance 1 and a standard normal mean, and no parameters."""

    def statistics(self, row):
        return jnp.ones_like(row.y), row.y

    def log_marginal(self, statistics, power=1.0):
        size, total = (power * part for part in statistics)
        return (total**2 / (1 + size) - jnp.log1p(size)) / 2


def test_a_family_without_parameters_gets_plain_means():
    y = NOISE[0] + 5 * AFTER
    post = jaxcp.detect(y, Bare(), changes=1)
    assert only(post)["jump"]["mean"] == pytest.approx(y[100:].mean() - y[:100].mean(), abs=0.01)
    assert "plain means" in post.summary() and "plain means" in repr(post.jump())


def test_a_summary_draws_only_what_it_prints_and_agrees_with_the_json(monkeypatch):
    y = np.tile(np.repeat([1, 60], 30), 60)
    post = jaxcp.detect(y, POISSON)
    assert "... and 99 more ..." in post.summary() and len(post._reported._figures) == 20
    monkeypatch.setattr(sides, "_QUICK_WORK", 0)
    printed, every = post._reported.entries([118]), jaxcp.detect(y, POISSON).to_dict()["changes"]
    assert printed[0]["jump"]["interval"] == pytest.approx(every[118]["jump"]["interval"])
    expected = np.resize([1, -1], 119) * 59 * 30 / 30.5
    np.testing.assert_allclose([change["jump"]["mean"] for change in every], expected, atol=0.5)


def test_a_possible_change_is_shown_and_marked():
    coal = jaxcp.datasets.load("coal_counts")
    post = jaxcp.detect(coal["disasters"], jaxcp.Poisson(), index=coal["year"])
    assert list(post.labels) == [1892] and post.count_probs.argmax() == 2
    (possible,) = post.to_dict()["possible_changes"]
    assert possible["label"] == 1948 and "possible: level" in post.summary()
    assert post.probability_between(92, 103) <= possible["probability"] < 0.7
    assert list(post.changes_table()["label"]) == [1892]
    assert list(post.changes_table("down", min_probability=0.3)["label"]) == [1892, 1948]
    assert post.probability_between("1887", 1896.0) == post.probability_between(36, 45)
    with pytest.warns(jaxcp.ReliabilityWarning, match='"1887"'):
        post.probability_between(1887, 1896)


@pytest.mark.parametrize(
    "index",
    [DAYS, DAYS.tz_localize("Asia/Tokyo"), DAYS.date, DAYS.to_period("D"), DAYS.astype(str)],
)
def test_labels_go_in_and_come_out(index):
    post = jaxcp.detect(pd.Series(COUNTS, index), POISSON, changes=1)
    for first, last in (("2024-03-29", "2024-04-02"), index[[28, 32]]):
        assert post.probability_between(first, last) == post.probability_between(28, 32) > 0.1
        assert post.probability([first]) == post.probability([28])
        assert post.jump(given=[last]).mean == post.jump(given=[32]).mean
        assert post.location().cdf(first) == post.location().cdf(28)
    low, high = post.location().interval()
    assert post.location().label_interval() == (index[low], index[high])
    assert only(post)["label_interval"][0][:10] == str(DAYS[only(post)["interval"][0]])[:10]
    for bad in ("2031-01-01", "soon", None):
        with pytest.raises(jaxcp.InputError, match="label of no row"):
            post.probability([bad])


def test_candidates_may_be_labels():
    y, dates = pd.Series(COUNTS, DAYS), ["2024-03-10", "2024-03-30 12:00", "2025-01-01"]
    expected = jaxcp.detect(COUNTS, POISSON, changes=1, candidates=[9, 30])
    post = jaxcp.detect(y, POISSON, changes=1, candidates=dates)
    np.testing.assert_array_equal(post.change_probs, expected.change_probs)
    assert (
        post.joint_difference("rate").given(DAYS[30]).mean
        == post.difference("rate", given=[30]).mean
    )
    batch = jaxcp.detect_batch([y, y[20:]], POISSON, changes=1, candidates=dict.fromkeys(dates, 1))
    assert [np.flatnonzero(probs).tolist() for probs in batch.change_probs] == [[9, 30], [10]]


def test_refusals():
    post = jaxcp.detect(COUNTS, POISSON, changes=1)
    for ask, message in [
        (lambda: post.jump(1), "no change 1"),
        (lambda: post.changes_table("higher"), "'up', 'down'"),
        (lambda: post.changes_table(min_jump=-1), "at least 0"),
        (lambda: post.changes_table(min_probability=90), "from 0 to 1"),
        (lambda: post.probability_between("2024", 5), "has no labels"),
    ]:
        with pytest.raises(jaxcp.InputError, match=message):
            ask()


def test_splitmix_gives_independent_draws_from_neighbouring_seeds():
    def draw(seed):
        first, second = jax.random.split(splitmix.key(seed))
        return jnp.append(jax.random.uniform(first, (2,)), jax.random.uniform(second))

    with jax.enable_x64():
        drawn = np.asarray(jax.jit(jax.vmap(draw))(np.arange(100_000, dtype=np.uint32)))
        # The first output of the published generator from the state 0.
        assert splitmix._words(jnp.uint64(0), ()) == np.uint64(0xE220A8397B1DCDAF)
    points = np.column_stack([drawn[::2], drawn[1::2]])
    assert stats.chisquare(np.histogramdd(points, 4, [(0, 1)] * 6)[0].ravel()).pvalue > 0.001


def test_ranks_name_a_change_in_spread_and_only_that():
    noise = np.random.default_rng(1).normal(size=120)
    late = np.arange(120) >= 60
    [wider] = jaxcp.detect(noise * (1 + 5 * late), jaxcp.Ranks(), changes=1).to_dict()["changes"]
    assert wider["kinds"] == ["spread"]
    assert wider["spread"] == pytest.approx({"before": 1, "after": 6}, rel=0.4)
    [higher] = jaxcp.detect(noise + 3 * late, jaxcp.Ranks(), changes=1).to_dict()["changes"]
    assert higher["kinds"] == ["level"]
