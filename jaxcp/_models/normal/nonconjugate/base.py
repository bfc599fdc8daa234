"""Normal families that are conjugate only once one or two logarithms are given.

Segment j has the variance exp(level + offsets[j]). Up to three scalars may be integrated by
quadrature, from the outermost: the log `spread` of an exchangeable prior, the log `ratio` of two
variances, and the `level`, which has a closed form unless the prior is not scaled by it or
restricts the direction. A subclass says how the segments' coefficients are tied together.

    m(segmentation) = integral of prior(scalars) m(segmentation | scalars) d scalars

Schoeman has such models in sections 2.7, 3.2.2 and 3.2.3.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._models.contract import Conditional, Row
from jaxcp._models.normal.conjugate import NO_FREEDOM, Linear, Noise, PooledSquares
from jaxcp._models.weights import of as weight_of
from jaxcp._numerics.least_squares import Solved
from jaxcp._numerics.quadrature import several_peaks
from jaxcp._numerics.special import LOG_2PI, finite_or, lgamma, log, logsumexp
from jaxcp._numerics.trees import repeat, static, take

Point = dict[str, Array]  # the scalars that are given so far


class Case(NamedTuple):
    """One segmentation at one power. Arrays have an entry for each slot."""

    families: Any
    segments: Any
    power: Any
    least: Array  # the sum of squares that no coefficients can lower, at power 1
    most: Array  # and one that the likely coefficients do not pass
    exact: Array  # whether `least` is only rounding
    freedom: Array  # twice how fast the likelihood falls as this log variance alone grows
    prepared: Any = None

    @property
    def present(self) -> Array:
        return self.segments.weight > 0


class Nonconjugate(Linear):
    """The variances are "one", in a "fixed" `ratio`, or "free"; the first may be known.

    Their prior is InverseGamma(shape, scale) if `noise` is "gamma", the same with the density
    1 / scale on its scale if "exchangeable", and 1 / variance if "reference".
    """

    shape: Array
    scale: Array
    variances: str = static(default="one", kw_only=True)
    noise: str = static(default="gamma", kw_only=True)
    scaled: bool = static(default=True, kw_only=True)
    variance: Array | None = dataclasses.field(default=None, kw_only=True)
    ratio: Array | None = dataclasses.field(default=None, kw_only=True)
    _pools: ClassVar[bool] = False
    _takes_prior_list: ClassVar[bool] = True

    def _case(self, families: Any, segments: Any, power: ArrayLike) -> Case:
        """What does not depend on the scalars."""
        raise NotImplementedError

    def _pool_at(self, case: Case, point: Point, offsets: Array) -> PooledSquares:
        """The coefficients integrated out, with the residual in units of exp(level)."""
        raise NotImplementedError

    def _solve_at(self, case: Case, point: Point, offsets: Array) -> Solved:
        """Means (slots, coefficients), and roots (slots, coefficients, any) in those units."""
        raise NotImplementedError

    @property
    def _independent(self) -> bool:
        return False

    @property
    def _most_changes(self) -> int | None:
        return None if self.variances == "one" else 1

    @property
    def _proper(self) -> bool:
        return self.coefficients.proper and (self.noise == "gamma" or self.variance is not None)

    @property
    def _comparable(self) -> bool:
        return self._proper

    def _lost_because(self, fractional: bool) -> str:
        causes = ["is fitted exactly"] if self.variances == "free" else []
        causes += ["is too short for so small a b"] if fractional else []
        return f"a segment {' or '.join(causes + self._collinear() or ['is too short'])}"

    def log_marginal(self, statistics: Any, power: ArrayLike = 1.0) -> Array:
        return self._log_joint([statistics], power)

    def _contribution(self, statistics: Any, power: ArrayLike) -> Any:
        if not self._independent:
            raise NotImplementedError(f"{type(self).__name__} scores whole segmentations only.")
        return super()._contribution(statistics, power)

    # The integrand.

    def _scalars(self, slots: int) -> tuple[str, ...]:
        """What is integrated by quadrature, from the outermost."""
        level = self.variance is None and not self.scaled
        return ("ratio",) * (self.variances == "free" and slots > 1) + ("level",) * level

    def _offsets(self, case: Case, point: Point) -> Array:
        zeros = jnp.zeros_like(case.least)
        if self.variances == "one" or len(zeros) == 1:
            return zeros
        if self.ratio is not None:
            return jnp.stack([zeros[0], jnp.log(self.ratio)])
        # The smaller variance is the unit, so that no weight overflows.
        ratio = jnp.where(case.present[1], point["ratio"], 0)
        return jnp.stack([jnp.maximum(-ratio, 0), jnp.maximum(ratio, 0)])

    def _variance_at(self, point: Point) -> Array | None:
        """exp(level), if it is given."""
        return jnp.exp(point["level"]) if "level" in point else self.variance

    def _level_prior(self, case: Case, offsets: Array) -> tuple[Any, Any, Any]:
        """The shape, scale and log constant of the prior of the level and the offsets together."""
        if self.noise == "reference":
            return 0.0, 0.0, 0.0
        own = case.present & (self.variances == "free") | (jnp.arange(len(offsets)) == 0)
        shapes, scales = case.families.shape, case.families.scale

        def total(values: Array) -> Array:
            return jnp.sum(jnp.where(own, values, 0))

        shape, constant = total(shapes), -total(lgamma(shapes) + shapes * offsets)
        if self.noise == "gamma":
            return shape, total(scales * jnp.exp(-offsets)), constant + total(shapes * log(scales))
        return 0.0, 0.0, constant + lgamma(shape) - shape * log(total(jnp.exp(-offsets)))

    def _level_posterior(
        self, case: Case, point: Point
    ) -> tuple[PooledSquares, Array, Array, Array]:
        offsets = self._offsets(case, point)
        pool = self._pool_at(case, point, offsets)
        shape, scale, constant = self._level_prior(case, offsets)
        return pool, shape + pool.freedom / 2, scale + pool.residual / 2, constant

    def _integrand(self, case: Case, point: Point) -> Array:
        pool, shape, scale, constant = self._level_posterior(case, point)
        value = pool.log_volume - pool.freedom / 2 * LOG_2PI
        if self.variance is not None:
            return value - (pool.freedom * log(self.variance) + pool.residual / self.variance) / 2
        if "ratio" in point:  # without a second segment there is no ratio, and any density serves
            value -= jnp.where(case.present[1], 0, (point["ratio"] ** 2 + LOG_2PI) / 2)
        valid = (shape > NO_FREEDOM) & (scale > 0)
        shape, scale = jnp.where(valid, shape, 1), jnp.where(valid, scale, 1)
        if "level" in point:
            value -= shape * point["level"] + scale * jnp.exp(-point["level"])
        else:
            value += lgamma(shape) - shape * log(scale)
        return jnp.where(valid, value + constant, -jnp.inf)

    # The quadrature.

    def _decay(self, case: Case) -> Array:
        """How fast the log integrand falls as each of two variances becomes the larger."""
        shapes = case.families.shape
        decay = shapes + case.freedom / 2
        if self.noise == "gamma":
            return decay
        excess = jnp.maximum(case.power * case.segments.weight - self.coefficients.size, 0)
        return jnp.where((case.exact & case.present)[::-1], shapes - excess[::-1] / 2, decay)

    def _axis(self, case: Case, point: Point, name: str) -> several_peaks.PeakRange:
        weights = case.power * case.segments.weight
        bounds = jnp.where(case.exact & (self.noise != "gamma"), 1e-3 * case.most, case.least)
        squares = case.power * jnp.stack([bounds, case.most])
        if name == "ratio":
            shapes, scales = case.families.shape[None], case.families.scale[None]
            logs = jnp.log((2 * scales + squares) / (2 * shapes + weights[None]))
            low, high = finite_or(logs[:, 1] - logs[::-1, 0], 0) * case.present[1]
            decay = jnp.where(case.present[1], jnp.maximum(self._decay(case), NO_FREEDOM), 10)
            return several_peaks.PeakRange(
                jnp.minimum(low, 0) - 1, jnp.maximum(high, 0) + 1, *decay
            )
        offsets = self._offsets(case, point)
        shape, scale, _ = self._level_prior(case, offsets)
        shape = shape + jnp.sum(weights) / 2
        low, high = jnp.log((scale + jnp.sum(squares * jnp.exp(-offsets)[None], 1) / 2) / shape)
        low, high = finite_or(low, 0), finite_or(high, 0)
        return several_peaks.PeakRange(low - 0.5, high + 1, jnp.full_like(low, 1e3), shape)

    def _rule(
        self, case: Case, point: Point, name: str, evaluate: Callable[[Array], Array]
    ) -> several_peaks.WarpedGrid:
        return several_peaks.search(evaluate, self._axis(case, point, name))

    def _terms(self, case: Case, point: Point) -> tuple[several_peaks.WarpedGrid, Array]:
        """The rule for the next scalar, and its log terms, with the later ones integrated out."""
        name, *later = self._scalars(len(case.least))[len(point) :]

        @jax.jit  # traced once, for the search and for the rule
        def at(value: Array) -> Array:
            return self._integral(case, point | {name: value})

        def evaluate(values: Array) -> Array:
            return lax.map(at, values) if later else jax.vmap(at)(values)

        grid = self._rule(case, point, name, evaluate)
        points, log_weights = grid.nodes()
        return grid, finite_or(evaluate(points) + log_weights, -jnp.inf)

    def _integral(self, case: Case, point: Point) -> Array:
        if len(point) == len(self._scalars(len(case.least))):
            return self._integrand(case, point)
        return logsumexp(self._terms(case, point)[1])

    def _log_joint(self, segments: Sequence[Any], power: ArrayLike) -> Array:
        return self._joint_each((self,) * len(segments), segments, power)

    def _joint_each(self, families: Any, segments: Sequence[Any], power: ArrayLike) -> Array:
        if self._most_changes is not None and len(segments) > self._most_changes + 1:
            raise InputError(
                "With these settings the model allows at most one change. Ask for changes=1 or "
                "changes=range(2)."
            )
        stacked = (jax.tree.map(lambda *a: jnp.stack(a), *trees) for trees in (families, segments))
        case = self._case(*stacked, power=power)  # type: ignore[misc]
        value = self._integral(case, {})
        if self._proper or self.variance is not None:
            return value
        if "ratio" in self._scalars(len(segments)):
            value = jnp.where(jnp.all(self._decay(case) > NO_FREEDOM), value, -jnp.inf)
        return value if self.noise == "gamma" else jnp.where(self._fitted(case), jnp.inf, value)

    def _fitted(self, case: Case) -> Array:
        """Whether the segmentation leaves no noise."""
        return jnp.all(case.exact)

    # Parameters. With two scalars, or for a variance on a grid, draws serve in place of laws.

    def _slots(self, stacked: Any, segments: Any) -> tuple[Case, Any]:
        """The case, and for each of the caller's slots the case's."""
        slots = len(segments.weight)
        kept = slots if self._most_changes is None else min(slots, self._most_changes + 1)
        case = self._case(take(stacked, np.s_[:kept]), take(segments, np.s_[:kept]), 1.0)
        return case, np.minimum(np.arange(slots), kept - 1)

    def _level_at(self, case: Case, point: Point) -> Noise:
        if (variance := self._variance_at(point)) is not None:
            return Noise(None, variance)
        return Noise(*self._level_posterior(case, point)[1:3])

    def _laws_at(self, case: Case, point: Point, source: Any) -> Conditional:
        solved = self._solve_at(case, point, self._offsets(case, point))
        noise, (mean, root) = self._level_at(case, point), take(solved, source)
        steps = noise.around(jnp.diff(mean, axis=0), jnp.sum(jnp.diff(root, axis=0) ** 2, -1))
        laws = {self.name: self._named(noise.around(mean, jnp.sum(root**2, -1)))}
        if self.variances == "one" and "level" not in point:
            laws["variance"] = repeat(noise.law, len(source))
        return Conditional(laws, {self.name: self._named(steps)})

    def _mixed(self, case: Case, laws_at: Callable[[Point], Conditional]) -> Conditional:
        scalars = self._scalars(len(case.least))
        if len(scalars) != 1:
            return Conditional({}) if scalars else laws_at({})
        grid, terms = self._terms(case, {})
        points = grid.nodes()[0]
        points = jnp.where(terms > terms.max() - 40, points, points[jnp.argmax(terms)])
        found = jax.vmap(lambda value: laws_at({scalars[0]: value}))(points)
        return found._replace(log_weights=terms - logsumexp(terms))

    def _conditional_each(self, stacked: Any, segments: Any, used: Array) -> Conditional:
        case, source = self._slots(stacked, segments)
        return self._mixed(case, lambda point: self._laws_at(case, point, source))

    def _predictive(self, segments: Any, used: Array, row: Row) -> Conditional | None:
        case, source = self._slots(repeat(self, len(used)), segments)
        design = self.coefficients.design(row)

        def laws_at(point: Point) -> Conditional:
            offsets = self._offsets(case, point)
            mean, root = take(self._solve_at(case, point, offsets), source)
            spread = jnp.sum(jnp.einsum("i,sij->sj", design, root) ** 2, -1)
            noise = self._level_at(case, point)
            return Conditional(
                {
                    "y": noise.around(
                        mean @ design, spread + jnp.exp(offsets)[source] / weight_of(row)
                    )
                }
            )

        return self._mixed(case, laws_at) if len(self._scalars(len(case.least))) < 2 else None

    def _drawn(self, key: Array, case: Case, point: Point, solved: Solved) -> dict[str, Array]:
        """The coefficients, given `solved` with its roots in the units of y."""
        normal = jax.random.normal(key, solved.root.shape[-1:], solved.root.dtype)
        return {self.name: self._named(solved.mean + solved.root @ normal)}

    def _draw_each(self, key: Array, stacked: Any, segments: Any, used: Array) -> dict[str, Array]:
        case, source = self._slots(stacked, segments)
        first, second, *keys = jax.random.split(key, 4)
        point: Point = {}
        for name, own in zip(self._scalars(len(case.least)), keys, strict=False):
            grid, terms = self._terms(case, point)
            point = point | {name: grid.draw(own, terms)}
        offsets = self._offsets(case, point)
        level = self._level_at(case, point).draw(first, shared=False)
        mean, root = self._solve_at(case, point, offsets)
        drawn = self._drawn(second, case, point, Solved(mean, root * jnp.sqrt(level)))
        return take(drawn | {"variance": level * jnp.exp(offsets)}, source)


def weights_of(offsets: Array) -> Array:
    """Each segment's precision in units of the level's, kept clear of underflow."""
    return jnp.exp(-jnp.minimum(offsets, float(np.log(jnp.finfo(offsets.dtype).max)) / 5))
