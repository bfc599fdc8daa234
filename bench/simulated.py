"""The simulated series on which the default is judged. Each comes with its true changes."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Case = tuple[NDArray[np.float64], list[int]]
Recipe = Callable[[Generator], Case]

LENGTH = 300
TIME = np.arange(LENGTH)


def white(random: Generator) -> Case:
    return random.normal(size=LENGTH), []


def student(random: Generator) -> Case:
    return random.standard_t(3, LENGTH), []


def outlier(random: Generator) -> Case:
    return random.normal(size=LENGTH) + 10 * (random.integers(LENGTH) == TIME), []


def trend(random: Generator) -> Case:
    """A line that rises by 1 to 100 standard deviations."""
    return random.normal(size=LENGTH) + 10 ** random.uniform(0, 2) * TIME / LENGTH, []


def autoregressive(random: Generator, rho: float = 0.6) -> Case:
    y = random.normal(size=LENGTH)
    y[0] /= np.sqrt(1 - rho**2)
    for t in TIME[1:]:
        y[t] += rho * y[t - 1]
    return y, []


def step(random: Generator) -> Case:
    change = int(random.integers(LENGTH // 4, 3 * LENGTH // 4))
    return random.normal(size=LENGTH) + 1.5 * (change <= TIME), [change]


def louder(random: Generator) -> Case:
    change = int(random.integers(LENGTH // 4, 3 * LENGTH // 4))
    return random.normal(size=LENGTH) * np.where(change <= TIME, 3, 1), [change]


def any_size(random: Generator) -> Case:
    """No step in 60% of the series, one in 24%, and so on. Many are too faint to be seen."""
    changes = np.sort(random.choice(TIME[1:], random.geometric(0.6) - 1, replace=False))
    jumps = np.zeros(LENGTH)
    jumps[changes] = random.normal(0, 1.5, len(changes))
    return np.cumsum(jumps) + random.normal(size=LENGTH), changes.tolist()


def wandering(random: Generator, length: int = 5000, count: int = 25) -> Case:
    """Steps of 2 to 4 standard deviations, at least 50 rows apart, three in four of them up."""
    slack = np.sort(random.integers(length - 50 * (count + 1), size=count))
    changes = slack + 50 * np.arange(1, count + 1)
    jumps = np.zeros(length)
    jumps[changes] = random.uniform(2, 4, count) * random.choice([-1, 1, 1, 1], count)
    return np.cumsum(jumps) + random.normal(size=length), changes.tolist()


NO_CHANGE: dict[str, Recipe] = {
    "white noise": white,
    "Student-t noise, 3 degrees of freedom": student,
    "one outlier of 10 sigma": outlier,
    "a straight trend": trend,
    "AR(1) noise, rho = 0.6": autoregressive,
}
ONE_CHANGE: dict[str, Recipe] = {"a step of 1.5 sigma": step, "sigma tripled": louder}


def cases(recipe: Recipe, count: int) -> Iterator[Case]:
    """The first `count` series of a recipe, the same on every run."""
    random = np.random.default_rng(list(recipe.__name__.encode()))
    return (recipe(random) for _ in range(count))
