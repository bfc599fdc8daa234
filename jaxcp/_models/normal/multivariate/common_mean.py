"""One change in the covariance around an unknown common mean.

Given the mean, each covariance integrates out as in `conjugate`. That leaves, for two sides with
the means m[i], the covariances C[i] and a[i] = half their rows (Schoeman (2.5.14)),

    I = integral of prod (1 + (mean - m[i])' inv(C[i]) (mean - m[i]))^-a[i] d mean.

Feynman's formula turns the product into a mixture over t in (0, 1) of single Student kernels, which
integrate in closed form. With A = a[1] + a[2], d = m[2] - m[1] and M = (1 - t) C[1] + t C[2],

    I = pi^(p/2) Gamma(A - p/2) / (Gamma(a[1]) Gamma(a[2])) |C[1] C[2]|^(1/2) x the integral of
        t^(a[1] - 1) (1 - t)^(a[2] - 1) |M|^(-1/2) (1 + t (1 - t) d' inv(M) d)^-(A - p/2) dt.

A proper prior on the covariances adds to a[i] and C[i]. A normal prior on the mean multiplies each
Student kernel by the prior's average under it, which is a smooth integral over the kernel's scale.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._models import weights
from jaxcp._models.adapters.whole_segmentation import WholeSegmentation
from jaxcp._models.contract import Conditional, Row
from jaxcp._models.normal.multivariate.conjugate import Level, Multivariate
from jaxcp._numerics import layouts
from jaxcp._numerics.quadrature import several_peaks
from jaxcp._numerics.special import LOG_2PI, finite_or, lgamma, log, logsumexp
from jaxcp._numerics.trees import select, take
from jaxcp._numerics.triangular import cholesky, solve_lower

_SCALES = np.arange(-6.5, 5)  # nodes for the log of a gamma variable, in its standard deviations
_PROPOSALS = 32  # of that variable, from which a draw picks one by the prior on the mean


class _Kernel(NamedTuple):
    """The mean is Normal(`centre`, `spread` / g), where g is Gamma(A - p/2)."""

    centre: Array
    spread: Array


class _Sides(NamedTuple):
    """a, m and C, each with a leading axis of two. A column that is not `kept` is left out."""

    shapes: Array
    means: Array
    covariances: Array
    kept: Array
    width: Array | None  # the prior variance of the mean in each column, or None if it is flat

    def at(self, u: Array) -> tuple[Array, Array, Array]:
        """At t = logistic(u): the root of M, d whitened by it, and 1 + t (1 - t) d' inv(M) d."""
        t, rest = jax.nn.sigmoid(u), jax.nn.sigmoid(-u)
        root = cholesky(rest * self.covariances[0] + t * self.covariances[1])
        gap = solve_lower(root, self.means[1] - self.means[0])
        return root, gap, 1 + t * rest * (gap @ gap)

    @property
    def power(self) -> Array:
        """A - p/2."""
        return jnp.sum(self.shapes) - jnp.sum(self.kept) / 2

    def kernel(self, u: Array) -> _Kernel:
        """The Student kernel at u."""
        root, gap, stretch = self.at(u)
        first, second = jax.vmap(solve_lower, (None, 0))(root, self.covariances)
        spread = first.T @ second  # C[1] inv(M) C[2]
        centre = self.means[0] + jax.nn.sigmoid(-u) * first.T @ gap
        return _Kernel(centre, (spread + spread.T) * stretch / 4)

    def widened(self, kernel: _Kernel, g: Array) -> Array:
        """The root of the kernel's covariance at g, plus the prior's."""
        assert self.width is not None
        total = (kernel.spread / g + jnp.diag(self.kept * self.width)) * self.kept[None]
        return cholesky(total + jnp.diag(1 - self.kept))

    def log_prior(self, kernel: _Kernel, g: Array) -> Array:
        """The log of the prior density of the mean, averaged under the kernel at g."""
        root = self.widened(kernel, g)
        squares = jnp.sum(solve_lower(root, kernel.centre) ** 2)
        return -jnp.sum(log(jnp.diag(root))) - (squares + jnp.sum(self.kept) * LOG_2PI) / 2

    def terms(self) -> tuple[several_peaks.WarpedGrid, Array]:
        """The rule for the integral over u, and its log terms."""

        def log_integrand(u: Array) -> Array:
            root, _, stretch = self.at(u)
            beta = -self.shapes @ jax.nn.softplus(jnp.stack([-u, u]))
            return beta - jnp.sum(log(jnp.diag(root))) - self.power * log(stretch)

        def reach(own: Array, other: Array) -> Array:
            """How far the other side's spread and distance can draw t away from a / A."""
            both = jnp.column_stack([cholesky(other), self.means[1] - self.means[0]])
            return jnp.log1p(jnp.sum(solve_lower(cholesky(own), both) ** 2)) + 1

        def averaged_prior(u: Array) -> Array:
            kernel, logs = self.kernel(u), jnp.asarray(_SCALES, u.dtype) / jnp.sqrt(self.power)
            shares = jax.nn.log_softmax(self.power * (logs - jnp.expm1(logs)))
            found = lax.map(lambda g: self.log_prior(kernel, g), self.power * jnp.exp(logs))
            return logsumexp(shares + found)

        centre = jnp.log(self.shapes[0] / self.shapes[1])
        below, above = jax.vmap(reach)(self.covariances, self.covariances[::-1])
        axis = several_peaks.PeakRange(centre - below, centre + above, *self.shapes)
        # The prior on the mean is wider than the data, and so barely moves the peaks.
        grid = several_peaks.search(jax.vmap(log_integrand), axis)
        points, terms = grid.nodes()
        terms += jax.vmap(log_integrand)(points)
        if self.width is not None:
            terms += jax.vmap(averaged_prior)(points)
        return grid, finite_or(terms, -jnp.inf)

    def draw(self, key: Array) -> Array:
        """One draw of the mean."""
        keys, (grid, terms) = jax.random.split(key, 4), self.terms()
        kernel = self.kernel(grid.draw(keys[0], terms))
        noise = jax.random.normal(keys[1], (2, len(self.kept)), terms.dtype) * self.kept[None]
        scales = jax.random.gamma(keys[2], self.power, (_PROPOSALS,), terms.dtype)
        g = scales[0]
        if self.width is not None:
            odds = jax.vmap(lambda g: self.log_prior(kernel, g))(scales)
            g = scales[jax.random.categorical(keys[3], odds)]
        mean = kernel.centre + cholesky(kernel.spread / g) @ noise[0]
        if self.width is None:
            return mean
        root, gap = self.widened(kernel, g), jnp.sqrt(self.width) * noise[1] - mean
        return mean + solve_lower(root, kernel.spread / g).T @ solve_lower(root, gap)


