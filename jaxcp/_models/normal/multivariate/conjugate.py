"""The multivariate normal family, whose covariance is each segment's own, shared, or known.

With q columns, F = power x rows and S the scatter about the integrated means,

    log m = log volume - q F/2 log pi + log Gamma_q((df + F)/2) - log Gamma_q(df/2)
            + df/2 log |scale| - (df + F)/2 log |scale + S|.

Under the reference prior df = 0 and scale = 0, and each flat mean takes one from F.

See Schoeman (2.2.3) for a known covariance, (2.2.18) and (2.6.4) for a shared one, and (2.2.36) for
one in each segment.
"""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._models import weights
from jaxcp._models.contract import Conditional, Row, SegmentModel
from jaxcp._models.normal.multivariate.whitening import Frame
from jaxcp._numerics import layouts, moments
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.layouts import Scatter, Vector
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.special import LOG_2PI, lgamma, log
from jaxcp._numerics.trees import repeat, select, static, take
from jaxcp._numerics.triangular import cholesky, solve_lower

_NO_FREEDOM = 1e-6  # b x rows is often meant to be a whole number, and rounds to just above it


class Level(NamedTuple):
    """A segment's mean is Normal(mean, slack x covariance), or if `flat` is 1 has a flat prior."""

    mean: Vector
    slack: Array  # 0 for a known mean
    flat: Array
    spent: Array  # the degrees of freedom that it takes


class Wishart(NamedTuple):
    """The covariance is InverseWishart(df, scale)."""

    df: Array
    scale: Scatter


class PooledScatter(NamedTuple):
    """What is left of some segments once their means are integrated out. Pools add."""

    freedom: Array
    log_volume: Array
    scatter: Scatter
    weight: Array  # what the segments' means say of their centre, in observations
    pull: Vector  # that weight times their distance from the centre's prior mean


class _Solved(NamedTuple):
    """Given the covariance C, mean = `mean` + sqrt(`own`) e + `common` f, for e, f ~ N(0, C)."""

    mean: Array
    own: Array
    common: Array
    df: Array
    scale: Array


