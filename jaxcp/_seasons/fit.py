"""Fitting one column's season by least squares, beside lines that take up its steps and trend."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._inputs.season import LEAST_FACTOR, Cycle, waves
from jaxcp._numerics.host import Floats, Indices
from jaxcp._seasons import clock
from jaxcp._seasons.spectrum import Spectrum

_FEWEST_ROWS = 16
_MOST_ROWS = 20_000  # in the least squares
_MOST_PERIODS = 3
_MOST_SPLIT = 24  # lines, beyond which a step within one of them does no harm
_FIRST_ODDS, _FURTHER_ODDS = 2, 6  # the log odds from which a period is fitted
_QUIET = 0.3  # a share of the signal


class SeasonFit(NamedTuple):
    """A season, and what it leaves of a column."""

    periods: tuple[float, ...]
    cycle: Cycle
    adjusted: Floats
    closed: NDArray[np.bool_]  # rows in which the season leaves too little to read
    log_jacobian: float
    log_occam: float  # what its coefficients and periods cost in evidence


class _Wave(NamedTuple):
    period: float
    harmonics: Indices
    known: bool


def suggested(table: Floats, time: Floats, calendar: Sequence[float]) -> NDArray[np.bool_]:
    """Which of some series, each along the last axis, have a spectrum that suggests a season."""
    if len(time) < _FEWEST_ROWS or np.ptp(time) + 1 > 8 * len(time):
        return np.zeros(len(table), bool)
    return Spectrum(table, time).suggests(_seen_twice(calendar, time), _FIRST_ODDS)


def _seen_twice(calendar: Sequence[float], time: Floats) -> list[float]:
    return [p for p in calendar if 2 <= p <= (np.ptp(time) + 2) / clock.FEWEST_CYCLES]


def find(y: Floats, time: Floats, calendar: Sequence[float]) -> SeasonFit | None:
    """The seasons of a series for which one is `suggested`, one after another."""
    span, calendar = time[-1] - time[0] + 1, _seen_twice(calendar, time)
    left, fitted, found = Spectrum(y, time), None, None
    while fitted is None or len(fitted.waves) < _MOST_PERIODS:
        held: list[_Wave] = [] if fitted is None else fitted.waves
        unused = (p for p in calendar if all(p != wave.period for wave in held))
        period = left.best(unused, _FURTHER_ODDS if held else _FIRST_ODDS)
        if period is None or any(abs(1 / period - 1 / w.period) * span < 1.5 for w in held):
            break
        fitted = fitted or _Regression(y, time, None, calendar)
        fitted.add(_Wave(period, np.union1d([1], left.harmonics(period)), period in calendar))
        found = fitted.result(None)
        left = Spectrum(found.adjusted[~found.closed], time[~found.closed])
    return found


def stated(
    y: Floats, time: Floats, periods: Sequence[float], x: Floats | None, proportional: bool | None
) -> SeasonFit:
    """The season with these periods. `proportional=None` lets the fit decide."""
    fitted, left = _Regression(y, time, x, ()), Spectrum(y, time)
    for period in periods:
        few = np.arange(1, int(period / 2) + 1 if period <= 12 else 3)
        left = fitted.add(_Wave(period, np.union1d(few, left.harmonics(period)), True))
    return fitted.result(proportional)


class _Regression:
    """y on the waves, on any x, and on a line in each of some stretches."""

    def __init__(
        self, y: Floats, time: Floats, x: Floats | None, calendar: Sequence[float]
    ) -> None:
        self.waves: list[_Wave] = []
        self._all, self._calendar = (y, time), calendar
        rows = np.random.default_rng(0).permutation(len(y))[:_MOST_ROWS]
        rows.sort()
        self._y, self._time = y[rows], time[rows]
        self._x = np.zeros((len(rows), 0)) if x is None else x[rows]

    def add(self, wave: _Wave) -> Spectrum:
        """Take in a period, and the harmonics that show once it is fitted. Returns the rest."""
        self.waves.append(wave)
        y, time = self._all
        for last in (False, False, True):
            self._shorten(self._solve(None, tune=True))
            left = Spectrum(y - self._cycle(False).parts(time)[1], time)
            more = [np.union1d(w.harmonics, left.harmonics(w.period)) for w in self.waves]
            if last or all(
                len(h) == len(w.harmonics) for h, w in zip(more, self.waves, strict=True)
            ):
                break
            self.waves = [w._replace(harmonics=h) for h, w in zip(more, self.waves, strict=True)]
        return left

    def _shorten(self, variance: float) -> None:
        """Divide the newest period, if only every so many of its harmonics have power."""
        wave, power = self.waves[-1], np.sum(self._coefficients.reshape(2, -1) ** 2, 0)
        harmonics = self._frequencies * wave.period
        own = self._design()[1] == len(self.waves) - 1
        harmonics, power = np.round(harmonics[own]).astype(int), power[own] * len(self._y) / 2
        for times in range(
            0 if wave.known or not own.any() else harmonics[np.argmax(power)], 1, -1
        ):
            between = harmonics % times > 0
            if not between.all() and power[between].sum() < variance * (4 * between.sum() + 8):
                self.waves[-1] = _Wave(wave.period / times, harmonics[~between] // times, False)
                self._solve(None, tune=True)
                return

    def _cycle(self, proportional: bool) -> Cycle:
        return Cycle(self._frequencies, self._coefficients, proportional)

    def _design(self) -> tuple[Floats, Indices]:
        """The waves, each frequency once, and for each the period that it belongs to."""
        every = np.concatenate([wave.harmonics / wave.period for wave in self.waves])
        owners = np.repeat(np.arange(len(self.waves)), [len(w.harmonics) for w in self.waves])
        apart = np.abs(every[:, None] - every) * np.ptp(self._time) > 0.5
        kept = np.flatnonzero(np.all(apart | ~np.tri(len(every), k=-1, dtype=bool), 1))
        kept = kept[: max(len(self._y) // 4, 1)]
        self._frequencies = every[kept]
        return waves(self._frequencies, self._time), owners[kept]

    def _solve(self, level: Floats | None, tune: bool = False) -> float:
        """Fit, in proportion to `level` if one is given. Returns the residuals' robust variance."""
        y, time = self._y, self._time
        longest = max(wave.period for wave in self.waves)
        count = int(min(len(y) / 40, float(np.ptp(time)) / (3 * longest))) + 1
        edges = even = np.linspace(0, len(y), count + 1).astype(int)
        tamed = _tamed(y, np.median(y), 10)
        for turn in range(4):
            design, owners = self._design()
            design = design if level is None else design * level[:, None]
            both = _detrended(np.c_[tamed, design, self._x], time, edges)
            found = _least_squares(both[:, 1:], both[:, 0])
            self._coefficients, errors = found[: design.shape[1]], both[:, 0] - both[:, 1:] @ found
            fitted, rest = tamed - errors, tamed - design @ self._coefficients
            self._signal = rest - errors
            tamed = _tamed(y, fitted, 3)
            level = None if level is None else np.maximum(self._signal, LEAST_FACTOR * np.mean(y))
            if turn < 3 and count <= _MOST_SPLIT:
                edges = _split(
                    _split(even, rest - self._x @ found[design.shape[1] :], time), rest, time
                )
            if tune and turn < 3:
                self._tune(design, owners, errors, edges)
        return float(np.mean(np.square(tamed - fitted)))

    def _tune(self, design: Floats, owners: Indices, errors: Floats, edges: Indices) -> None:
        """One Gauss-Newton step in each unknown period, or else a step to a round one nearby."""
        cosines, sines = np.split(design, 2, 1)
        a, b = np.split(self._coefficients, 2)
        turning = 2 * np.pi * self._frequencies * (b * cosines - a * sines)
        time, span = self._time - self._time.mean(), np.ptp(self._time)
        for i, wave in enumerate(self.waves):
            pull = _detrended(
                time[:, None] * turning[:, owners == i].sum(1, keepdims=True), time, edges
            )[:, 0]
            if wave.known or not pull.any():
                continue
            most = 0.3 * wave.period / span
            period = wave.period / float(1 + np.clip(pull @ errors / (pull @ pull), -most, most))
            doubt = period * 3.5 * float(np.sqrt(np.mean(errors**2) / (pull @ pull)))
            if abs(1 / period - 1 / clock.DAYS["year"]) * span < 0.1 and not self._calendar:
                period, doubt = clock.DAYS["year"], 0.0  # a few cycles cannot place it as well
            near = min([*self._calendar, round(period)], key=lambda p: abs(p - period))
            self.waves[i] = wave._replace(
                period=max(float(near if abs(near - period) <= doubt else period), 2.0)
            )

    def result(self, proportional: bool | None) -> SeasonFit:
        """Additive, unless proportional fits clearly better or is asked for."""
        (y, time), size = self._all, len(self._y)
        variance = self._solve(None)
        cycle, signal = self._cycle(False), self._signal
        if proportional is not False and y.min() >= 0 and y.any():
            other = self._solve(np.maximum(signal, LEAST_FACTOR * np.mean(y)))
            if proportional or other < variance * np.exp(-8 / size):
                cycle, signal = self._cycle(True), self._signal
        factor, offset = cycle.parts(time)
        adjusted, signal = (y - offset) / factor, np.interp(time, self._time, signal)
        closed = (signal * factor + offset < _QUIET * signal) & (y.min() >= 0)
        errors, cycles = np.abs(adjusted - signal), np.ptp(time) / min(w.period for w in self.waves)
        if 0 < closed.mean() < 0.7 and cycles >= 6:
            quiet, usual = np.mean(errors[closed]), np.mean(errors[~closed])
            closed &= not usual / 2.5 <= quiet <= 2.5 * usual
        else:
            closed[:] = False
        scale = np.mean(signal**2) if cycle.proportional else 1.0
        power = np.sum(cycle.coefficients.reshape(2, -1) ** 2, 0) * scale * size / 4
        occam = np.sum(1.5 + np.log1p(power / max(variance, 1e-12 * np.var(y), 1e-300)))
        occam += sum(
            np.log(len(y)) * (1 + (wave.period % 1 > 0)) / 2
            for wave in self.waves
            if not wave.known
        )
        periods = tuple(sorted(wave.period for wave in self.waves if not self._is_harmonic(wave)))
        return SeasonFit(periods, cycle, adjusted, closed, -np.log(factor).sum(), -occam)

    def _is_harmonic(self, wave: _Wave) -> bool:
        """Whether a period that was found is only a part of the shape of a longer one."""
        ratios = np.array([other.period / wave.period for other in self.waves])
        within = (ratios > 1.5) & (np.abs(ratios - np.round(ratios)) < 0.01)
        return not wave.known and bool(np.any(within & ((ratios < 4.5) | (wave.period < 4.5))))


