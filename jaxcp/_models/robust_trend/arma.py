"""Flat or sloped segments in ARMA(1, 1) noise: the one family behind the default's explanations.

With u the time from the middle of a segment of n readings,

    y = level + slope u + e,      e[t] - rho e[t - 1] = a[t] - theta a[t - 1],   a ~ Normal(0, v),
    v ~ InverseGamma(shape, shape x variance),        level ~ Normal(0, v / precision),
    slope ~ Normal(0, 12 v / (precision n²)) with the probability `sloped`, and else 0.

The noise is white if rho = theta, AR(1) if theta = 0, and a random walk seen through white noise
as rho nears 1. It is stationary from the start of each segment, where its density is

    (2 pi v)^(-n/2) ((1 - k²) / (1 - k² p²))^(1/2) exp(-Q / 2v),
    Q = ((1 - rho) / (1 - theta))² sum e² + m moves
        + m (1 - p) / 2 x [(1 - k) / (1 - k p) (f + b)² + (1 - k + 2 k p) / (1 + k p) (f - b)²],

with p = theta^n, k = (rho - theta) / (1 - rho theta) and
m = (rho - theta) (1 - rho theta) / ((1 - theta²) (1 - theta)²). Here f and b are the averages of e
from the front and from the back, with weights theta^i, and `merge` defines `moves`. For theta = 0
they are the first value, the last, and the sum of squared differences. Q reads the same backwards,
so the level and the slope are independent given v. Columns are independent given the changes.

`merged` and `scores_on_host` take NumPy arrays, so the default's choice compiles nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._models.contract import Row, SegmentModel
from jaxcp._numerics.backend import traced_once
from jaxcp._numerics.host import Floats
from jaxcp._numerics.special import LOG_2PI, decay, lgamma, log

NEVER = 1e30  # the start of no readings


class _Functions(NamedTuple):
    """Those that differ between the device and the host."""

    xp: Any
    rsqrt: Callable[[Any], Any]
    log: Callable[[Any], Any]
    decay: Callable[[Any], Any]


_DEVICE = _Functions(jnp, lax.rsqrt, log, decay)
_HOST = _Functions(np, lambda x: 1 / np.sqrt(x), np.log, lambda x: np.exp(np.maximum(x, -600)))


class ArmaStatistics(NamedTuple):
    """Of consecutive readings. All but `size` and `start` have an entry for each column."""

    size: Array
    start: Array  # the time of the first reading
    mean: Array
    squares: Array  # around the mean
    tilt: Array  # the sum of u y
    moves: Any  # this and the next two are None in white noise
    front: Any
    back: Any
    faded: Any  # 1 - p, if there is a theta


def merged(left: ArmaStatistics, right: ArmaStatistics, xp: Any = jnp) -> ArmaStatistics:
    """The statistics of two adjacent runs of readings, which may come in either order."""
    size, pairs = left.size + right.size, left.size * right.size
    gap, share = right.mean - left.mean, right.size / xp.maximum(size, 1)
    ordered, both, some = left.start <= right.start, pairs > 0, left.size > 0
    shift = share * gap
    moments = (
        size,
        xp.minimum(left.start, right.start),
        xp.where(some, left.mean + shift, right.mean),
        left.squares + right.squares + left.size * shift * gap,
        left.tilt + right.tilt + xp.where(ordered, pairs, -pairs) / 2 * gap,
    )
    if left.moves is None:
        return ArmaStatistics(*moments, None, None, None, None)
    seam = xp.where(ordered, right.front - left.back, left.front - right.back)
    front = xp.where(xp.where(both, ordered, some), left.front, right.front)
    back = xp.where(xp.where(both, ordered, ~some), right.back, left.back)
    moves, faded = xp.where(both, seam * seam, 0), None
    if left.faded is not None:
        early = xp.where(ordered, left.faded, right.faded)
        late = xp.where(ordered, right.faded, left.faded)
        faded = early + late - early * late
        inverse = xp.where(both, 1 / xp.where(faded > 0, faded, 1), 0)
        fronts, backs = right.front - left.front, left.back - right.back
        fronts, backs = xp.where(ordered, fronts, -fronts), xp.where(ordered, backs, -backs)
        ahead, behind = (1 - early) * late * inverse, (1 - late) * early * inverse
        moves = early * late * moves + early * ahead * fronts**2 + late * behind * backs**2
        front, back = front + ahead * fronts, back + behind * backs
    return ArmaStatistics(*moments, left.moves + right.moves + moves, front, back, faded)


class Baseline(NamedTuple):
    """With the probability `share`, a column keeps to this line and to the prior's variance."""

    share: Any
    intercept: Any
    slope: Any


