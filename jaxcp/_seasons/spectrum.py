"""Finding a period: peaks of the periodogram that stand out from the frequencies around them.

Steps, trends and correlated noise all have smooth spectra, so they are part of that background.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxcp._numerics.host import Floats, Indices

FEWEST_CYCLES = 3  # of a period that is not known beforehand
_FINER = 4  # frequencies for each of Fourier's
_COMB = 16  # harmonics that speak for a period
_MOST_HARMONICS = 100
_SLAB = 12.0  # a harmonic's prior power, over the background's


class Spectrum:
    """The periodogram of `values` over its background, which is about 1 where nothing repeats.

    `values` may hold several series along its last axis, of which `suggests` then speaks.
    """

    def __init__(self, values: Floats, time: Floats) -> None:
        slots, values = np.round(time - time[0]), np.atleast_2d(values)
        self.span = size = int(slots[-1]) + 1
        tenth = round((len(time) - 1) / 10)
        low, high = np.sort(values)[:, [tenth, -1 - tenth]].T[..., None]
        reach = np.where(high > low, 3 * (high - low), np.inf)
        values = np.clip(values, low - reach, high + reach)
        if size != len(time):
            values = np.array([np.interp(np.arange(size), slots, one) for one in values])
        # Differences flatten the spectrum of steps and walks, which would leak everywhere.
        ranges = np.ptp(values, 1, keepdims=True)
        steps = np.diff(values) / (ranges + (ranges == 0))
        taper = np.minimum(np.arange(1, size) / ((size - 1) / 10 + 1), 1)
        steps *= taper * taper[::-1]
        finer = _FINER if size < 1 << 16 else 2
        self._length = 1 << (finer * size * 3 // 4).bit_length()
        waves = np.fft.rfft(steps - steps.mean(1, keepdims=True), self._length)
        power = np.square(waves.real) + np.square(waves.imag)
        self._ratios = power / _background(power, self._length / size)
        self._ratios[:, -1] /= 2  # the highest frequency has one degree of freedom, not two

    def _at(self, frequencies: Floats) -> Floats:
        """Each series' ratios at the nearest frequencies, and 0 past the highest."""
        at, (series, count) = np.round(frequencies * self._length).astype(int), self._ratios.shape
        firsts = count * np.arange(series).reshape((-1,) + (1,) * (at.ndim - 1))
        return self._ratios.take(firsts + np.minimum(at, count - 1)) * (at < count)

    def ratios(self, frequencies: Floats) -> Floats:
        """Those of the first series."""
        return self._at(frequencies[None])[0]

    def _support(self, periods: Floats) -> Floats:
        """The log Bayes factor of each period, if each of its harmonics may have power or none."""
        harmonics = np.arange(1, _COMB + 1)[:, None]
        frequencies, chance = harmonics / periods[:, None], 0.9 / harmonics**0.5
        # The background is an estimate, so a ratio has heavier tails than the exponential's.
        exponents = np.log(1 + self._at(frequencies) / 30) * (30 * _SLAB / (1 + _SLAB))
        bounded = np.minimum(exponents, 100)
        factors = np.log(1 - chance + chance / (1 + _SLAB) * np.exp(bounded)) + exponents - bounded
        return np.sum(factors * (frequencies <= 0.5), 1)

    def _unknown(self) -> tuple[Floats, Floats]:
        """For each series, some periods that were not known beforehand, and their log odds."""
        first = int(np.ceil((FEWEST_CYCLES - 0.25) * self._length / self.span))
        series, count = self._ratios.shape
        if first >= count:
            return np.ones((series, 1)), np.full((series, 1), -np.inf)
        peaks = first + np.argmax(self._ratios[:, first:], 1)[:, None, None]
        # The strongest peak may be any harmonic. A whole period may have no strong one.
        strongest = self._length / (peaks + np.array([[0], [-0.5], [0.5]]))
        parts = np.arange(2.0, 61)[None], (strongest * np.arange(1, _COMB + 1)).reshape(series, -1)
        periods = np.hstack([np.repeat(parts[0], series, 0), parts[1]])
        odds = np.hstack([self._support(part) for part in parts])
        odds -= np.log(np.where(periods != np.floor(periods), self.span, 2 * periods))
        possible = (periods >= 2) & (periods * (FEWEST_CYCLES - 0.25) <= self.span)
        return periods, np.where(possible, odds, -np.inf)

    def suggests(self, calendar: Sequence[float], least: float) -> Any:
        """For each series, whether `best` would name a period."""
        known = np.any(self._support(np.array([calendar], float)) > least + 2, 1)
        return known | (self._unknown()[1].max(1) > least)

    def best(self, calendar: Iterable[float], least: float) -> float | None:
        """The period with most support, if its log odds pass `least`. The calendar's come first."""
        for period in sorted(calendar):
            if self._support(np.array([[period]]))[0, 0] > least + 2:
                return period
        (periods,), (odds,) = self._unknown()
        return self._inner(float(periods[np.argmax(odds)])) if odds.max() > least else None

    def _inner(self, period: float) -> float:
        """A much shorter period within this one that stands alone, as a day does in a week."""
        ratios = self.ratios(np.arange(_COMB + 2) / period)
        for times in range(4, min(int(period / 4), _COMB) + 1):
            if ratios[times] > 20 + 8 * max(ratios[times - 1], ratios[times + 1]):
                return period / times
        return period

    def harmonics(self, period: float) -> Indices:
        """Those of this period that stand out, with all that lie among them if they are dense."""
        every = np.arange(1, min(int(period / 2), _MOST_HARMONICS) + 1)
        strong = self.ratios(every / period) > np.minimum(2 + np.log(every), 6)
        dense = np.flatnonzero(np.cumsum(strong) > 0.6 * every)
        strong[: dense[-1] + 1 if len(dense) else 0] = True
        return every[strong]


@functools.lru_cache(4)
def _bands(count: int, finer: float) -> tuple[list[Any], Floats]:
    """Bands that widen with the frequency, and the logarithms of their centres."""
    bands, centres, low = [], [], 0.5
    while True:
        high = min(low + min(max(low, 12), 4096), (count - 1) / finer)
        band = np.arange(max(min(low, high - 12), 0.5), high + 0.01, 0.5)
        centres.append(band[len(band) // 2] * finer)
        bands.append((band * finer).astype(np.int32))
        if high * finer >= count - 1.01:
            return bands, np.log(centres)
        low = (low + high) / 2


def _background(power: Floats, finer: float) -> Floats:
    """Medians of the bands, joined by lines on logarithmic axes."""
    bands, centres = _bands(power.shape[1], finer)
    medians = np.stack([np.sort(power.take(band, 1))[:, len(band) // 2] for band in bands], 1)
    floor = 1e-12 * power.mean(1, keepdims=True) + 1e-300
    at, logs = (
        np.log(np.arange(power.shape[1]) + 1e-9),
        np.log(np.maximum(medians / np.log(2), floor)),
    )
    return np.exp([np.interp(at, centres, one) for one in logs])