class Multivariate(SegmentModel):
    """Normal rows. All numbers are in the coordinates of `frame`, where a known covariance is I.

    `wishart` is None for Jeffreys' prior. If `centre` is given, the levels' mean is unknown too,
    and its prior weighs that many observations. A segment's covariance is the family's over
    exp(`log_weight`).
    """

    frame: Frame
    level: Level
    wishart: Wishart | None
    centre: Array | None
    log_weight: Array
    covariance: str = static()  # "own", "shared" or "known"
    means: str = static()  # "proper", "flat", or "exchangeable" around a flat centre
    weighted: bool = static(default=False, kw_only=True)  # whether the rows have weights
    _commutative: ClassVar[bool] = True

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("variance", "covariance") if self.covariance == "shared" else ()

    @property
    def _independent(self) -> bool:
        return not self._shared and self.centre is None

    @property
    def _vague(self) -> bool:
        return self.wishart is None and self.covariance != "known"

    @property
    def _proper(self) -> bool:
        return self.means == "proper" and not self._vague

    @property
    def _comparable(self) -> bool:
        """Whether counts can be compared: all that is improper is common to every count."""
        return self._proper or self.means == "exchangeable"

    @property
    def _columns(self) -> int:
        return self.frame.kept.shape[-1]

    @property
    def _min_size(self) -> int:
        return self._training_size(0) if self._vague and self.covariance == "own" else 1

    def _training_size(self, count: int) -> int:
        means = {"proper": 0, "flat": count + 1, "exchangeable": 1}[self.means]
        covariances = (count + 1 if self.covariance == "own" else 1) * self._vague
        return max(means + covariances * self._columns, 1)

    def _lost_because(self, fractional: bool) -> str:
        if self.covariance != "own":
            return "b is too small for a change"
        short = "is too short for so small a b or " if fractional else ""
        return f"a segment {short}has a constant or collinear column"

    def statistics(self, row: Row) -> Moments:
        point = layouts.of_point(self.frame.inward(row.y), self.covariance == "known")
        return weights.counted(point._replace(weight=point.weight * weights.of(row)), row)

    def merge(self, left: Moments, right: Moments) -> Moments:
        return weights.merge(moments.merge, left, right)

    # The marginal likelihood.

    def _volume(self, size: Array, total: Array, power: ArrayLike) -> Array:
        """The determinant terms of a segment of `size` rows, whose weights add up to `total`."""
        weight = power * total * jnp.exp(self.log_weight)
        flat = (self.level.flat > 0) & (weight > 0)
        shrinkage = log(jnp.where(flat, weight, 1 + weight * self.level.slack))
        return self.frame.rank / 2 * (power * size * self.log_weight - shrinkage)

    def _pool(self, statistics: Moments, power: ArrayLike) -> PooledScatter:
        data, size = weights.bare(statistics), statistics.weight
        level, factor = self.level, power * jnp.exp(self.log_weight)
        weight = (1 - level.flat) * factor * data.weight / (1 + factor * level.slack * data.weight)
        gap = layouts.gap(data.mean, level.mean)
        total = moments.plus_outer(layouts.scaled(data.scatter, factor), weight, gap)
        freedom, volume = power * size - level.spent, self._volume(size, data.weight, power)
        volume += power * self.frame.rank * weights.log_root(statistics)
        return PooledScatter(freedom, volume, total, weight, layouts.scaled(gap, weight))

    def _without_centre(self, pool: PooledScatter) -> PooledScatter:
        """The pool once the centre is integrated out too. `weight` is then the centre's."""
        if self.centre is None:
            return pool
        flat, weight = self.means == "exchangeable", pool.weight + self.centre
        volume = -self.frame.rank / 2 * log(weight if flat else weight / self.centre)
        rest = moments.plus_outer(pool.scatter, -1 / weight, pool.pull)
        return PooledScatter(pool.freedom - flat, pool.log_volume + volume, rest, weight, pool.pull)

    def _log_gamma(self, df: Array) -> Array:
        return log_multigamma(df, self.frame.rank, self._columns)

    def _freedom_term(self, freedom: Array) -> Array:
        rank, units = self.frame.rank, freedom * self.frame.log_jacobian
        if self.covariance == "known":
            return units - rank * freedom / 2 * LOG_2PI
        term = units - rank * freedom / 2 * math.log(math.pi)
        if self.wishart is None:
            enough = freedom > rank - 1 + _NO_FREEDOM
            return jnp.where(enough, term + self._log_gamma(freedom), -jnp.inf)
        df, scale = self.wishart
        constant = df / 2 * layouts.log_det(layouts.scaled(scale, 0), scale)[0]
        return term + self._log_gamma(df + freedom) - self._log_gamma(df) + constant

    def _scatter_term(self, pool: PooledScatter) -> Array:
        if self.covariance == "known":
            return -pool.scatter / 2
        if self.wishart is None:
            log_det, singular = layouts.log_det(pool.scatter)
            return jnp.where(singular, jnp.inf, -pool.freedom / 2 * log_det)
        df, scale = self.wishart
        return -(df + pool.freedom) / 2 * layouts.log_det(pool.scatter, scale)[0]

    def _closed(self, pool: PooledScatter) -> Array:
        pool = self._without_centre(pool)
        term = self._freedom_term(pool.freedom)
        return jnp.where(term > -jnp.inf, pool.log_volume + self._scatter_term(pool), 0) + term

    def log_marginal(self, statistics: Moments, power: ArrayLike = 1.0) -> Array:
        return self._closed(self._pool(statistics, power))

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        def term(size: Array) -> Array:
            volume = 0.0 if self.weighted else self._volume(size, size, power)
            return volume + self._freedom_term(power * size - self.level.spent)

        return jnp.vectorize(term)(size)

    def _data_term(self, statistics: Moments, power: ArrayLike) -> Array:
        pool = self._pool(statistics, power)
        return self._scatter_term(pool) + (pool.log_volume if self.weighted else 0.0)

    def _contribution(self, statistics: Moments, power: ArrayLike) -> PooledScatter:
        if self._independent:
            return super()._contribution(statistics, power)
        return self._pool(statistics, power)

    def _pooled(self, total: PooledScatter, power: ArrayLike) -> Array:
        return super()._pooled(total, power) if self._independent else self._closed(total)

    # The parameters. `stacked` holds the family of each slot.

    def _solve(self, stacked: "Multivariate", segments: Moments, used: Array) -> _Solved:
        pools = jax.vmap(lambda family, data: family._pool(data, 1.0))(stacked, segments)
        whole = jax.tree.map(lambda leaf: jnp.sum(leaf, 0), select(used, pools, _zero(pools)))
        whole = self._without_centre(whole)

        def one(family: Multivariate, data: Moments, pool: PooledScatter, used: Array) -> _Solved:
            level = family.level
            weight = jnp.where(used, data.weight, 1) * jnp.exp(family.log_weight)
            lean = (1 - level.flat) / (1 + weight * level.slack)  # the prior's share of the mean
            prior, common = layouts.dense_vector(level.mean), jnp.zeros_like(lean)
            if self.centre is not None:
                prior = prior + layouts.dense_vector(whole.pull) / whole.weight
                common = lean / jnp.sqrt(whole.weight)
            mean = lean * prior + (1 - lean) * layouts.dense_vector(data.mean)
            own = jnp.where(level.flat > 0, 1 / weight, lean * level.slack)
            df, scale = family._updated(pool) if self.covariance == "own" else self._updated(whole)
            sound = used | (self.covariance != "own")
            df = jnp.where(sound, df, self._columns + 1)
            return _Solved(mean, own, common, df, jnp.where(sound, scale, self._identity()))

        return jax.vmap(one)(stacked, weights.bare(segments), pools, used)

    def _identity(self) -> Array:
        return jnp.diag(jnp.ones_like(self.frame.kept))

    def _updated(self, pool: PooledScatter) -> tuple[Array, Array]:
        """The degrees of freedom and the scale of the covariance's posterior."""
        if self.covariance == "known":
            return pool.freedom, self._identity()
        found = layouts.dense_matrix(pool.scatter)
        if self.wishart is None:
            return pool.freedom, found
        return self.wishart.df + pool.freedom, layouts.dense_matrix(self.wishart.scale) + found

    def _outward(self, z: Array) -> Array:
        return self.frame.centre[None] + z @ self.frame.colour.T

    def _margins(self, solved: _Solved) -> tuple[Array, Array]:
        """Each column's variance is `scale` / chi-squared(`df`), or if known `scale`."""
        colour = self.frame.colour
        scale = jnp.einsum("ij,sjk,ik->si", colour, solved.scale, colour)
        return (solved.df - self.frame.rank + 1)[:, None], scale

    def _student(self, mean: Array, spread: Array, df: Array, scale: Array) -> Law:
        if self.covariance == "known":
            return law("norm", loc=mean, scale=jnp.sqrt(spread[:, None] * scale))
        return law("t", df=df, loc=mean, scale=jnp.sqrt(spread[:, None] * scale / df))

    def _conditional_each(
        self, stacked: "Multivariate", segments: Moments, used: Array
    ) -> Conditional:
        solved = self._solve(stacked, segments, used)
        mean, own, common = self._outward(solved.mean), solved.own, solved.common
        df, scale = self._margins(solved)
        laws = {"mean": self._student(mean, own + common**2, df, scale)}
        if self.covariance != "known":
            laws["variance"] = law("invgamma", a=df / 2, scale=scale / 2)
        if self.covariance == "own":
            return Conditional(laws)
        spread = own[1:] + own[:-1] + jnp.diff(common) ** 2
        steps = self._student(jnp.diff(mean, axis=0), spread, df[1:], scale[1:])
        return Conditional(laws, {"mean": steps})

    def _predictive(self, segments: Moments, used: Array, row: Row) -> Conditional:
        return self._predictive_each(repeat(self, len(used)), segments, used, row)

    def _predictive_each(
        self, stacked: "Multivariate", segments: Moments, used: Array, row: Row
    ) -> Conditional:
        solved = self._solve(stacked, segments, used)
        spread = jnp.exp(-stacked.log_weight) / weights.of(row) + solved.own + solved.common**2
        found = self._student(self._outward(solved.mean), spread, *self._margins(solved))
        return Conditional({"y": found})

    def _draw_each(
        self, key: Array, stacked: "Multivariate", segments: Moments, used: Array
    ) -> dict[str, Array]:
        mean, own, common, df, scale = self._solve(stacked, segments, used)
        first, second = jax.random.split(key)
        roots = scale
        if self.covariance != "known":
            count = len(used) if self.covariance == "own" else 1
            keys, draw = (
                jax.random.split(first, count),
                jax.vmap(inverse_wishart_root, (0, 0, 0, None)),
            )
            roots = draw(keys, df[:count], scale[:count], self.frame.kept)
        roots = jnp.broadcast_to(jnp.einsum("ij,sjk->sik", self.frame.colour, roots), scale.shape)
        noise = jax.random.normal(second, (len(used) + 1, self._columns), mean.dtype)
        noise = jnp.sqrt(own)[:, None] * noise[1:] + common[:, None] * noise[:1]
        covariance = jnp.einsum("sij,skj,s->sik", roots, roots, jnp.exp(-stacked.log_weight))
        return {
            "mean": self._outward(mean) + jnp.einsum("sij,sj->si", roots, noise),
            "variance": jnp.diagonal(covariance, axis1=1, axis2=2),
            "covariance": covariance,
        }

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["mean"]

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law(
            "norm", loc=parameters["mean"], scale=jnp.sqrt(parameters["variance"] / weights.of(row))
        )


def _zero(pools: PooledScatter) -> PooledScatter:
    return jax.tree.map(jnp.zeros_like, take(pools, 0))


def log_multigamma(df: Array, rank: Array, columns: int) -> Array:
    """log Gamma_q(df / 2), where q is `rank`, and at most `columns`."""
    lost = jnp.arange(columns, dtype=df.dtype)
    terms = lgamma(jnp.where((lost < rank) & (df > lost), (df - lost) / 2, 1))
    return jnp.sum(terms) + rank * (rank - 1) / 4 * math.log(math.pi)


def inverse_wishart_root(key: Array, df: Array, scale: Array, kept: Array) -> Array:
    """A square root of one draw over the `kept` columns, by Bartlett's decomposition."""
    first, second = jax.random.split(key)
    squares = 2 * jax.random.gamma(first, (df + 1 - jnp.cumsum(kept)) / 2, dtype=df.dtype)
    below = jnp.tril(jax.random.normal(second, scale.shape, df.dtype), -1)
    factor = below * jnp.outer(kept, kept) + jnp.diag(jnp.sqrt(squares))
    return solve_lower(factor, cholesky(scale).T).T
