"""The choice among the explanations of a column, by evidence.

The best explanation is that with most evidence, and the rounds only save scoring those that are
out of reach. The contests of many columns run side by side, each as it would alone.
"""

import collections
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxcp._default import cells, evidence, readings
from jaxcp._default.explanations import (
    CORRELATED,
    LINES,
    SCALES,
    STAIRS,
    STEPS,
    WALK,
    Choice,
    Explanation,
    wandering,
)
from jaxcp._default.readings import Reading
from jaxcp._models.contract import Row
from jaxcp._models.robust_trend.family import RobustTrendFamily
from jaxcp._numerics.host import Floats

EVIDENCE = operator.attrgetter("log_evidence")
_AT_ONCE = 1 << 14  # rows of all columns together, so that NumPy's arrays stay in the cache
_REACH = 12.0, 0.04  # the most that another strength of its noise gains a scout: nats, and per row
_FEW = 2.5  # changes, up to which they are no sign of stairs or of a smooth wander
_FREQUENT = 1 / 25  # the rate from which steps may be stairs
_DENSE = 3.0  # changes in a stretch, past which coarse cells would merge some
_ORDERED = 0.05, 10  # the share of noise, and its rows, below which ranks only tell the time
_CHANGING_RHO = -5.0  # the log prior of noise that is white in some segments only

# Of the overview.
_POINTS = 40
_VISIBLE = 0.1  # standard deviations of the series
_CLEAR = 3.0  # the log Bayes factor from which a series has changes from row to row
_MANY = 12  # jumps of a walk
_FEW_TURNS = 4.5  # a smooth series with more is said to wander
_NEARLY = 15.0  # nats

_Entries = list[tuple[str, Explanation]]


