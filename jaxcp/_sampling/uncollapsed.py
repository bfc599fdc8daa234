"""Green's reversible jump, with each segment's parameters in the state.

A birth splits a point x into x - w u and x + (1 - w) u, where w is the right segment's share of
the rows. That map has a Jacobian of 1; the Jacobian of the constraints is in the points' prior.
The difference u is drawn around one scoring step from x. A death is the inverse, and a jump is a
death followed by a birth.

See Green (1995), section 4.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine.problem import Problem
from jaxcp._models.contract import Series
from jaxcp._numerics.special import finite_or, logsumexp
from jaxcp._numerics.trees import select, static
from jaxcp._sampling import axes, exact_draw, moves, scoring
from jaxcp._sampling.hierarchy import NamedDraws, Values
from jaxcp._sampling.matrices import Whitener, factor, product
from jaxcp._sampling.numpyro_model import NumPyroModel
from jaxcp._sampling.range_table import spans
from jaxcp._sampling.state import Sampler, SamplerState

_TURNS = 4  # of each kind of move, in one draw
_DF = 4  # of the Student-t proposal for a difference
_BROAD = 0.15  # how often a difference is drawn as broadly as the prior
_STRIDE = 0.8  # the part of a scoring step that an update takes


class Chain(NamedTuple):
    """The places of the changes, and the point of each slot's segment."""

    places: Array
    points: Array


class ScoredRows(NamedTuple):
    """Each row's segment, log likelihood and gradient, and each slot's log prior and gradient."""

    owners: Array
    rows: Array
    row_slopes: Array
    priors: Array
    prior_slopes: Array


class _Proposal(NamedTuple):
    """A normal distribution for one point."""

    centre: Array
    precision: Array
    factor: Whitener

    def draw(self, noise: Array) -> Array:
        return self.centre + product(self.factor.whiten.T, noise)

    def log_density(self, point: Array) -> Array:
        gap = point - self.centre
        return (self.factor.log_det - jnp.sum(gap * product(self.precision, gap))) / 2


