"""AR(1) errors for `Normal`, `Trend` and `Regression`, with rho uniform and integrated out.

    y ~ Normal(design @ coefficients, variance x R),   R[i, j] = rho^|i - j|,
    m(segmentation) = 1/2 integral over (-1, 1) of m(segmentation | rho) d rho.

See Schoeman (2.7.31) to (2.7.40) for a mean, and (3.7.6) for a regression.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._models.contract import Conditional, Row, SegmentModel, Series
from jaxcp._models.normal.ar1 import smoother
from jaxcp._models.normal.ar1 import statistics as runs
from jaxcp._models.normal.ar1.exchangeable import ExchangeableAR1
from jaxcp._models.normal.ar1.given_rho import FilteredSegment, GivenRho, Restarted, next_row, raw
from jaxcp._models.normal.ar1.statistics import Correlation, Lead, Run
from jaxcp._models.normal.conjugate import Noise, PooledSquares
from jaxcp._models.normal.nonconjugate.joint_prior import Exchangeable, orthogonalise
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.quadrature import narrowing
from jaxcp._numerics.quadrature.branch_and_bound import Lattice
from jaxcp._numerics.special import log, logsumexp
from jaxcp._numerics.trees import add, select, static, take
from jaxcp._priors.conjugate import NormalInverseGamma
from jaxcp._priors.hierarchical import Hierarchical

_TAIL = 22  # bends, over which the lattice follows rho towards each end
_SAMPLE_STEP = 0.4  # of atanh(rho). A few rows leave a smooth integrand.
_SAMPLE_NODES = (np.arange(-20, 20) + 0.5) * _SAMPLE_STEP


def bind(model: Any, series: Series) -> SegmentModel:
    """The family for a normal linear model whose `errors` are "ar1" or "ar1-restart"."""
    _refuse_others(model)
    plain, y = model._independent_errors(series), series.rows.y
    if isinstance(plain, Exchangeable):
        return ExchangeableAR1(**vars(plain), restart=model.errors == "ar1-restart")
    automatic = isinstance(model.prior, str) and model.prior == "auto"
    floors = _floors(plain, series) if automatic else None
    innovations = automatic and model.variance is None
    size = jnp.maximum(series.size, 1).astype(y.dtype)
    # A variance that is known, or nearly so, pins rho down the more sharply the nearer it is to 1.
    firmness = size / 2 if model.variance is not None else jnp.minimum(8 * plain.shape, size / 2)
    firmness = jnp.zeros_like(size) if innovations else firmness
    passes = 2 if isinstance(model.prior, str) and series.length <= 512 else 3
    passes += series.length > 1 << 20
    return AR1Errors(
        plain, floors, innovations, size, firmness, model.errors == "ar1-restart", passes
    )


def _refuse_others(model: Any) -> None:
    setting = f"errors={model.errors!r}"
    if model.vary == "variance" or (model.vary == "both" and model.errors == "ar1"):
        raise InputError(
            f"{setting} has no closed form under vary={model.vary!r}. For a variance that changes "
            f'use errors="ar1-restart" with vary="both"; otherwise use vary={model._name!r}.'
        )
    for name in ("before", "after", "direction", "proportional"):
        if getattr(model, name, None) is not None and getattr(model, name) is not False:
            raise InputError(
                f'{setting} cannot be combined with {name}=. Leave it out, or use "independent".'
            )
    prior = model.prior
    conjugate = isinstance(prior, NormalInverseGamma) and jnp.ndim(prior.mean) < 2
    exchangeable = isinstance(prior, Hierarchical) and prior._integrated and model.vary != "both"
    if not isinstance(prior, str) and not ((conjugate or exchangeable) and prior.scaled):
        raise InputError(
            f"{setting} cannot take the prior {model.prior!r}. Use 'auto', 'reference', 'limit', "
            "a NormalInverseGamma with scaled=True, or under one variance Hierarchical('flat')."
        )


def _floors(plain: Any, series: Series) -> tuple[Array, ...]:
    """Each regressor's variance over one step: what a segment in which it is constant assumes."""
    columns = jax.vmap(plain.coefficients.regressors)(series.rows)
    floors = [series.average(jnp.diff(x, prepend=x[:1]) ** 2) / 12 for x in columns]
    levels = [jnp.where(x[0] == 0, 1, x[0] ** 2) for x in columns]
    return tuple(jnp.where(a > 0, a, b) for a, b in zip(floors, levels, strict=True))