def alike(keys: Sequence[Any], sizes: Sequence[int]) -> Iterator[list[int]]:
    """The numbers of columns that have equal keys, as many at a time as suit their sizes."""
    groups = collections.defaultdict(list)
    for i, key in enumerate(keys):
        groups[key].append(i)
    for group in groups.values():
        step = max(_AT_ONCE // sizes[group[0]], 1)
        yield from (group[first : first + step] for first in range(0, len(group), step))


def hold(columns: Sequence[Floats]) -> list["Contest"]:
    """The finished contest of each column. None has missing or stuck rows."""
    found: dict[int, Contest] = {}
    sizes = list(map(len, columns))
    for some in alike(sizes, sizes):
        contests = _opened(np.array([columns[i] for i in some]))
        found.update(zip(some, contests, strict=True))
        going = [(contest, contest.rounds()) for contest in contests]
        while asked := [
            (c, r, entries) for c, r in going if (entries := next(r, None)) is not None
        ]:
            _score([(contest, *entry) for contest, _, entries in asked for entry in entries])
            going = [(contest, rounds) for contest, rounds, _ in asked]
    return [found[i] for i in range(len(columns))]


def jittered(counts: Floats) -> Floats:
    """Counts spread over their unit, so that a density of them compares with a probability."""
    return counts + np.random.default_rng(0).uniform(-0.5, 0.5, len(counts))


def _opened(table: Floats) -> list["Contest"]:
    (whole, signs), size = readings.oriented(table), table.shape[1]
    rows = np.concatenate([np.arange(part.start, part.stop) for part in cells.stretches(size)])
    seen, least = whole.take(rows, 1), max(_ORDERED[0], min(_ORDERED[1] / size, 0.4))
    values = readings.as_values(seen)
    ranks = [one if one.noise >= least else None for one in readings.as_ranks(seen)]
    scales = zip(values, ranks, readings.as_logarithms(seen, -SCALES["logarithms"]), strict=True)
    names = "values", "ranks", "logarithms"
    read = [{name: one for name, one in zip(names, own, strict=True) if one} for own in scales]
    return list(map(Contest, whole, signs, [rows] * len(read), read, _cut(values, cells.COARSE)))


def _cut(each: Sequence[Reading], most: int) -> list[cells.Cells]:
    return cells.cut(np.array([r.values for r in each]), np.array([r.noise for r in each]), most)


def _moves(reading: Reading, explanation: Explanation) -> Reading:
    if not explanation.drift and not explanation.heavy:
        return reading
    return readings.as_moves(reading, explanation.drift, explanation.theta, explanation.heavy)


def _score(entries: Sequence[tuple["Contest", str, Explanation]]) -> None:
    """Add these explanations on these scales to what their contests have tried."""
    groups = collections.defaultdict(list)
    for contest, scale, e in entries:
        reading = _moves(contest.readings[scale], e)
        trial = evidence.Trial(
            e.prior(reading), reading.values, contest.cells, e.bonus(reading.noise), e.briefest
        )
        groups[contest.cells.edges.shape].append((trial, contest, scale, reading, e))
    for group in groups.values():
        found = evidence.weigh([trial for trial, *_ in group])
        for (_, contest, scale, reading, e), (total, factor, changes) in zip(
            group, found, strict=True
        ):
            total += reading.log_jacobian + e.log_prior + SCALES[scale]
            rate = evidence.rate(changes, len(contest.rows), len(contest.whole))
            contest.tried[scale, e] = Choice(total, scale, reading, e, factor, changes, rate)


class Contest:
    """The explanations of one column that have been tried on some of its `rows`.

    `whole` is the column less its median, times `sign`.
    """

    def __init__(
        self, whole: Floats, sign: float, rows: Any, read: dict[str, Reading], cut: cells.Cells
    ) -> None:
        self.whole, self.sign, self.rows, self.readings, self.cells = whole, sign, rows, read, cut
        self.tried: dict[tuple[str, Explanation], Choice] = {}

    def rounds(self) -> Iterator[_Entries]:
        """What to try next. It is scored before the next round is asked for."""
        yield from self._opening()
        best = self.leader()
        white, size = not best.explanation.rho, len(self.rows)
        few = white and best.changes < _FEW
        if (white and best.log_change_factor < 0) or (few and not self._in_reach(CORRELATED)):
            return
        if size > cells.COARSE and (not white or best.changes > _DENSE * len(self.cells.edges)):
            self.cells, self.tried = _cut([self.readings["values"]], cells.FINE)[0], {}
            yield from self._opening()
        kinds = wandering(len(self.whole))
        _, walk, smooth = kinds
        plain = [scale for scale in ("values", "logarithms") if scale in self.readings]
        scouts = [(scale, walk) for scale in {*plain, self.leader().scale} - {"gradual"}]
        if not few and size >= 16:
            scouts += [(scale, smooth) for scale in plain]
            if best.explanation != STEPS or best.rate > _FREQUENT:
                scouts.append(("values", STAIRS))
        yield sorted(scouts)
        best = self.leader()
        own = "values" if best.scale == "gradual" else best.scale  # a walk has no plateaus
        entries = [(best.scale, e) for e in kinds[CORRELATED] if self._in_reach(CORRELATED)]
        if self._in_reach(walk) or self._in_reach(smooth):  # the two shade into each other
            entries += [(own, e) for e in kinds[walk] if not e.heavy]
            if ("values", smooth) in self.tried:
                others = [e for e in kinds[walk] if e.heavy] + kinds[smooth]
                entries += [(s, e) for s in plain if s in ("values", own) for e in others]
        yield [entry for entry in entries if entry not in self.tried]

    def _opening(self) -> Iterator[_Entries]:
        firsts = STEPS, LINES, CORRELATED
        self.readings.pop("gradual", None)
        yield [(s, e) for s in self.readings for e in (firsts[:1] if s == "ranks" else firsts)]
        ranked = self.tried.get(("ranks", STEPS))
        if ranked and ranked.log_evidence > self.tried["values", STEPS].log_evidence:
            yield [("ranks", first) for first in firsts[1:]]
        several = self.tried["values", STEPS].changes > 1.5  # a gradual step would make two
        if several and (found := readings.as_gradual(self.readings["values"])):
            self.readings["gradual"] = found
            yield [("gradual", first) for first in firsts]

    def _in_reach(self, scout: Explanation) -> bool:
        """Whether another of its kind might yet beat the leader."""
        bar = self.leader().log_evidence - _REACH[0] - _REACH[1] * len(self.rows)
        return any(c.log_evidence > bar for c in self.tried.values() if c.explanation == scout)

    def add_counts(self, counts: Floats) -> None:
        """Let Poisson counts on a line take part. The column holds these counts."""
        if len(counts) == len(self.rows) and (reading := readings.around_line(jittered(counts))):
            self.readings["counts"] = reading._replace(pulls=self.sign * reading.pulls)
            _score([(self, "counts", STEPS._replace(name="lines", sloped=0.3))])

    def changing_correlation(self, dtype: str) -> float | None:
        """A rho, if segments whose noise is either white or AR(1) with it beat the leader.

        That takes another family, so it is tried only where parts of the column look unlike.
        """
        best, (values, noise, log_jacobian, *_) = self.leader(), self.readings["values"]
        if not best.explanation.rho or not 80 <= len(self.rows) == len(self.whole):
            return None
        ratios = [  # of the variogram at lags 1 and 8, which is 1 for white noise
            readings.noise_of(part) / max(np.var(part[8:] - part[:-8]) / 2, 1e-300)
            for part in np.array_split(values, 4)
        ]
        if max(ratios) < 0.7 or min(ratios) > 0.45:
            return None
        rho = float(np.round(np.clip(1 - 0.7 * min(ratios), 0.6, 0.9), 1))
        fields: Any = 0.0, 1.0, noise / 3, np.array([0, rho]), np.full(2, noise), np.full(2, 0.5)
        total, *_ = evidence.weigh_family(
            RobustTrendFamily(*fields), Row(values), self.cells, dtype
        )
        return rho if total + log_jacobian + _CHANGING_RHO > best.log_evidence else None

    def leader(self) -> Choice:
        """The best so far, with the reading of the rows that were sampled."""
        return max(self.tried.values(), key=EVIDENCE)

    def _in_full(self, scale: str) -> Reading:
        if len(self.rows) == len(self.whole):
            return self.readings[scale]
        if scale == "gradual":
            values = self._in_full("values")
            return readings.as_gradual(values) or values
        read: Any = {"values": readings.as_values, "ranks": readings.as_ranks}
        return read.get(scale, readings.as_logarithms)(self.whole[None])[0]

    def winner(self, alone: bool) -> Choice:
        """The best, with the reading of the whole column. It may be the series' only column."""
        best = self.leader()
        sampled, clear = len(self.rows) < len(self.whole), best.log_change_factor > _CLEAR
        if alone and best.explanation.rho >= 0.8 and (best.changes > _MANY or not clear):
            found = self._overview(best._replace(scale="values", reading=self._in_full("values")))
            # Jumps that recur and leave no trace from afar, as paydays do, are the series' noise.
            if found and (not clear or found.rate * len(self.whole) < 0.5):
                # Lines that nearly won from row to row place their changes more finely.
                white = max((c for c in self.tried.values() if not c.explanation.rho), key=EVIDENCE)
                near = white.log_evidence > best.log_evidence - _NEARLY and not sampled
                return white if near and white.rate < 1.5 * found.rate else found
        if best.explanation.drift and (theta := best.explanation.theta) >= 0.5:
            return best._replace(reading=readings.without_drift(self._in_full(best.scale), theta))
        if sampled:
            return best._replace(reading=_moves(self._in_full(best.scale), best.explanation))
        return best

    def _overview(self, best: Choice) -> Choice | None:
        """Lines through a series that wanders, if they beat a walk when it is seen from afar.

        A random walk is one at every scale. Other series wander from row to row, yet keep to a few
        levels or lines. So the contest is held again on the means of a few dozen blocks of rows,
        blurred by what would not show in a plot. If lines win, a block counts as one reading.
        """
        rows = max(round(len(self.whole) / _POINTS), 1)
        means = readings.as_overview(best.reading, rows)
        walk = WALK._replace(rho=0.98, log_prior=-5.5)
        walks = [] if best.explanation.drift else [walk._replace(theta=t) for t in (0.0, 0.3)]
        rivals = [r._replace(floor=_VISIBLE**2) for r in (STEPS, LINES._replace(shape=3.0), *walks)]
        (cut,) = _cut([means], cells.FINE)
        found = evidence.weigh([evidence.Trial(r.prior(means), means.values, cut) for r in rivals])
        first, (_, _, changes) = max(
            zip(rivals, found, strict=True), key=lambda pair: pair[0].log_prior + pair[1].log_total
        )
        if first.rho or (not walks and changes > _FEW_TURNS):
            return None
        return best._replace(
            reading=best.reading._replace(noise=max(means.noise, best.reading.noise)),
            explanation=first._replace(name="overview", temper=1 / rows),
            rate=evidence.rate(changes, len(self.whole), len(self.whole)),
        )