class Uncollapsed(Sampler):
    """`widths` is the scale of the prior along each axis of a point, and `first` a good point."""

    model: NumPyroModel
    series: Series
    axis: axes.RowCoordinate
    interest: moves.Interest
    terms: Array
    widths: Array
    first: Array
    one_count: bool = static()
    bounded: bool = static()
    kinds: ClassVar[tuple[str, ...]] = ("birth", "death", "jump", "shift", "update")

    def report(self, values: Values) -> NamedDraws:
        return NamedDraws(jax.vmap(self.model._parameters)(values["points"]), {})

    def _count(self, places: Array) -> Array:
        return jnp.sum(places < self.axis.extent, dtype=jnp.int32)

    def _owners(self, places: Array) -> Array:
        rows, changes = jnp.arange(self.series.length), self.axis.at(places)
        return jnp.sum(changes[:, None] <= jnp.minimum(rows, self.series.size - 1)[None, :], 0)

    def _rows(self, points: Array) -> Array:
        """The log likelihood of each row under its own point."""
        values = jax.vmap(self.model._log_likelihood)(points, self.series.rows)
        return jnp.where(self.series.present, finite_or(values, -jnp.inf), 0)

    def _score(self, chain: Chain) -> ScoredRows:
        owners = self._owners(chain.places)
        rows, slopes = jax.vmap(jax.value_and_grad(self.model._log_likelihood))(
            chain.points[owners], self.series.rows
        )
        priors, prior_slopes = jax.vmap(jax.value_and_grad(self.model._log_prior))(chain.points)
        present = self.series.present
        rows = jnp.where(present, finite_or(rows, -jnp.inf), 0)
        slopes = jnp.where(present[:, None], finite_or(slopes, 0), 0)
        return ScoredRows(
            owners, rows, slopes, finite_or(priors, -jnp.inf), finite_or(prior_slopes, 0)
        )

    def _log_prior(self, places: Array) -> Array:
        return self.axis.log_prior(places) + self.terms[self._count(places)]

    def log_density(self, chain: Chain) -> Array:
        """The log posterior density, less a constant."""
        priors = finite_or(jax.vmap(self.model._log_prior)(chain.points), -jnp.inf)
        priors = jnp.where(self.axis.edges(chain.places)[2], priors, 0)
        rows = self._rows(chain.points[self._owners(chain.places)])
        return self._log_prior(chain.places) + jnp.sum(priors) + jnp.sum(rows)

    def _difference(self, scored: ScoredRows, row: Array) -> tuple[Array, Array, Array]:
        """For a split at `row`: the right side's share, and the centre and covariance of u."""
        slot, position = scored.owners[row], jnp.arange(self.series.length)
        inside = (scored.owners == slot) & self.series.present
        slopes = jnp.where(inside[:, None], scored.row_slopes, 0)
        size = jnp.maximum(jnp.sum(inside), 1).astype(slopes.dtype)
        information = slopes.T @ slopes / size

        def side(rows: Array) -> tuple[Array, Array, Array]:
            number = jnp.sum(rows, dtype=slopes.dtype)
            found = factor(number * information + jnp.diag(self.widths**-2))
            pull = jnp.sum(jnp.where(rows[:, None], slopes, 0), 0) + scored.prior_slopes[slot]
            return number, found.solve(pull), found.inverse

        sides = jnp.stack([inside & (position < row), inside & (position >= row)])
        numbers, steps, covariances = jax.vmap(side)(sides)
        return numbers[1] / size, steps[1] - steps[0], covariances[0] + covariances[1]

    def _difference_density(self, u: Array, centre: Array, covariance: Array) -> Array:
        def student(z: Array, log_det: Array) -> Array:
            d = len(z)
            constant = math.lgamma((_DF + d) / 2) - math.lgamma(_DF / 2)
            constant -= d / 2 * math.log(_DF * math.pi)
            return constant - log_det / 2 - (_DF + d) / 2 * jnp.log1p(jnp.sum(z**2) / _DF)

        whiten, log_det = factor(covariance)
        near = math.log(1 - _BROAD) + student(product(whiten, u - centre), log_det)
        broad = math.log(_BROAD) + student(u / self.widths, 2 * jnp.sum(jnp.log(self.widths)))
        return jnp.logaddexp(finite_or(near, -jnp.inf), broad)

    def _jump(self, chain: Chain, u: Array, z: Array, place: Array) -> tuple[Chain, Array, Array]:
        """A birth, a death or both. Returns the kind, and whether it was accepted."""
        axis, (places, points), capacity = self.axis, chain, len(chain.places)
        kind = jnp.where(self.one_count, 2, jnp.minimum(u[0] * 2.5, 2).astype(jnp.int32))
        dies, born, slots = kind != 0, kind != 1, jnp.arange(capacity + 1)
        kept = self._count(places) - dies
        slot = jnp.clip((u[1] * (kept + 1)).astype(jnp.int32), 0, capacity - 1)
        starts, stops, _ = axis.edges(places)
        sizes = (axis.at(stops) - axis.at(starts)).astype(points.dtype)
        old = points[slot + 1] - points[slot]
        merged = points[slot] + old * sizes[slot + 1] / jnp.maximum(
            sizes[slot] + sizes[slot + 1], 1
        )
        fewer = points[jnp.minimum(slots + (slots > slot), capacity)].at[slot].set(merged)
        middle = select(dies, Chain(moves.without(places, slot, axis.extent), fewer), chain)

        scored, both = self._score(middle), jnp.stack([places[slot], place])
        shares, centres, covariances = jax.vmap(self._difference, (None, 0))(scored, axis.at(both))
        student = z[_DF:] * lax.rsqrt(jnp.mean(z[:_DF] ** 2))
        near = centres[1] + product(
            covariances[1], product(factor(covariances[1]).whiten.T, student)
        )
        new = jnp.where(u[2] < _BROAD, self.widths * student, near)
        owner = jnp.sum(middle.places < place)
        more = middle.points[slots - (slots > owner)]
        offsets = (slots == owner + 1) * (1 - shares[1]) - (slots == owner) * shares[1]
        grown = Chain(moves.including(middle.places, place), more + jnp.outer(offsets, new))
        proposed = select(born, grown, middle)

        densities = jax.vmap(self._difference_density)(jnp.stack([old, new]), centres, covariances)
        densities += jnp.log(self.interest.density(axis, both) * (kept + 1))
        ratio = self._proposal_ratio(
            jnp.where(dies, densities[0], 0), jnp.where(born, densities[1], 0)
        )
        pair = jax.tree.map(lambda a, b: jnp.stack([a, b]), chain, proposed)
        before, after = jax.vmap(self.log_density)(pair)
        possible = (kept >= 0) & (kept + born <= capacity) & (axis.extent > 0)
        accepted = possible & (jnp.log(u[3]) < after - before + ratio)
        return select(accepted, proposed, chain), kind, accepted

    def _proposal_ratio(self, back: Array, forth: Array) -> Array:
        return back - forth

    def _shift(self, chain: Chain, u: Array) -> tuple[Chain, Array, Array]:
        """Draw one change from its conditional. Returns whether there is one, and if it moved."""
        axis, (places, points), length = self.axis, chain, self.series.length
        count = self._count(places)
        slot = jnp.clip((u[0] * count).astype(jnp.int32), 0, len(places) - 1)
        starts, stops, _ = axis.edges(places)
        start, stop, row = axis.at(starts[slot]), axis.at(stops[slot + 1]), jnp.arange(length)
        pair = jnp.broadcast_to(points[slot + jnp.arange(2), None], (2, length, points.shape[1]))
        left, right = jnp.where(
            ((row >= start) & (row < stop))[None], jax.vmap(self._rows)(pair), 0
        )
        totals = jnp.append(0, jnp.cumsum(left)) + jnp.append(lax.cumsum(right, reverse=True), 0)
        fits = (axis.positions >= start + axis.min_size) & (axis.positions <= stop - axis.min_size)
        cell = exact_draw.choose(
            u[1], jnp.where(fits, totals[axis.positions] + axis.log_weights, -jnp.inf)
        )
        moved = (count > 0) & (cell != axis.cell(places[slot]))
        places = jnp.where(moved & (jnp.arange(len(places)) == slot), cell + 0.5, places)
        return Chain(places.astype(points.dtype), points), count > 0, moved

    def _update(self, chain: Chain, u: Array, z: Array) -> tuple[Chain, Array, Array]:
        """Move each point by a scoring step or a random walk. Returns those tried and kept."""
        informed, slots = u[0] < 0.7, len(chain.points)
        widths = self.widths * jnp.where(informed, 1, 1e-5 ** u[1])
        variance = jnp.where(informed, 1 - (1 - _STRIDE) ** 2, 1)

        def local(points: Array) -> tuple[Array, _Proposal]:
            """The log density of each point, and the proposal from it."""
            scored = self._score(Chain(chain.places, points))
            squares = jax.vmap(jnp.outer)(scored.row_slopes, scored.row_slopes)
            fit, pull, information = (
                jax.ops.segment_sum(part, scored.owners, slots)
                for part in (scored.rows, scored.row_slopes, squares)
            )
            precision = (informed * information + jnp.diag(widths**-2)[None]) / variance
            found = jax.vmap(factor)(precision)
            steps = jax.vmap(Whitener.solve)(found, pull + scored.prior_slopes) / variance
            centre = points + informed * _STRIDE * steps
            return fit + scored.priors, _Proposal(centre, precision, found)

        before, forth = local(chain.points)
        proposed = jax.vmap(_Proposal.draw)(forth, z)
        after, back = local(proposed)
        reach = jax.vmap(_Proposal.log_density)
        ratio = self._proposal_ratio(reach(back, chain.points), reach(forth, proposed))
        used = self.axis.edges(chain.places)[2]
        accepted = used & (jnp.log(u[2:]) < after - before + ratio)
        return Chain(chain.places, select(accepted, proposed, chain.points)), used, accepted

    def _state(self, chain: Chain, counted: Array, full: Array, key: Array) -> SamplerState:
        values = {"points": chain.points}
        z = self.shown(self.axis.at(chain.places), self._count(chain.places), values)
        full = (full & self.bounded).astype(jnp.int32)
        tried, accepted = counted
        return SamplerState(
            z, self.log_density(chain), tried, accepted, full, chain.places, values, key
        )

    def start(self, key: Array, share: Array) -> SamplerState:
        key, first = jax.random.split(key)
        places, _ = moves.first_places(first, self.axis, self.interest, self.terms, self._log_prior)
        chain = Chain(places, jnp.broadcast_to(self.first, (len(self.terms), len(self.first))))
        return self._state(
            chain, jnp.zeros((2, len(self.kinds)), jnp.int32), jnp.asarray(False), key
        )

    def step(self, state: SamplerState) -> SamplerState:
        key, first, second = jax.random.split(state.rng_key, 3)
        (slots, size), dtype = state.values["points"].shape, self.first.dtype
        uniforms = jax.random.uniform(first, (_TURNS, 10 + slots), dtype)
        normals = jax.random.normal(second, (_TURNS, _DF + (slots + 1) * size), dtype)
        places = self.interest.draw(self.axis, uniforms[:, 0], jnp.full(_TURNS, 0.5, dtype))

        def turn(chain: Chain, noise: tuple[Array, Array, Array]) -> tuple[Chain, Any]:
            u, z, place = noise
            chain, kind, jumped = self._jump(chain, u[2:6], z[: _DF + size], place)
            chain, *shifted = self._shift(chain, u[6:8])
            chain, *updated = self._update(chain, u[8:], z[_DF + size :].reshape(slots, size))
            jumps = jnp.stack([kind == jnp.arange(3), (kind == jnp.arange(3)) & jumped])
            rest = jnp.stack(shifted)[:, None], jnp.sum(jnp.stack(updated), 1, keepdims=True)
            return chain, (jnp.concatenate([jumps, *rest], 1), chain.places[-1] < self.axis.extent)

        start = Chain(state.places, state.values["points"])
        chain, turns = lax.scan(turn, start, (uniforms, normals, places))
        counted, full = turns
        return self._state(chain, jnp.sum(counted, 0, dtype=jnp.int32), jnp.any(full), key)


def uncollapsed(
    problem: Problem,
    guide: Problem | None,
    *,
    capacity: int,
    counts: tuple[int, ...],
    bounded: bool,
) -> Uncollapsed:
    """The sampler of a `NumPyroModel`. Births are proposed where `guide` sees a change."""
    model, series = problem.model, problem.series
    assert isinstance(model, NumPyroModel)
    layers = scoring.layer_terms(problem, len(counts) > 1)
    terms = logsumexp(scoring.count_terms(problem, layers, capacity), 0)
    axis = axes.rows(problem, None)
    if guide is None:
        where = moves.interest(axis, None)
    else:
        where = moves.interest(axis._replace(spans=spans(guide.model, guide.series)), guide.model)
    points = finite_or(model._prior_points(jax.random.key(0), 256).astype(terms.dtype), 0)
    low, high = jnp.sort(points, 0)[jnp.array([41, 214])]
    widths = jnp.where(high > low, (high - low) / 2, 1)
    sampler = Uncollapsed(model, series, axis, where, terms, widths, low, len(counts) == 1, bounded)
    fits = lax.map(lambda x: jnp.sum(sampler._rows(jnp.tile(x[None], (series.length, 1)))), points)
    return sampler._replace(first=points[jnp.argmax(fits)])
