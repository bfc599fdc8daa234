"""Simulated series like those that users bring, each with a test of the changes reported."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bench import scores

Values = NDArray[np.float64]


class Untidy(NamedTuple):
    """A series, the changes that must be found within `margin`, and how many others may be."""

    y: Values
    changes: Sequence[int] = ()
    margin: int = 3
    spare: int = 0
    missable: int = 0

    def is_right(self, reported: Sequence[int]) -> bool:
        found = scores.matches(self.changes, reported, self.margin)
        return found >= len(self.changes) - self.missable and len(reported) - found <= self.spare


Recipe = Callable[[Generator], Untidy]
RECIPES: dict[str, Recipe] = {}
OFFICE = np.array([500, 510, 495, 505, 450, 40, 15.0])


def recipe(make: Recipe) -> Recipe:
    RECIPES[make.__name__.replace("_", " ")] = make
    return make


def _rows(random: Generator, about: int) -> tuple[NDArray[np.int64], int]:
    """The times of half to twice as many rows, and a place for a change."""
    size = int(about * 2 ** random.uniform(-1, 1))
    return np.arange(size), int(size * random.uniform(0.3, 0.7))


def smooth(random: Generator, size: int, reach: float) -> Values:
    """Normal noise under a Gaussian filter, with a variance of 1."""
    kernel = np.exp(-np.square(np.arange(-4 * reach, 4 * reach) / reach) / 2)
    noise = random.normal(size=size + len(kernel) - 1)
    return np.convolve(noise, kernel / np.sqrt(kernel @ kernel), "valid")


@recipe
def an_outage_of_14_zeros(random: Generator) -> Untidy:
    t, k = _rows(random, 300)
    return Untidy(random.normal(100, 5, len(t)) * ((t < k) | (t >= k + 14)), [k, k + 14], 0)


@recipe
def an_outage_of_a_sensor_polled_twice(random: Generator) -> Untidy:
    t, k = _rows(random, 300)
    y = random.normal(100, 5, len(t)) * ((t < k) | (t >= k + 40))
    return Untidy(np.repeat(y, 2), [2 * k, 2 * k + 80], 1)


@recipe
def a_price_list_of_30_levels(random: Generator) -> Untidy:
    sizes = random.integers(6, 20, 30)
    return Untidy(np.repeat(random.uniform(10, 90, 30).round(2), sizes), np.cumsum(sizes)[:-1], 0)


def seasonal(random: Generator, about: int, period: float, step: float, height: float) -> Untidy:
    """A step under a season of two harmonics, in unit noise."""
    t, k = _rows(random, about)
    angles = 2 * np.pi * t / period + random.uniform(0, 7)
    season = height * (np.sin(angles) + 0.4 * np.cos(2 * angles + random.uniform(0, 7)))
    return Untidy(season + step * (t >= k) + random.normal(size=len(t)), [k], 5)


@recipe
def a_step_of_4_sigma_under_a_year_of_months(random: Generator) -> Untidy:
    return seasonal(random, 200, 12, 4, 10)


@recipe
def a_step_of_4_sigma_under_a_year_of_days(random: Generator) -> Untidy:
    return seasonal(random, 2200, 365.25, 4, 10)


@recipe
def a_step_of_4_sigma_under_a_week(random: Generator) -> Untidy:
    return seasonal(random, 300, 7, 4, 8)


@recipe
def quiet_weekends(random: Generator) -> Untidy:
    t, k = _rows(random, 364)
    return Untidy(OFFICE[(t + k) % 7] * np.exp(0.05 * random.normal(size=len(t))))


@recipe
def closed_weekends_and_a_step(random: Generator) -> Untidy:
    t, k = _rows(random, 364)
    return Untidy(random.poisson((t % 7 < 5) * np.where(t >= k, 200, 100)) * 1.0, [k])


@recipe
def timings_of_which_5_percent_are_slow(random: Generator) -> Untidy:
    size = len(_rows(random, 1000)[0])
    return Untidy(100 + random.normal(size=size) + 50 * (random.random(size) < 0.05))


@recipe
def daily_rain(random: Generator) -> Untidy:
    size = len(_rows(random, 730)[0])
    return Untidy(np.round((random.random(size) < 0.3) * random.gamma(0.8, 8, size), 1))


@recipe
def a_burst_of_wild_values_and_a_step(random: Generator) -> Untidy:
    (t, k), rows = _rows(random, 200), random.integers(3, 11)
    y = random.normal(10, 1, len(t)) + 5 * (t >= k)
    y[10 : 10 + rows] = 10 ** random.uniform(3, 6) * random.uniform(1, 2, rows)
    return Untidy(y, [k], 2, spare=2)


@recipe
def steps_about_every_10_rows(random: Generator) -> Untidy:
    sizes = random.integers(6, 15, len(_rows(random, 30)[0]))
    levels = np.cumsum(random.uniform(3, 5, len(sizes)) * random.choice([-1, 1], len(sizes)))
    y = np.repeat(levels, sizes) + random.normal(size=sizes.sum())
    return Untidy(y, np.cumsum(sizes)[:-1], 2, len(sizes) // 10, len(sizes) // 10)


@recipe
def small_counts_that_rise_in_a_line(random: Generator) -> Untidy:
    return Untidy(random.poisson(np.linspace(5, 25, len(_rows(random, 300)[0]))) * 1.0)


@recipe
def an_epidemic_with_one_turn(random: Generator) -> Untidy:
    t, k = _rows(random, 200)
    peak = random.uniform(4, 7)
    logs = np.where(t < k, peak * t / k, peak - 4 * (t - k) / (len(t) - k))
    return Untidy(random.poisson(np.exp(logs)) * 1.0, [k], 10)


@recipe
def a_step_of_3_sigma_in_one_of_20_columns(random: Generator) -> Untidy:
    t, k = _rows(random, 200)
    y = random.normal(size=(len(t), 20))
    y[k:, random.integers(20)] += 3
    return Untidy(y, [k])


def _price(random: Generator, rows: int, margin: int) -> Untidy:
    t, k = _rows(random, 500)
    logs = np.cumsum(random.normal(0, 0.012, len(t))) - 0.6 * np.clip((t - k + 1) / rows, 0, 1)
    return Untidy(100 * np.exp(logs), [k + rows // 2], margin, spare=1)


@recipe
def a_price_that_crashes_in_one_row(random: Generator) -> Untidy:
    return _price(random, 1, 1)


@recipe
def a_price_that_crashes_over_20_rows(random: Generator) -> Untidy:
    return _price(random, 20, 15)


@recipe
def a_price_that_only_wanders(random: Generator) -> Untidy:
    return Untidy(100 * np.exp(np.cumsum(0.008 * random.standard_t(4, len(_rows(random, 500)[0])))))


@recipe
def eight_sensors_of_which_three_wander_smoothly(random: Generator) -> Untidy:
    t, k = _rows(random, 600)
    y, shifts = random.normal(size=(len(t), 8)), [k // 2, k, (k + len(t)) // 2]
    for column in range(3):
        y[:, column] += 10 ** random.uniform(0.3, 1.5) * smooth(random, len(t), len(t) / 25)
    for shift in shifts:
        y[shift:, random.choice(8, 4, replace=False)] += random.uniform(3, 6, 4)
    return Untidy(y, shifts)


# The step signals of Fryzlewicz (2014): the length, the changes, the levels and the noise's size.
_SIGNALS = {
    "teeth10": (140, range(11, 132, 10), [0, 1] * 7, 0.4),
    "stairs10": (150, range(11, 142, 10), range(1, 16), 0.3),
    "fms": (
        497,
        [139, 226, 243, 300, 309, 333],
        [-0.18, 0.08, 1.07, -0.53, 0.16, -0.69, -0.16],
        0.3,
    ),
    "mix": (
        560,
        np.cumsum([11, 10, 20, 20, 30, 30, 40, 40, 50, 50, 60, 60, 70]),
        np.outer(range(7, 0, -1), [1, -1]).ravel(),
        4,
    ),
    "blocks": (
        2048,
        [205, 267, 308, 472, 512, 820, 902, 1332, 1557, 1598, 1659],
        [0, 14.64, -3.66, 7.32, -7.32, 10.98, -4.39, 3.29, 19.03, 7.68, 15.37, 0],
        10,
    ),
}


def standard_signal(name: str, random: Generator) -> tuple[Values, list[int], float]:
    """One noisy series, its changes, and its noise's standard deviation."""
    size, changes, levels, sigma = _SIGNALS[name]
    segment = np.searchsorted(changes, np.arange(size), "right")
    return np.array(levels)[segment] + random.normal(0, sigma, size), list(map(int, changes)), sigma
