"""Multivariate segments that are related by their place, or by one more unknown number.

    m(segmentation) = integral of prior(u) m(segmentation | u) du,

where m given u is that of `conjugate`, and exp(u) is the ratio of two proportional covariances
(Schoeman (2.2.43), (2.2.55)) or the precision of exchangeable means (Schoeman (2.2.20)).
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._models import weights
from jaxcp._models.adapters.base import Derived
from jaxcp._models.contract import Conditional, Row
from jaxcp._models.normal.multivariate.conjugate import Level, Multivariate
from jaxcp._numerics import layouts
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.quadrature import narrowing
from jaxcp._numerics.special import lgamma
from jaxcp._numerics.trees import repeat, select, static


class NonconjugateMultivariate(Derived):
    """`base`, with a known first or last mean, a second covariance in proportion, or a spread.

    `unknown` names the number exp(u) that is integrated out: the "ratio" of the second covariance
    to the first, or the "precision" of exchangeable means, whose prior is Gamma(*`spread`). A
    segment that is both the first and the last has the mean `before`.
    """

    base: Multivariate
    before: Level | None
    after: Level | None
    ratio: Array | None  # if it is known
    spread: tuple[Array, Array] | None
    unknown: str | None = static()
    _pools: ClassVar[bool] = False
    _scores_padded: ClassVar[bool] = True

    @property
    def _proportional(self) -> bool:
        return self.ratio is not None or self.unknown == "ratio"

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        scalar = (self.unknown,) if self.unknown else ()
        return scalar if self._proportional else self.base._shared + scalar

    @property
    def _proper(self) -> bool:  # type: ignore[override]
        return self.base._proper

    @property
    def _comparable(self) -> bool:
        return self.base._comparable and not self._vague_ratio

    @property
    def _independent(self) -> bool:
        return False

    @property
    def _vague_ratio(self) -> bool:
        """Whether the ratio has the density 1 / ratio, under which each side must fill space."""
        return self.unknown == "ratio" and self.base._vague

    @property
    def _min_size(self) -> int:
        return self.base._columns + 1 if self._vague_ratio else self.base._min_size

    def _training_size(self, count: int) -> int:
        if self._vague_ratio:
            return (count + 1) * self._min_size
        known = min((self.before is not None) + (self.after is not None), count + 1)
        return max(self.base._training_size(count) - known * (self.base.means == "flat"), count + 1)

    def _lost_because(self, fractional: bool) -> str:
        base = self.base._replace(covariance="own") if self._vague_ratio else self.base
        return base._lost_because(fractional)

    def _families(self, used: Array, u: Array) -> Multivariate:
        """The family of each slot."""
        slot, stacked = jnp.arange(len(used)), repeat(self.base, len(used))
        level = stacked.level
        for known, at in ((self.after, jnp.sum(used) - 1), (self.before, 0)):
            level = level if known is None else select(slot != at, level, known)
        if self.unknown == "precision":
            level = level._replace(slack=jnp.broadcast_to(jnp.exp(-u), used.shape))
        if self._proportional:
            log_ratio = u if self.ratio is None else jnp.log(self.ratio)
            stacked = stacked._replace(log_weight=jnp.where(slot > 0, -log_ratio, 0))
        return stacked._replace(level=level)

    def _log_density(self, u: Array) -> Array:
        if self.spread is not None:
            shape, rate = self.spread
            return shape * (jnp.log(rate) + u) - rate * jnp.exp(u) - lgamma(shape)
        if self._vague_ratio:
            return jnp.zeros_like(u)
        # That of the ratio of two variances drawn independently, each with the shape 1.
        return -jax.nn.softplus(u) - jax.nn.softplus(-u)

    def _at(self, u: Array, segments: Moments, used: Array, power: ArrayLike) -> Array:
        stacked = self._families(used, u)
        parts = jax.vmap(lambda family, data: family._contribution(data, power))(stacked, segments)
        parts = select(used, parts, jax.tree.map(lambda leaf: jnp.zeros((), leaf.dtype), parts))
        return self.base._pooled(jax.tree.map(lambda leaf: jnp.sum(leaf, 0), parts), power)

    @property
    def _wide(self) -> bool:
        return self.base._columns > layouts.UNROLLED

    def _rule(
        self, segments: Moments, used: Array, power: ArrayLike, nodes: int
    ) -> narrowing.NarrowedRule:
        def log_integrand(u: Array) -> Array:
            # With one segment the ratio is idle, and any proper density stands in for its own.
            idle = -jax.nn.softplus(u) - jax.nn.softplus(-u)
            alone = self._vague_ratio & (jnp.sum(used) < 2)
            return self._at(u, segments, used, power) + jnp.where(alone, idle, self._log_density(u))

        like = segments.weight
        reach = 70.0 if like.dtype == jnp.float64 else 25.0
        return narrowing.integrate(
            log_integrand, -reach, reach, like, nodes=nodes, unbounded=True, wide=self._wide
        )

    def _log_padded(self, segments: Moments, used: Array, power: ArrayLike) -> Array:
        """`_log_joint` of the segments that are `used`, which come first."""
        if self._proportional and len(used) > 2:
            raise InputError(
                "proportional= relates the covariances on the two sides of one change. Give "
                "changes=1 or changes=range(2), or leave proportional= out."
            )
        if self.unknown is None or (self.unknown == "ratio" and len(used) == 1):
            return self._at(jnp.zeros_like(segments.weight[0]), segments, used, power)
        total = self._rule(segments, used, power, narrowing.COARSE + 32).log_total
        if not self._vague_ratio:
            return total
        singular = jax.vmap(layouts.log_det)(weights.bare(segments).scatter)[1] | (
            segments.weight < self._min_size
        )
        return jnp.where(jnp.any(singular & used), -jnp.inf, total)

    def _log_joint(self, segments: Sequence[Moments], power: ArrayLike) -> Array:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *segments)
        return self._log_padded(stacked, stacked.weight > 0, power)

    def log_marginal(self, statistics: Moments, power: ArrayLike = 1.0) -> Array:
        return self._log_joint([statistics], power)

    def _mixed(self, segments: Moments, used: Array, given: Any) -> Conditional:
        """`given(families, u, spacing)`, mixed over the unknown number if there is one."""
        if self.unknown is None:
            zero = jnp.zeros_like(segments.weight[0])
            return given(self._families(used, zero), zero, zero)
        rule = self._rule(segments, used, 1.0, narrowing.FINE)

        def at(node: Array) -> Conditional:
            u = jnp.clip(node[0], -70, 70)
            return given(self._families(used, u), u, node[1])

        found = narrowing.over_nodes(at, jnp.stack([rule.points, rule.spacing], 1), self._wide)
        return found._replace(log_weights=rule.log_weights)

    def _conditional(self, segments: Moments, used: Array) -> Conditional:
        def given(stacked: Multivariate, u: Array, spacing: Array) -> Conditional:
            found = self.base._conditional_each(stacked, segments, used)
            laws = dict(found.laws)
            if self._proportional:  # neither equal nor independent, so they are served by draws
                laws.pop("variance", None)
            if self.unknown:
                width = jnp.broadcast_to(jnp.minimum(narrowing.BUMP * spacing, 1), used.shape)
                laws[self.unknown] = law("lognorm", s=width, scale=jnp.exp(u - width**2 / 2))
            return found._replace(laws=laws)

        return self._mixed(segments, used, given)

    def _predictive(self, segments: Moments, used: Array, row: Row) -> Conditional:
        def given(stacked: Multivariate, u: Array, spacing: Array) -> Conditional:
            return self.base._predictive_each(stacked, segments, used, row)

        return self._mixed(segments, used, given)

    def _draw(self, key: Array, segments: Moments, used: Array) -> dict[str, Array]:
        first, second = jax.random.split(key)
        u, scalar = jnp.zeros_like(segments.weight[0]), {}
        if self.unknown:
            u = jnp.clip(self._rule(segments, used, 1.0, narrowing.FINE).draw(first), -70, 70)
            scalar[self.unknown] = jnp.broadcast_to(jnp.exp(u), used.shape)
        return self.base._draw_each(second, self._families(used, u), segments, used) | scalar

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return self.base._signal(parameters, row)

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return self.base._observation(parameters, row)