class _Form(NamedTuple):
    """Q at the segment's mean, with half its gradient and curvature in the level and the slope."""

    value: Array
    lift: Any
    tilt: Array
    on_level: Array
    on_slope: Array
    root: Any  # the density's factor that is free of v


class ArmaLines(SegmentModel):
    """Each field has an entry for each column. A row needs a `time`.

    If `gapped`, a row's weight is 1, or 0 if it is no reading. Leaving out `theta` is quicker,
    and so is leaving out `rho` as well, for white noise.
    """

    rho: Any
    theta: Any
    shape: Any
    variance: Any
    precision: Any
    sloped: Any
    floor: Any  # a variance that is added to each reading's, as if by noise
    temper: Any  # a power of the likelihood. It is 1 unless the noise is white
    baseline: Baseline | None = None
    gapped: bool = False
    _commutative: ClassVar[bool] = True  # `start` tells `merge` the order

    @property
    def _cost(self) -> float:  # type: ignore[override]
        return 5.0 * jnp.size(self.variance)

    def statistics(self, row: Row) -> ArmaStatistics:
        size, zero = row.weights if self.gapped else jnp.ones_like(row.time), jnp.zeros_like(row.y)
        start = jnp.where(size > 0, row.time, NEVER)
        faded = None if self.theta is None else size * (1 - self.theta)
        serial: Any = (None,) * 3 if self.rho is None else (zero, row.y, row.y)
        return ArmaStatistics._make((size, start, row.y, zero, zero, *serial, faded))

    def empty(self, like: ArmaStatistics) -> ArmaStatistics:
        return super().empty(like)._replace(start=jnp.full_like(like.start, NEVER))

    # Under `jit` a method is traced once, however many kernels call it. That shortens start-up.

    @traced_once
    def merge(self, left: ArmaStatistics, right: ArmaStatistics) -> ArmaStatistics:
        return merged(left, right)

    def _form(self, data: ArmaStatistics, n: Array, on: _Functions = _DEVICE) -> _Form:
        xp = on.xp
        if self.rho is None:
            return _Form(
                data.squares + n * self.floor, 0.0, data.tilt, n, n * (n * n - 1) / 12, 1.0
            )
        rho, theta, half = self.rho, 0.0 if self.theta is None else self.theta, (n - 1) / 2
        k, slow = (rho - theta) / (1 - rho * theta), 1 / (1 - theta)
        m = (rho - theta) * (1 - rho * theta) * slow**3 / (1 + theta)
        inner, root = ((1 - rho) * slow) ** 2, xp.sqrt((1 - k) * (1 + k))
        if data.faded is None:
            even = odd = m * (1 - k)
            reach, pull = half, m + even * half  # `reach` is b for e = u
        else:
            faded = xp.where(data.faded > 0, data.faded, 1)
            kept = k * (1 - faded)
            scale = on.rsqrt((1 - kept) * (1 + kept))
            over, under = (1 + kept) * scale**2, (1 - kept) * scale**2
            even, odd = m * faded * (1 - k) * over, m * faded * (1 - k + 2 * kept) * under
            reach = half - theta * slow + n * (1 - faded) / faded
            pull, root = m * faded * (half + slow - k * faded * reach * under), root * scale
        ends, rise = data.front + data.back - 2 * data.mean, data.back - data.front
        blur = n * self.floor * (1 + (rho - theta) ** 2 / (1 - theta**2))
        edges = (even * ends**2 + odd * rise**2) / 2
        return _Form(
            value=inner * data.squares + m * data.moves + edges + blur,
            lift=even * ends,
            tilt=inner * data.tilt + pull * rise,
            on_level=inner * n + 2 * even,
            on_slope=inner * n * (n * n - 1) / 12 + 2 * xp.maximum(pull * reach, 0),
            root=root,
        )

    def _by_size(self, size: Array) -> Array:
        """What the variance's prior adds. `size` is the number of readings times the power."""
        gained = lgamma(self.shape + size / 2) - lgamma(self.shape)
        return gained - size / 2 * (LOG_2PI + jnp.log(self.shape * self.variance))

    @property
    def _sized_by_rows(self) -> bool:
        return not self.gapped and self.baseline is None

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        if not self._sized_by_rows:
            return jnp.zeros_like(size)
        each = jax.vmap(lambda one: jnp.sum(self._by_size(power * self.temper * one)))
        return each(jnp.ravel(size)).reshape(jnp.shape(size))

    def _data_term(self, statistics: ArmaStatistics, power: ArrayLike) -> Array:
        return self._score(statistics, None if isinstance(power, float) and power == 1 else power)

    def log_marginal(self, statistics: ArmaStatistics, power: ArrayLike = 1.0) -> Array:
        return self._size_term(statistics.size, power) + self._data_term(statistics, power)

    def _integrated(self, mean: Any, n: Any, form: _Form, size: Any, on: _Functions) -> Any:
        """Q over the level, the slope and v, as `top` and `either`: either x exp(top)."""
        xp, lift, shape = on.xp, form.lift - self.precision * mean, self.shape + size / 2
        level_root = on.rsqrt(self.precision + form.on_level)
        slope_root = on.rsqrt(self.precision / 12 * n * n + form.on_slope)
        flat = xp.maximum(form.value + self.precision * mean**2 - (lift * level_root) ** 2, 0)
        sloped = xp.maximum(flat - (form.tilt * slope_root) ** 2, 0)
        # A slope never fits worse than none, so its exponent is taken out of the sum.
        unit = 1 / (2 * self.shape * self.variance)
        top = -shape * on.log(1 + sloped * unit)
        either = (1 - self.sloped) * on.decay(-shape * on.log(1 + flat * unit) - top)
        either += self.sloped * xp.sqrt(self.precision / 12) * n * slope_root
        return top, either * xp.sqrt(self.precision) * level_root

    def scores_on_host(self, data: Any, longest: int) -> Floats:
        """`log_marginal` of (priors, segments) of one column, if each field is (priors, 1).

        No segment has over `longest` readings. `temper` and `baseline` are not read.
        """
        n = np.maximum(data.size, 1)
        form = self._form(data, n, _HOST)
        top, either = self._integrated(data.mean, n, form, data.size, _HOST)
        gained = np.array([_gamma_ratios(shape, longest) for shape in self.shape[:, 0].tolist()])
        top += gained.take(data.size.astype(np.intp) + (longest + 1) * np.arange(len(n))[:, None])
        top -= data.size * ((LOG_2PI + np.log(self.shape * self.variance)) / 2)
        return top + np.log(either * form.root)

    @traced_once
    def _score(self, data: ArmaStatistics, power: ArrayLike | None) -> Array:
        n = jnp.maximum(data.size, 1)
        *parts, root = self._form(data, n)
        root, power = (root, self.temper) if power is None else (root**power, power * self.temper)
        form, size = _Form(*(power * part for part in parts), root), power * data.size  # type: ignore[call-arg]
        top, either = self._integrated(data.mean, n, form, size, _DEVICE)
        if not self._sized_by_rows:
            top += self._by_size(size)
        if self.baseline is not None:
            share, intercept, slope = self.baseline
            gap = data.mean - intercept - slope * jnp.where(size > 0, data.start + (n - 1) / 2, 0)
            off = form.value + gap * (2 * form.lift + gap * form.on_level)
            off += slope * (slope * form.on_slope - 2 * form.tilt)
            still = -(off / self.variance + size * (LOG_2PI + jnp.log(self.variance))) / 2
            lower, higher = decay(-jnp.abs(still - top)), still > top
            own = (1 - share) * either
            either = jnp.where(higher, share + own * lower, share * lower + own)
            top = jnp.maximum(top, still)
        return jnp.sum(jnp.where(size > 0, top + log(either * form.root), 0))


@functools.lru_cache(64)
def _gamma_ratios(shape: float, longest: int) -> Floats:
    """log Gamma(shape + n / 2) / Gamma(shape), for n up to `longest`."""
    return np.array([math.lgamma(shape + n / 2) for n in range(longest + 1)]) - math.lgamma(shape)