def _tamed(y: Floats, fitted: Any, bound: float) -> Floats:
    """y, pulled in to `bound` times the distance that nine rows in ten keep from `fitted`."""
    reach = bound * np.quantile(np.abs(y - fitted), 0.9)
    return np.clip(y, fitted - reach, fitted + reach) if reach else y


def _least_squares(design: Floats, y: Floats) -> Floats:
    """With a ridge that is slight, but leaves out a wave that no row shows."""
    gram = design.T @ design
    sizes = np.diag(gram)
    ridge = 1e-9 * np.maximum(sizes, np.median(sizes)) + 1e-300
    return np.linalg.solve(gram + np.diag(ridge), design.T @ y)


def _detrended(table: Floats, time: Floats, edges: Indices) -> Floats:
    """Each column less its line in each stretch between the edges."""
    starts, sizes = edges[:-1], np.diff(edges)

    def means(values: Floats) -> Floats:
        return np.repeat(np.add.reduceat(values, starts) / sizes[:, None], sizes, 0)

    table, u = table - means(table), time[:, None] - means(time[:, None])
    return table - u * means(u * table) / np.maximum(means(u * u), 1e-300)


def _split(edges: Indices, y: Floats, time: Floats) -> Indices:
    """The edges, and in each stretch the step that its line fits worst, if that is a clear one."""
    errors, found = _detrended(y[:, None], time, edges)[:, 0], []
    for start, stop in itertools.pairwise(edges.tolist()):
        u, size, own = time[start:stop] - time[start:stop].mean(), stop - start, errors[start:stop]
        if size < 12 or not u.any():
            continue
        before = np.arange(3, size - 2)
        weight = before * (1 - before / size) - np.cumsum(u)[before - 1] ** 2 / (u @ u)
        gains = np.cumsum(own)[before - 1] ** 2 / np.maximum(weight, 1e-9)
        if gains.max() * size > 3 * np.log(len(y)) * (own @ own - gains.max()):
            found.append(start + before[np.argmax(gains)])
    return np.union1d(edges, found).astype(int)
