"""The point estimate and the report of each change, on posteriors that are written down."""

from types import SimpleNamespace

import numpy as np

import jaxcp
from jaxcp._posterior import estimate

SIZE = 300


def posterior(*segmentations, rate=1 / SIZE, min_size=1):
    """What `point_estimate` reads, from (probability, changes) pairs. The rest is no change."""
    probs = np.zeros(SIZE)
    for probability, changes in segmentations:
        probs[list(changes)] += probability

    def between(start, stop):
        return sum(p for p, changes in segmentations if any(start <= k < stop for k in changes))

    def windows(starts, stops):
        return np.array([between(*window) for window in zip(starts, stops, strict=True)])

    odds = np.full(SIZE, np.log(rate / (1 - rate)))
    prior = SimpleNamespace(by_count=False, log_odds=odds, shifts=[0], min_size=min_size)
    problem = SimpleNamespace(prior=prior)
    return SimpleNamespace(problem=problem, size=SIZE, change_probs=probs, windows=windows)


def reported(*segmentations, **settings):
    return estimate.point_estimate(posterior(*segmentations, **settings)).tolist()


def spread(probability, rows, *others):
    return [(probability / len(rows), (k, *others)) for k in rows]


def test_a_change_is_reported_if_more_probable_than_not():
    assert reported((0.55, [100])) == [100]
    assert reported((0.45, [100])) == reported() == []
    assert reported((0.3, [100]), (0.35, [102])) == [102]


def test_a_vague_change_is_reported_though_the_joint_mode_has_none():
    [change] = reported(*spread(0.95, range(100, 140)))
    assert 100 <= change < 140


def test_what_the_prior_alone_would_put_in_a_wide_window_is_not_reported():
    assert reported(*spread(0.6, range(1, SIZE))) == []
    assert reported(*spread(0.6, range(100, 104))) != []
    assert reported(*spread(0.6, range(100, 104)), rate=0.1) == []


def test_two_places_for_one_change_give_one():
    assert reported((0.45, [100]), (0.55, [200])) == [200]


def test_an_unlikely_pair_is_not_added_up_to_one_change():
    assert reported((0.35, [100, 103])) == []


def test_neighbours_are_both_reported():
    assert reported((1.0, [100, 101, 102])) == [100, 101, 102]
    assert reported((0.9, [100, 103]), (0.05, [100])) == [100, 103]


def test_the_estimate_respects_min_size():
    crossed = (0.4, [100, 130]), (0.2, [100]), (0.2, [112]), (0.2, [113])
    assert reported(*crossed, min_size=30) == [100]


def test_an_interval_does_not_swallow_a_change_that_is_not_reported():
    found = posterior(*spread(0.6, range(98, 103)), *spread(0.4, range(98, 103), 250))
    changes = estimate.point_estimate(found)
    assert estimate.reaches(found.change_probs, changes).intervals[0].tolist() == [98, 102]


def test_a_reported_probability_is_that_of_its_window(step):
    post = jaxcp.detect(step[40:160] + np.repeat([0, -1.5], 60), jaxcp.Normal())
    [change] = post.to_dict()["changes"]
    index, (low, high) = change["index"], change["interval"]
    window = min(low, index - 5), max(high, index + 5) + 1
    assert change["probability"] == post.probability_between(*window) > post.change_probs[index]
