"""Finding a period: peaks of the periodogram that stand out from the frequencies around them.

Steps, trends and correlated noise all have smooth spectra, so they are part of that background.
"""

from collections.abc import Iterable

import numpy as np

from jaxcp._numerics.host import Floats, Indices

FEWEST_CYCLES = 3  # of a period that is not known beforehand
_FINER = 4  # frequencies for each of Fourier's
_COMB = 16  # harmonics that speak for a period
_MOST_HARMONICS = 100
_SLAB = 12.0  # a harmonic's prior power, over the background's


class Spectrum:
    """The periodogram of `values` over its background, which is about 1 where nothing repeats."""

    def __init__(self, values: Floats, time: Floats) -> None:
        slots = np.round(time - time[0])
        self.span = size = int(slots[-1]) + 1
        low, high = np.quantile(values, [0.1, 0.9])
        if high > low:
            values = np.clip(values, 4 * low - 3 * high, 4 * high - 3 * low)
        # Differences flatten the spectrum of steps and walks, which would leak everywhere.
        filled = values if size == len(values) else np.interp(np.arange(size), slots, values)
        steps = np.diff(filled / (np.ptp(filled) or 1))
        taper = np.minimum((np.arange(len(steps)) + 1) / (len(steps) / 10 + 1), 1)
        steps *= taper * taper[::-1]
        finer = _FINER if size < 1 << 16 else 2
        self._length = 1 << (finer * size * 3 // 4).bit_length()
        power = np.abs(np.fft.rfft(steps - steps.mean(), self._length)) ** 2
        self._ratios = power / _background(power, self._length / size)
        self._ratios[-1] /= 2  # the highest frequency has one degree of freedom, not two

    def ratios(self, frequencies: Floats) -> Floats:
        """At the nearest frequencies, and 0 past the highest."""
        at = np.round(frequencies * self._length).astype(int)
        return np.where(
            at < len(self._ratios), self._ratios[np.minimum(at, len(self._ratios) - 1)], 0
        )

    def support(self, periods: Floats) -> Floats:
        """The log Bayes factor of each period, if each of its harmonics may have power or none."""
        harmonics = np.arange(1, _COMB + 1)
        frequencies, chance = harmonics / periods[:, None], 0.9 / harmonics**0.5
        # The background is an estimate, so a ratio has heavier tails than the exponential's.
        ratios = 30 * np.log1p(self.ratios(frequencies) / 30)
        present = np.log(chance / (1 + _SLAB)) + ratios * _SLAB / (1 + _SLAB)
        return np.sum(np.logaddexp(np.log1p(-chance), present), 1, where=frequencies <= 0.5)

    def best(self, calendar: Iterable[float], least: float) -> float | None:
        """The period with most support, if its log odds pass `least`. The calendar's come first."""
        for period in sorted(calendar):
            if self.support(np.array([period]))[0] > least + 2:
                return period
        first = int(np.ceil((FEWEST_CYCLES - 0.25) * self._length / self.span))
        if first >= len(self._ratios):
            return None
        peak = first + int(np.argmax(self._ratios[first:]))
        # The strongest peak may be any harmonic. A whole period may have no strong one.
        strongest = self._length / (peak + np.array([[0], [-0.5], [0.5]])) * np.arange(1, _COMB + 1)
        periods = np.concatenate([np.arange(2.0, 61), strongest.ravel()])
        periods = periods[(periods >= 2) & (periods * (FEWEST_CYCLES - 0.25) <= self.span)]
        if not len(periods):
            return None
        odds = self.support(periods) - np.log(np.where(periods % 1, self.span, 2 * periods))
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


def _background(power: Floats, finer: float) -> Floats:
    """Medians of bands that widen with the frequency, joined by lines on logarithmic axes."""
    count, centres, medians, low = len(power), [], [], 0.5
    while True:
        high = min(low + np.clip(low, 12, 4096), (count - 1) / finer)
        band = np.arange(max(min(low, high - 12), 0.5), high + 0.01, 0.5)
        centres.append(band[len(band) // 2] * finer)
        medians.append(np.sort(power[(band * finer).astype(int)])[len(band) // 2] / np.log(2))
        if high * finer >= count - 1.01:
            break
        low = (low + high) / 2
    floor = 1e-12 * power.mean() + 1e-300
    logs = np.log(np.maximum(medians, floor))
    return np.exp(np.interp(np.log(np.arange(count) + 1e-9), np.log(centres), logs))