class CommonMeanVector(WholeSegmentation):
    """`base` has a covariance for each segment. The mean is flat, or else Normal(0, `width` I)."""

    base: Multivariate
    width: Array | None
    _shared: ClassVar[tuple[str, ...]] = ("mean",)

    @property
    def _most_changes(self) -> int | None:
        return 1

    def _around(self, mean: Any) -> Multivariate:
        """The family given the mean."""
        zero = jnp.zeros_like(self.base.log_weight)
        return self.base._replace(level=Level(mean, zero, zero, zero), means="proper")

    def _sides(self, pair: Any, power: ArrayLike, alone: ArrayLike) -> _Sides:
        """A segment that is `alone` has the kernel of two copies of itself, at half the power."""
        kept = self.base.frame.kept

        def one(statistics: Any) -> tuple[Array, Array, Array]:
            total, mean, _ = weights.bare(statistics)
            df, scale = self.base._updated(self._around(mean)._pool(statistics, power))
            covariance = scale / (power * total) * kept[None] + jnp.diag(1 - kept)
            return df / jnp.where(alone, 4, 2), layouts.dense_vector(mean), covariance

        return _Sides(*jax.vmap(one)(pair), kept, self.width)

    def _log_joint(self, segments: Sequence[Any], power: ArrayLike) -> Array:
        if len(segments) == 1 and self.width is None:
            return self.base._log_joint(segments, power)
        pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), segments[0], segments[-1])
        sides, frame = self._sides(pair, power, len(segments) == 1), self.base.frame
        volumes = jnp.log(jax.vmap(lambda c: jnp.diag(cholesky(c)))(sides.covariances))
        value = logsumexp(sides.terms()[1]) + jnp.sum(volumes) + frame.rank / 2 * math.log(math.pi)
        value += lgamma(sides.power) - jnp.sum(lgamma(sides.shapes))
        value += sum(self._around(weights.bare(s).mean).log_marginal(s, power) for s in segments)
        if self.width is None:  # the mean is flat in the units of y
            value -= frame.log_jacobian
        return jnp.where(sides.power > 0, finite_or(value, -jnp.inf), -jnp.inf)

    def _conditional(self, segments: Any, used: Array) -> Conditional:
        return Conditional({})

    def _predictive(self, segments: Any, used: Array, row: Row) -> Conditional | None:
        return None

    def _draw(self, key: Array, segments: Any, used: Array) -> dict[str, Array]:
        first, second = jax.random.split(key)
        pair = select(used[:2], take(segments, slice(2)), take(segments, 0))
        mean = self._sides(pair, 1.0, ~used[1]).draw(first)
        return self._around(layouts.vector(mean))._draw(second, segments, used)
