"""The explanations that compete for one column, and the choice among them by evidence."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._default import evidence, readings
from jaxcp._default.readings import Reading
from jaxcp._models.contract import Row
from jaxcp._models.robust_trend.arma import ArmaLines
from jaxcp._models.robust_trend.family import RobustTrendFamily
from jaxcp._numerics.host import Floats

# The log of each scale's prior odds.
_SCALES = {"values": 0.0, "counts": 2.0, "ranks": -4.0, "logarithms": -5.0}
_FAR_BEHIND = 15.0  # nats, past which no other strength of its noise will save an explanation
_FEW_RANKS = 10  # over the rows: that share for a short series, whose ranks straighten any trend
_NEAR = 0.04  # nats for each row, within which one kind of wander speaks for the others
_ORDERED = 0.05  # below this share of noise, ranks say more about the time than about the noise
_USUAL_STEP = 3.0  # of stairs, in standard deviations of the noise
_LEAST_BONUS, _MOST_BONUS = 0.3, 3.0
_CHANGING_RHO = -5.0  # the log prior of noise that is white in some segments only
_MANY = 12  # jumps of a walk
_CLEAR = 3.0  # the log Bayes factor from which a series has changes from row to row
_FEW_TURNS = 3.5  # a smooth series with more is said to wander
_EVIDENCE = operator.attrgetter("log_evidence")
_OVERVIEW = 40  # points
_VISIBLE = 0.1  # standard deviations of the series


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

    def family(self, reading: Reading) -> ArmaLines:
        """Scaled to a reading. The prior of a level covers its extremes, however brief they are."""
        memory, noise = self.rho - self.theta, reading.noise
        spread = max(noise, 1, np.max(np.abs(reading.values)) ** 2 / 10)
        variance = (self.quieter * noise + self.floor) / (1 - memory + memory**2 / (1 + self.rho))
        precision = variance / (self.reach * spread)
        noisy = self.rho, self.theta, self.shape, variance
        return ArmaLines(*noisy, precision, self.sloped, self.floor, self.temper)

    def bonus(self, noise: float) -> float:
        """On stairs a level lies a usual step from the last, not anywhere in the series' range.

        Segments would then depend on each other. In place of that, the log odds of each change
        gain the log of the ratio of the two densities.
        """
        gain = math.log(1 / noise / _USUAL_STEP**2) / 2
        return min(max(gain, 0) + _LEAST_BONUS, _MOST_BONUS) if self.name == "stairs" else 0.0


STEPS = Explanation("steps", math.log(0.4), shape=25.0, sloped=0.1, reach=2.5)
STAIRS = Explanation("stairs", math.log(0.04), shape=100.0, sloped=0.0, reach=0.7, quieter=0.75)
LINES = Explanation("lines", math.log(0.3), shape=1.0, sloped=0.5, reach=3.0)
CORRELATED = Explanation("correlated", math.log(0.05), shape=2.0, sloped=0.3, reach=3.0, rho=0.45)
WALK = Explanation("walk", math.log(0.02), shape=25.0, sloped=0.5, reach=2.0, theta=0.5)
SMOOTH = Explanation("smooth", math.log(0.01), shape=25.0, sloped=0.0, reach=6.0)

_WORDS = {
    "steps": "steps in independent noise",
    "stairs": "frequent steps in independent noise",
    "lines": "levels or lines in independent noise",
    "correlated": "levels or lines in correlated noise",
    "walk": "a random walk with jumps and changes of drift",
    "smooth": "a smoothly wandering level with jumps",
    "overview": "a wandering series that keeps to levels or lines over long stretches",
    "values": "",
    "counts": ", whose variance follows the counts' mean",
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


class Choice(NamedTuple):
    """One explanation of one reading, and how it fared."""

    scale: str
    reading: Reading
    explanation: Explanation
    log_evidence: float  # of the rows that were sampled, with its prior
    log_change_factor: float  # log p(y) / p(y | no change)
    rate: float

    def in_words(self, exact: bool) -> str:
        """What completes "Read as ...", with its figures if they are to be `exact`."""
        name, rho = self.explanation.name, self.explanation.rho
        figure = f" (autocorrelation {rho:g})" if exact and name == CORRELATED.name else ""
        return _WORDS[name] + figure + _WORDS[self.scale]


class Contest:
    """The explanations of one column that have been tried. `y` has no missing or stuck rows."""

    def __init__(self, y: Floats, dtype: str) -> None:
        self._dtype, self._whole = dtype, readings.untied(readings.oriented(y))
        self.rows = np.concatenate([np.arange(s.start, s.stop) for s in evidence.sampled(len(y))])
        self._counts = self._whole
        found = {
            s: self._read(s, self.rows, -_SCALES[s]) for s in ("values", "ranks", "logarithms")
        }
        self._readings = {scale: reading for scale, reading in found.items() if reading}
        if self._readings["ranks"].noise < max(_ORDERED, min(_FEW_RANKS / len(y), 0.4)):
            del self._readings["ranks"]
        values, noise, *_ = self._readings["values"]
        self.stretches = [evidence.stretch(s, values, noise) for s in evidence.sampled(len(values))]
        self._walk = WALK._replace(rho=1 - min(max(1 / len(y), 1e-4), 0.02))
        self.tried: list[Choice] = []
        firsts = STEPS, LINES, CORRELATED, self._walk
        self._try(
            [(s, e) for s in self._readings for e in (firsts[:1] if s == "ranks" else firsts)]
        )
        ranked = [choice for choice in self.tried if choice.scale == "ranks"]
        if ranked and ranked[0].log_evidence > self.tried[0].log_evidence:
            self._try([("ranks", first) for first in firsts[1:]])
        self._widen()

    def _read(self, scale: str, rows: Any, least_gain: float = -np.inf) -> Reading | None:
        if scale == "logarithms":
            return readings.as_logarithms(self._whole[rows], self._dtype, least_gain)
        if scale == "counts":
            return readings.around_line(self._counts[rows], self._dtype)
        read = readings.as_values if scale == "values" else readings.as_ranks
        return read(self._whole[rows], self._dtype)

    def _moves(self, reading: Reading, explanation: Explanation) -> Reading:
        if not explanation.drift and not explanation.heavy:
            return reading
        return readings.as_moves(
            reading, self._dtype, explanation.drift, explanation.theta, explanation.heavy
        )

    def _try(self, entries: Sequence[tuple[str, Explanation]]) -> None:
        held = {(choice.scale, choice.explanation) for choice in self.tried}
        if not (entries := [entry for entry in entries if entry not in held]):
            return
        time = np.arange(len(self.rows), dtype=np.float64)
        read = [self._moves(self._readings[scale], e) for scale, e in entries]
        trials = [
            evidence.Trial(e.family(r), Row(r.values, time=time), e.bonus(r.noise))
            for r, (_, e) in zip(read, entries, strict=True)
        ]
        found = evidence.weigh(trials, self.stretches, self._dtype)
        for (scale, e), reading, total, none, changes in zip(entries, read, *found, strict=True):
            whole = total + reading.log_jacobian + e.log_prior + _SCALES[scale]
            rate = evidence.rate(changes, len(time), len(self._whole))
            self.tried.append(Choice(scale, reading, e, whole, total - none, rate))

    def _behind(self, *names: str) -> float:
        """How far the best explanation with one of these names is behind the leader."""
        own = (c.log_evidence for c in self.tried if c.explanation.name in names)
        return self.leader().log_evidence - max(own)

    def _widen(self) -> None:
        """Try what might yet beat the leader. Nothing can, if that is white noise and no change."""
        best, size, walk = self.leader(), len(self.rows), self._walk
        if not best.explanation.rho and best.log_change_factor < 0:
            return
        walks, more = [walk._replace(theta=theta) for theta in _THETAS], []
        if self._behind(CORRELATED.name) < _FAR_BEHIND:
            more += [CORRELATED._replace(rho=rho) for rho in _RHOS]
        if self._behind(WALK.name) < _FAR_BEHIND:
            more += walks
        self._try([(best.scale, explanation) for explanation in more])
        if size < 16 or (not best.explanation.rho and best.rate * size < 2.5):
            return
        if best.explanation != STEPS or self._behind(CORRELATED.name, WALK.name) < _FAR_BEHIND / 2:
            self._try([("values", STAIRS)])
        smooth = [SMOOTH._replace(rho=walk.rho, theta=t, drift=d, heavy=not t) for d, t in _DRIFTS]
        scales = sorted({"values", best.scale} - {"ranks"})
        self._try([(scale, smooth[-2]) for scale in scales])
        if self._behind(WALK.name, SMOOTH.name) < _FAR_BEHIND + _NEAR * size:
            self._try([(best.scale, walks[-1]), (best.scale, walks[-2])])
            heavy = walk._replace(theta=0.0, heavy=True)
            self._try([(scale, one) for scale in scales for one in (heavy, *smooth)])

    def add_counts(self, counts: Floats) -> None:
        """Let Poisson counts on a line take part. The column holds these counts."""
        self._counts = counts + np.random.default_rng(0).uniform(-0.5, 0.5, len(counts))
        if len(counts) == len(self.rows) and (reading := self._read("counts", self.rows)):
            self._readings["counts"] = reading
            self._try([("counts", STEPS._replace(name="lines", sloped=0.3))])

    def changing_correlation(self) -> float | None:
        """A rho, if segments whose noise is either white or AR(1) with it beat the leader.

        That takes another family, so it is tried only where parts of the column look unlike.
        """
        best, (values, noise, log_jacobian, *_) = self.leader(), self._readings["values"]
        if not best.explanation.rho or not 80 <= len(self.rows) == len(self._whole):
            return None
        ratios = [  # of the variogram at lags 1 and 8, which is 1 for white noise
            readings.noise_of(part) / max(np.var(part[8:] - part[:-8]) / 2, 1e-300)
            for part in np.array_split(values, 4)
        ]
        if max(ratios) < 0.7 or min(ratios) > 0.45:
            return None
        rho = float(np.round(np.clip(1 - 0.7 * min(ratios), 0.6, 0.9), 1))
        fields: Any = 0.0, 1.0, noise / 3, np.array([0, rho]), np.full(2, noise), np.full(2, 0.5)
        trial = evidence.Trial(RobustTrendFamily(*fields), Row(values))
        (total,), *_ = evidence.weigh([trial], self.stretches, self._dtype)
        return rho if total + log_jacobian + _CHANGING_RHO > best.log_evidence else None

    def leader(self) -> Choice:
        """The best so far, with the reading of the rows that were sampled."""
        return max(self.tried, key=_EVIDENCE)

    def winner(self, alone: bool) -> Choice:
        """The best, with the reading of the whole column. It may be the series' only column."""
        best = self.leader()
        sampled = len(self.rows) < len(self._whole)
        clear, many = best.log_change_factor > _CLEAR, best.rate * len(self.rows) > _MANY
        if alone and best.explanation.rho >= 0.8 and (many or not clear):
            values = self._read("values", slice(None)) if sampled else self._readings["values"]
            found = self._overview(best._replace(scale="values", reading=values))  # type: ignore[arg-type]
            # Jumps that recur and leave no trace from afar, as paydays do, are the series' noise.
            if found and (not clear or found.rate * len(self._whole) < 0.5):
                # Lines that nearly won from row to row place their changes more finely.
                white = max((c for c in self.tried if not c.explanation.rho), key=_EVIDENCE)
                near = white.log_evidence > best.log_evidence - _FAR_BEHIND and not sampled
                return white if near and white.rate < 1.5 * found.rate else found
        whole = self._read(best.scale, slice(None)) if sampled else self._readings[best.scale]
        assert whole is not None
        if best.explanation.drift and (theta := best.explanation.theta) >= 0.5:
            return best._replace(reading=readings.without_drift(whole, self._dtype, theta))
        return best._replace(reading=self._moves(whole, best.explanation)) if sampled else best

    def _overview(self, best: Choice) -> Choice | None:
        """Lines through a series that wanders, if they beat a walk when it is seen from afar.

        A random walk is one at every scale. Other series wander from row to row, yet keep to a few
        levels or lines. So the contest is held again on the means of a few dozen blocks of rows,
        blurred by what would not show in a plot. If lines win, a block counts as one reading.
        """
        rows = max(round(len(self._whole) / _OVERVIEW), 1)
        means = readings.as_overview(best.reading, self._dtype, rows)
        size, walk = len(means.values), WALK._replace(rho=0.98, log_prior=-5.5)
        walks = [] if best.explanation.drift else [walk._replace(theta=t) for t in (0.0, 0.3)]
        rivals = [r._replace(floor=_VISIBLE**2) for r in (STEPS, LINES._replace(shape=3.0), *walks)]
        seen = Row(means.values, time=np.arange(size) * 1.0)
        trials = [evidence.Trial(rival.family(means), seen) for rival in rivals]
        stretches = [evidence.stretch(slice(0, size), means.values, means.noise)]
        totals, _, changes = evidence.weigh(trials, stretches, self._dtype)
        first = int(np.argmax(totals + [rival.log_prior for rival in rivals]))
        if rivals[first].rho or (not walks and changes[first] > _FEW_TURNS):
            return None
        return best._replace(
            reading=best.reading._replace(noise=max(means.noise, best.reading.noise)),
            explanation=rivals[first]._replace(name="overview", temper=1 / rows),
            rate=evidence.rate(changes[first], len(self._whole), len(self._whole)),
        )
