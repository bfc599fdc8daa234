"""Seasons: found or stated, taken out, and put back. And what `summary` says of a wrong model."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxcp

TIME = np.arange(240)
LATE = TIME >= 140


def wave(period, time=TIME):
    return np.sin(2 * np.pi * time / period) + 0.4 * np.cos(4 * np.pi * time / period)


@pytest.fixture
def noise():
    return np.random.default_rng(1).normal(size=240)


@pytest.mark.parametrize("periods", [(2,), (7,), (12,), (22.8,), (7, 30.4)])
def test_periods_are_found_from_the_values(noise, periods):
    season = sum(6 * wave(period) + 3 * (period == 2) * (TIME % 2) for period in periods)
    post = jaxcp.detect(season + 3 * LATE + noise)
    np.testing.assert_allclose(post.seasons, periods, rtol=3e-3)
    np.testing.assert_allclose(post.changes, [140], atol=2)
    assert np.abs(post.fitted().mean - season - 3 * LATE)[np.abs(TIME - 140) > 3].max() < 1
    assert post.jump().mean == pytest.approx(3, abs=0.5)


def test_a_proportional_season_is_put_back(noise):
    signal = np.where(LATE, 150, 100) * (1 + 0.4 * wave(12))
    post = jaxcp.detect(signal * (1 + 0.02 * noise))
    assert post.changes.tolist() == [140] and "12 rows, proportional" in post.summary()
    np.testing.assert_allclose(post.fitted().mean, signal, rtol=0.02)
    ahead = post.predict(steps=[1, 4, 10])
    expected = 150 * (1 + 0.4 * wave(12, np.array([240, 243, 249])))
    np.testing.assert_allclose(ahead.mean, expected, rtol=0.02)
    np.testing.assert_allclose(np.ptp(ahead.interval(0.68), axis=0), 0.04 * expected, rtol=0.3)


def test_dates_keep_the_phase_through_gaps(random, noise):
    y = pd.Series(5 * wave(7) + 3 * LATE + noise, pd.date_range("2024-01-01", periods=240))
    gappy = y.drop(y.index[random.choice(130, 30, replace=False)])
    for post in (
        jaxcp.detect(gappy),
        jaxcp.detect(gappy, season="week"),
        jaxcp.detect(gappy.reindex(y.index).values),
    ):
        assert post.seasons == (7,) and len(post.changes) == 1


@pytest.mark.parametrize(
    ("step", "name", "period"),
    [("B", "week", 5), ("MS", "year", 12), ("h", "day", 24), ("QE", "year", 4)],
)
def test_the_calendar(noise, step, name, period):
    y = pd.Series(4 * wave(period) + noise, pd.date_range("1950-01-01", periods=240, freq=step))
    assert jaxcp.detect(y).seasons == jaxcp.detect(y, season=name).seasons == (period,)


def test_what_is_no_season(noise):
    alternating = noise + 4 * (TIME // 40 % 2)
    post = jaxcp.detect(alternating)
    assert post.seasons == () and len(post.changes) == 5
    assert jaxcp.detect(noise.cumsum()).seasons == jaxcp.detect(noise).seasons == ()
    seasonal = 5 * wave(12) + noise
    assert jaxcp.detect(seasonal, season=None).seasons == ()
    assert jaxcp.detect(seasonal, jaxcp.Normal()).seasons == ()


def test_each_column_has_its_own(random):
    y = random.normal(size=(240, 2)) + np.c_[5 * wave(12), 3 * LATE]
    post = jaxcp.detect(y)
    assert post.seasons == (12,) and abs(post.changes - 140).max() <= 2
    np.testing.assert_allclose(post.predict().mean, [5 * wave(12, 240), 3], atol=0.6)


@pytest.mark.parametrize("model", [jaxcp.Normal(), jaxcp.Poisson(), jaxcp.NegativeBinomial(50)])
def test_a_stated_season_under_a_named_model(random, model):
    rate = np.where(LATE, 30, 20) * (1 + 0.5 * wave(12))
    y = random.poisson(rate)
    post = jaxcp.detect(y, model, season=12)
    np.testing.assert_allclose(post.changes, [140], atol=6)
    assert np.median(np.abs(post.fitted().mean / rate - 1)) < 0.06
    assert post.predict(steps=4).mean == pytest.approx(30 * (1 + 0.5 * wave(12, 243)), rel=0.1)
    assert "repeats" not in post.summary()
    assert "Give season=12." in jaxcp.detect(y, model).summary()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"season": 1}, "not a season"),
        ({"season": "month"}, "not a season"),
        ({"season": True}, "not a season"),
        ({"season": "week"}, "needs dates"),
        ({"season": 200}, "seen twice"),
        ({"season": 7, "model": jaxcp.Binomial()}, "cannot take a season"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.detect(TIME % 2 + ("model" not in settings), **settings)


def test_a_wrong_model_is_told_its_remedy(random, noise):
    def last(y, model):
        return jaxcp.detect(y, model).summary().splitlines()[-1]

    assert 'errors="ar1-restart"' in last(lfilter([1], [1, -0.8], noise), jaxcp.Normal())
    assert "Use NegativeBinomial" in last(random.negative_binomial(2, 0.2, 240), jaxcp.Poisson())
    assert "level" in last(noise + 3 * LATE, jaxcp.Normal())
    assert "level" in last(random.poisson(2 + 6 * LATE), jaxcp.Poisson())
