"""The density of the x at which a random straight line is zero.

If its value at x is d and its slope b, that density is p(d = 0) E[|b| given d = 0].

Holbert derives the crossing's posterior in chapter IV.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcp._numerics.host import Floats

_RATIO_NODES = np.linspace(-3, 3, 25)


def _standard(z: Floats, freedom: Floats | None) -> Floats:
    """Student's density, or with no `freedom` the normal one."""
    from scipy.special import betaln

    if freedom is None:
        return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    constant = betaln(freedom / 2, 0.5) + np.log(freedom) / 2
    return np.exp(-(freedom + 1) / 2 * np.log1p(z * z / freedom) - constant)


def _mean_absolute(z: Floats, freedom: Floats | None) -> Floats:
    """E|z + T|, where T has the `_standard` density."""
    from scipy.special import ndtr, stdtr

    if freedom is None:
        return z * (2 * ndtr(z) - 1) + 2 * _standard(z, None)
    tails = 2 * (freedom + z * z) / (freedom - 1) * _standard(z, freedom)
    return z * (2 * stdtr(freedom, z) - 1) + tails


class RandomLines(NamedTuple):
    """Bivariate t or normal lines. At `pivot`, the level is uncorrelated with the slope."""

    pivot: Floats
    level: Floats
    slope: Floats
    level_scale: Floats
    slope_scale: Floats
    freedom: Floats | None

    def map(self, change: Any) -> "RandomLines":
        """The lines with `change` applied to each array."""
        return RandomLines._make(None if field is None else change(field) for field in self)

    def density(self, start: Floats, offset: Floats) -> Floats:
        """Of each line's root, at `start` + `offset`."""
        reach = self.level_scale / self.slope_scale
        z = (start - self.pivot + offset) / reach
        level, slope = self.level / self.level_scale, self.slope / self.slope_scale
        length = np.sqrt(1 + z * z)
        value, tilt = (level + slope * z) / length, (slope - level * z) / length
        if self.freedom is None:
            expected = _mean_absolute(tilt, None)
        else:
            width = np.sqrt((self.freedom + value * value) / (self.freedom + 1))
            expected = width * _mean_absolute(tilt / width, self.freedom + 1)
        return _standard(value, self.freedom) * expected / (reach * length * length)

    def landmarks(self) -> Floats:
        """Points near every peak. Peaks that overlap share theirs."""
        reach = self.level_scale / self.slope_scale
        steep = np.abs(self.slope) > self.slope_scale
        slope = np.where(steep, self.slope, self.slope_scale)
        shift = -self.level / slope * steep
        width = np.hypot(reach, shift) * self.slope_scale / np.abs(slope)
        steps = 2 ** np.floor(np.log2([width, reach]))
        return np.unique(np.rint([self.pivot + shift, self.pivot] / steps) * steps)


def _ratios(shape: Floats) -> tuple[Floats, Floats]:
    """A quadrature over the shares of two gamma variables in their sum, and its weights."""
    from scipy.special import expit, polygamma, softmax

    spread = 1.5 * np.sqrt(polygamma(1, shape).sum(1, keepdims=True))
    odds = np.log(shape[:, :1] / shape[:, 1:]) + spread * np.sinh(_RATIO_NODES)
    shares = expit(np.clip(np.stack([odds, -odds], 1), -200, 200))
    log_weights = np.sum(shape[..., None] * np.log(shares), 1) + np.log(np.cosh(_RATIO_NODES))
    return shares, softmax(log_weights, 1)


def differences(
    mean: Floats, root: Floats, shape: Floats | None, scale: Floats, shared: bool
) -> tuple[RandomLines, Floats]:
    """The second line minus the first as a mixture, (cases, terms), and the terms' weights.

    The arguments are the fields of `Solved` and `Noise`, with the leading axes (cases, 2). Under
    two unknown variances, the difference is bivariate t given their ratio.
    """
    weights: Floats = np.ones((len(mean), 1))
    freedom, variance = None, scale[..., None]
    if shape is not None and shared:
        freedom, variance = 2 * shape[:, :1], variance / shape[..., None]
    elif shape is not None:
        (shares, weights), both = _ratios(shape), shape.sum(1, keepdims=True)
        freedom, variance = 2 * both, variance / (shares * both[..., None])
    # Each side is taken at its own pivot before anything is squared, so a far origin is harmless.
    top, bottom = root[:, :, 0], root[:, :, 1]
    tilt = np.sum(bottom**2, -1, keepdims=True)
    own = -np.sum(top * bottom, -1, keepdims=True) / np.where(tilt > 0, tilt, 1)
    lift = np.sum((top + own * bottom) ** 2, -1, keepdims=True)
    slope_variance = np.sum(variance * tilt, 1)
    pivot = np.sum(variance * tilt / slope_variance[:, None] * own, 1)
    level_variance = np.sum(variance * (lift + tilt * (pivot[:, None] - own) ** 2), 1)
    step = mean[:, 1] - mean[:, 0]
    level, slope = step[:, :1] + step[:, 1:] * pivot, step[:, 1:]
    lines = RandomLines(pivot, level, slope, level_variance**0.5, slope_variance**0.5, freedom)
    return lines.map(lambda field: np.broadcast_to(field, weights.shape)), weights