class AR1Errors(GivenRho):
    """Errors that run across the changes or, with `restart`, start afresh at each.

    One segmentation integrates over u = atanh(rho) by `zoom`. With `restart` the recursions apply
    inside a lattice.
    """

    size: Array
    firmness: Array  # half the number of observations that the variance's prior is worth
    restart: bool = static()
    passes: int = static()
    _pools: ClassVar[bool] = False
    _scores_padded: ClassVar[bool] = True

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("rho",) if self._own else ("rho", "variance")

    def _reach(self) -> tuple[float, float]:
        """The range of u in which the likelihood survives rounding."""
        return (-12.0, 18.0) if self.size.dtype == jnp.float64 else (-5.0, 9.0)

    # One segmentation.

    def _step(
        self, before: tuple[Array, Array], run: Run, first: Any, at: Correlation, power: ArrayLike
    ) -> FilteredSegment:
        """Filter one segment, given the mean and the spread of the error before it."""
        lead, term = self._fresh_lead(at, power)
        if not self.restart:
            (error, spread), weight = before, power * self._precision(at)
            doubt = 1 + weight * at.rho**2 * spread
            carried = Lead(at.rho * error, weight / doubt), -log(doubt) / 2
            lead, term = select(first, (lead, term), carried)
        return self._filter(run, at, power, lead, term)

    def _at(self, u: Array, segments: Run, used: Array, power: ArrayLike, slots: Any) -> Array:
        """The log density of u and the data. Only the first `slots` segments are visited."""
        at, zero = runs.correlation(u), jnp.zeros_like(u)

        def absorb(j: Array, state: Any) -> Any:
            found = self._step(state[0], take(segments, j), j == 0, at, power)
            pool = select(used[j], found.pool, PooledSquares(zero + 1, zero, zero + 1, zero))
            part = self._closed(pool) if self._own else pool
            return (found.error, found.spread), select(used[j], add(state[1], part), state[1])

        nothing = zero if self._own else PooledSquares(zero, zero, zero, zero)
        _, total = lax.fori_loop(0, slots, absorb, ((zero, zero), nothing))
        return (total if self._own else self._closed(total)) + at.log_room - math.log(2)

    def _rule(
        self, segments: Run, used: Array, power: ArrayLike, slots: Any, nodes: int
    ) -> narrowing.NarrowedRule:
        # A flat level in each of several segments lets a fraction of the likelihood grow towards 1.
        slow = self.restart and not self._proper and not (isinstance(power, float) and power >= 1)
        return narrowing.integrate(
            lambda u: self._at(u, segments, used, power, slots),
            *self._reach(),
            self.size,
            nodes=nodes * (1 + slow),
            passes=self.passes,
            unbounded=slow,
        )

    def _integral(self, segments: Run, used: Array, power: ArrayLike, slots: Any) -> Array:
        total = self._rule(segments, used, power, slots, narrowing.COARSE).log_total
        if self._proper:
            return total
        # Whether a fit is exact or a regressor collinear does not depend on rho.
        parts = jax.vmap(lambda run: self.plain._contribution(raw(run), power))(segments)
        summed = jax.tree.map(lambda leaf: jnp.sum(jnp.where(used, leaf, 0)), parts)
        plain = self.plain._pooled(summed, power)
        return jnp.where(jnp.isfinite(plain), total, plain)

    def _log_padded(self, segments: Run, used: Array, power: ArrayLike) -> Array:
        """`_log_joint` of the segments that are `used`, at no cost for those that follow them."""
        return self._integral(segments, used, power, jnp.sum(used, dtype=jnp.int32))

    def _log_joint(self, segments: Sequence[Run], power: ArrayLike) -> Array:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *segments)
        return self._integral(stacked, stacked.weight > 0, power, len(segments))

    def log_marginal(self, statistics: Run, power: ArrayLike = 1.0) -> Array:
        return self._log_joint([statistics], power)

    # Training samples, whose rows lie apart.

    @property
    def _sample_cost(self) -> int | None:
        return None if self._own or self._proper else len(_SAMPLE_NODES)

    def _log_sample(self, rows: Row, positions: Array, owners: Array, parts: int) -> Array:
        """The errors of two rows that are d apart have the correlation rho^d."""
        coefficients, y = self.plain.coefficients, rows.y
        design = jax.vmap(coefficients.design)(rows)
        if coefficients.intercept:  # a flat intercept absorbs any offset
            design, y = design.at[:, 1:].add(-design[:1, 1:]), y - y[0]
        blocks = (owners[:, None] == jnp.arange(parts)[None])[:, :, None] * design[:, None]
        table = jnp.column_stack([blocks.reshape(len(y), -1), y])
        gaps = jnp.diff(positions, prepend=positions[:1] - 1)
        tied = (jnp.arange(len(y)) > 0) & ((owners == jnp.roll(owners, 1)) | (not self.restart))

        def at(u: Array) -> Array:
            logs = gaps * jnp.log(jnp.tanh(jnp.abs(u)))
            kept = jnp.exp(logs) * jnp.where((u < 0) & (gaps % 2 == 1), -1, 1) * tied
            room = jnp.where(tied, -jnp.expm1(2 * logs), 1)
            white = (table - kept[:, None] * jnp.roll(table, 1, 0)) / jnp.sqrt(room)[:, None]
            found, zero = orthogonalise(white), jnp.zeros_like(u)
            volume = -(jnp.sum(log(found.pivots)) + jnp.sum(log(room))) / 2
            pool = PooledSquares(
                zero + len(y) - parts * self.plain.spent, volume, found.residual, zero
            )
            return self._closed(pool) + runs.correlation(u).log_room

        # A sample that is collinear or fitted exactly is so for every rho, and trains nothing.
        found, lengths = orthogonalise(table), jnp.sum(table**2, 0)
        left = jnp.append(found.pivots, jnp.inf if self._known else found.residual)
        sound = jnp.all(left > jnp.finfo(y.dtype).eps ** 1.5 * lengths) & ~jnp.any(found.lost)
        total = logsumexp(jax.vmap(at)(jnp.asarray(_SAMPLE_NODES, y.dtype)))
        return jnp.where(sound, total + math.log(_SAMPLE_STEP / 2), jnp.nan)

    # The lattice is over arcsin(rho), whose posterior is equally sharp wherever it lies. Near each
    # end it bends to approach exponentially, since the trapezoid rule needs a smooth decay.

    def _has_lattice(self, fractional: bool) -> bool:
        return self.restart and not fractional

    def _spacing(self) -> tuple[Array, Array, Array]:
        """The lattice's curvature and step, and the length over which it bends."""
        curvature = lax.stop_gradient(self.size + 2 * self.firmness)
        step = 2 * jnp.pi / (jnp.sqrt(52 * curvature) + 14)
        return curvature, step, step * jnp.sqrt(9 + 5 * lax.stop_gradient(self.firmness))

    def _lattice(self, whole: Run, fraction: Array | None) -> Lattice:
        curvature, step, bend = self._spacing()
        reach = jnp.pi / 2 + _TAIL * bend
        return Lattice(-reach, reach, step, curvature)

    def _given(self, u: Array) -> tuple[Array, SegmentModel]:
        bend = self._spacing()[2]
        near, far = (jnp.pi / 2 - jnp.abs(u)) / bend, (-jnp.pi / 2 - jnp.abs(u)) / bend
        angle = bend * (jax.nn.softplus(near) - jax.nn.softplus(far))  # arccos |rho|
        density = jnp.log(jnp.sin(angle) / 2 * (jax.nn.sigmoid(near) - jax.nn.sigmoid(far)))
        at = runs.correlation(jnp.clip(-jnp.sign(u) * jnp.log(jnp.tan(angle / 2)), *self._reach()))
        return density, Restarted(self.plain, self.floors, self.innovations, at)

    # The parameters.

    def _posterior(self, u: Array, segments: Run, used: Array) -> tuple[smoother.Lines, Noise]:
        """The coefficients, and the family's variance in each segment, given rho."""
        at, zero = runs.correlation(u), jnp.zeros_like(u)

        def forward(before: Any, slot: tuple[Run, Array]) -> tuple[Any, FilteredSegment]:
            found = self._step(before, *slot, at, 1.0)
            return (found.error, found.spread), found

        _, found = lax.scan(forward, (zero, zero), (segments, jnp.arange(len(used)) == 0))
        tied = jnp.append(used[1:], False) & (not self.restart)
        intercept = self.plain.coefficients.intercept
        lines = smoother.lines(segments, found, tied, at.rho, self._precision(at), intercept)
        if self._known:
            return lines, Noise(None, jnp.broadcast_to(self.plain.variance, used.shape))
        freedom, residual = (
            jnp.where(used, part, 1) if self._own else jnp.sum(jnp.where(used, part, 0))
            for part in (found.pool.freedom, found.pool.residual)
        )
        shape = jnp.broadcast_to(self.plain.shape + freedom / 2, used.shape)
        return lines, Noise(shape, jnp.broadcast_to(self.plain.scale + residual / 2, used.shape))

    def _of_errors(self, u: Array) -> Array:
        """The errors' variance over the family's."""
        at = runs.correlation(u)
        return 1 / (self._precision(at) * at.below * at.above)

    def _fine(self, segments: Run, used: Array) -> narrowing.NarrowedRule:
        return self._rule(segments, used, 1.0, len(used), narrowing.FINE)

    def _conditional(self, segments: Run, used: Array) -> Conditional:
        name, named = self.plain.name, self.plain._named

        def given(u: Array, spacing: Array) -> Conditional:
            lines, noise = self._posterior(u, segments, used)
            mean, spread, steps = smoother.margins(lines)
            laws = {
                name: named(noise.around(mean, spread)),
                "variance": noise._replace(scale=noise.scale * self._of_errors(u)).law,
                "rho": _bump(jnp.broadcast_to(u, used.shape), spacing),
            }
            if self._own:
                return Conditional(laws)
            later = take(noise, slice(1, None))
            return Conditional(laws, {name: named(later.around(jnp.diff(mean, axis=0), steps))})

        rule = self._fine(segments, used)
        return jax.vmap(given)(rule.points, rule.spacing)._replace(log_weights=rule.log_weights)

    def _draw(self, key: Array, segments: Run, used: Array) -> dict[str, Array]:
        keys = jax.random.split(key, 3)
        u = self._fine(segments, used).draw(keys[0])
        lines, noise = self._posterior(u, segments, used)
        variance = noise.draw(keys[1], shared=not self._own)
        return {
            self.plain.name: self.plain._named(smoother.draw(keys[2], lines, variance)),
            "variance": variance * self._of_errors(u),
            "rho": jnp.broadcast_to(jnp.tanh(u), used.shape),
        }

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return next_row(self, parameters, row)


def _bump(u: Array, spacing: Array) -> Law:
    """A beta law on (-1, 1) with the mean tanh(u), about as wide as the node's cell."""
    at = runs.correlation(u)
    size = 1 / ((narrowing.BUMP * spacing) ** 2 * at.below * at.above)
    size = jnp.minimum(size, 1e12)
    a, b = jnp.maximum(size * at.above / 2, 1), jnp.maximum(size * at.below / 2, 1)
    return law("beta", a=a, b=b, loc=-jnp.ones_like(u), scale=2 * jnp.ones_like(u))
