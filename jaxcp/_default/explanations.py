"""The explanations that compete for one column: priors for `ArmaLines`, and their prior odds."""

import math
from typing import NamedTuple

from jaxcp._default.readings import Reading

# The log of each scale's prior odds.
SCALES = {"values": 0.0, "counts": 2.0, "gradual": -2.0, "ranks": -3.0, "logarithms": -5.0}
_USUAL_STEP = 3.0  # of stairs, in standard deviations of the noise
_LEAST_BONUS, _MOST_BONUS = 0.3, 3.0


class Explanation(NamedTuple):
    """A prior for `ArmaLines`, but for the size of the noise, and how it reads a walk's moves."""

    name: str
    log_prior: float
    shape: float  # the larger, the more alike are the segments' variances
    sloped: float
    reach: float  # the prior variance of a level, over the series' variance
    rho: float = 0.0
    theta: float = 0.0
    drift: float = 0.0  # see `readings.as_moves`
    heavy: bool = False
    quieter: float = 1.0  # the noise's variance, over what the differences between rows suggest
    floor: float = 0.0
    temper: float = 1.0
    briefest: int = 1  # rows, under which a segment is unlikely

    def prior(self, reading: Reading) -> tuple[float, ...]:
        """The fields of `ArmaLines`. A level's prior covers the extremes, however brief."""
        memory, noise = self.rho - self.theta, reading.noise
        spread = max(noise, 1, reading.extreme**2 / 10)
        variance = (self.quieter * noise + self.floor) / (1 - memory + memory**2 / (1 + self.rho))
        precision = variance / (self.reach * spread)
        noisy = self.rho, self.theta, self.shape, variance
        return *noisy, precision, self.sloped, self.floor, self.temper

    def bonus(self, noise: float) -> float:
        """On stairs a level lies a usual step from the last, not anywhere in the series' range.

        Segments would then depend on each other. In place of that, the log odds of each change
        gain the log of the ratio of the two densities.
        """
        gain = math.log(1 / noise / _USUAL_STEP**2) / 2
        return min(max(gain, 0) + _LEAST_BONUS, _MOST_BONUS) if self.name == "stairs" else 0.0


STEPS = Explanation("steps", math.log(0.4), shape=25.0, sloped=0.1, reach=2.5)
STAIRS = Explanation(
    "stairs", math.log(0.04), shape=100.0, sloped=0.0, reach=0.7, quieter=0.75, briefest=7
)
LINES = Explanation("lines", math.log(0.3), shape=1.0, sloped=0.5, reach=3.0)
CORRELATED = Explanation("correlated", math.log(0.05), shape=2.0, sloped=0.3, reach=3.0, rho=0.45)
WALK = Explanation("walk", math.log(0.02), shape=25.0, sloped=0.5, reach=2.0, theta=0.5)
SMOOTH = Explanation("smooth", math.log(0.01), shape=25.0, sloped=0.0, reach=6.0)

_WORDS = {
    "steps": "steps or bends in independent noise",
    "stairs": "frequent steps in independent noise",
    "lines": "levels or lines in independent noise",
    "correlated": "levels or lines in correlated noise",
    "walk": "a random walk with jumps and changes of drift",
    "smooth": "a smoothly wandering level with jumps",
    "overview": "a wandering series that keeps to levels or lines over long stretches",
    "values": "",
    "counts": ", whose variance follows the counts' mean",
    "gradual": ", where a step may take a few rows",
    "ranks": ", by ranks, as the noise is far from normal",
    "logarithms": ", on a logarithmic scale, as the noise follows the level",
}

_RHOS = 0.15, 0.3, 0.6, 0.7, 0.8, 0.9
_THETAS = 0.0, 0.25, 0.65, 0.78, 0.87
# Gains on the drift, each with its theta. All but the second suit a cubic spline in noise.
_DRIFTS = (
    (1.0, 0.0),
    (0.3, 0.0),
    (0.38, 0.3),
    (0.17, 0.5),
    (0.075, 0.65),
    (0.027, 0.78),
    (0.009, 0.87),
)


def wandering(size: int) -> dict[Explanation, list[Explanation]]:
    """The kinds of correlated noise for so many rows: a scout of middle strength, and the rest."""
    rho = 1 - min(max(1 / size, 1e-4), 0.02)
    walk = WALK._replace(rho=rho)
    smooth = [SMOOTH._replace(rho=rho, theta=t, drift=d, heavy=not t) for d, t in _DRIFTS]
    return {
        CORRELATED: [CORRELATED._replace(rho=other) for other in _RHOS],
        walk: [*(walk._replace(theta=t) for t in _THETAS), walk._replace(theta=0.0, heavy=True)],
        smooth[-2]: smooth,
    }


class Choice(NamedTuple):
    """One explanation of one reading, and how it fared."""

    log_evidence: float  # of the rows that were sampled, with its prior
    scale: str
    reading: Reading
    explanation: Explanation
    log_change_factor: float  # log p(y) / p(y | no change)
    changes: float  # expected in those rows
    rate: float

    def in_words(self, exact: bool) -> str:
        """What completes "Read as ...", with its figures if they are to be `exact`."""
        name, rho = self.explanation.name, self.explanation.rho
        figure = f" (autocorrelation {rho:g})" if exact and name == CORRELATED.name else ""
        return _WORDS[name] + figure + _WORDS[self.scale]
