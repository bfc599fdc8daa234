"""Blocked Gibbs sampling: the whole segmentation given some values, and those given it.

    s ~ p(s | values, y), by `exact_draw`;      values ~ p(values | s, y).

Schoeman's samplers (2.2.9, 2.2.23, 2.6.8) have the same target.
"""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine.problem import Problem
from jaxcp._models.contract import SegmentModel
from jaxcp._numerics.special import logsumexp
from jaxcp._numerics.trees import repeat, select, static
from jaxcp._sampling import axes, choice, exact_draw, moves, scoring
from jaxcp._sampling.hierarchy import Cut, Hierarchy, NamedDraws, Values
from jaxcp._sampling.range_table import spans
from jaxcp._sampling.state import Sampler, SamplerState

_COPIES = 8  # segmentations drawn from each pair of sweeps, which cost far more than a draw
_LEAPS = 4  # between modes in each draw, for one change; for several, one in every other draw


class Blocks(Sampler):
    """`layers` and `terms` are the tables of `scoring`, with a row for each rate."""

    problem: Problem  # its model is a Hierarchy
    axis: axes.RowCoordinate
    layers: Array
    terms: Array
    fixed: exact_draw.Tables | None  # where nothing but the changes is sampled
    leaps: Any  # see `Hierarchy._leaps`
    bounded: bool = static()
    kinds: ClassVar[tuple[str, ...]] = ("block", "leap")

    @property
    def model(self) -> Hierarchy:
        """The family whose values are sampled."""
        assert isinstance(self.problem.model, Hierarchy)
        return self.problem.model

    @property
    def copies(self) -> int:
        """How many segmentations each draw holds."""
        return 1 if self.problem.at_most_one_change else _COPIES

    def report(self, values: Values) -> NamedDraws:
        return self.model._report(values)

    def chain(self, family: SegmentModel, rate: Array | int) -> Problem:
        """The chain under one family and one of the prior's rates."""
        prior = self.problem.prior
        odds = prior.log_odds + prior.shifts[rate]
        prior = prior._replace(log_odds=odds, counts=self.layers[rate])
        return Problem(family, self.problem.series, prior)

    def cut(self, changes: Array) -> Cut:
        """The segments that these changes make."""
        assert self.axis.spans is not None
        size = self.axis.size
        starts, stops = jnp.append(jnp.zeros_like(size), changes), jnp.append(changes, size)
        segments = jax.vmap(self.axis.spans.between, (None, 0, 0))(self.model, starts, stops)
        return Cut(segments, starts < size)

    def start(self, key: Array, share: Array) -> SamplerState:
        key, first, second = jax.random.split(key, 3)
        axis, terms = self.axis, logsumexp(self.terms, 0)

        def log_prior(places: Array) -> Array:
            return axis.log_prior(places) + terms[jnp.sum(places < axis.extent)]

        places, density = moves.first_places(
            first, axis, moves.interest(axis, None), terms, log_prior
        )
        changes = axis.at(places)
        values = self.model._start(second, self.cut(changes))
        values = axis.apart(self.model, values, places, share)
        none = jnp.zeros(2, jnp.int32)
        z = self.shown(changes, jnp.sum(changes < axis.size), values)
        others = repeat((changes, density), self.copies)
        probs = jnp.zeros_like(axis.log_weights), jnp.zeros_like(self.layers[0])
        return SamplerState(z, density, none, none, none[0], changes, values, key, others, *probs)

    def _leapt(
        self, key: Array, values: Values, old: Array, rate: Array
    ) -> tuple[Values, exact_draw.Tables, Array]:
        """Metropolis steps on the values, with the changes summed out.

        Returns the values, their tables, and how many leaps were tried and accepted.
        """
        model, cut, (key, coin) = self.model, self.cut(old), jax.random.split(key)
        number: Any = _LEAPS if self.problem.at_most_one_change else jax.random.bernoulli(coin)

        def tables(values: Values) -> exact_draw.Tables:
            assert self.axis.spans is not None
            family = model._family(key, values, cut)
            return exact_draw.tables(self.chain(family, rate), self.axis.spans)

        def turn(i: Array, held: tuple[Any, ...]) -> tuple[Any, ...]:
            # The first turn scores the present values, so that the sweeps are compiled only once.
            first, second = jax.random.split(jax.random.fold_in(key, i))
            proposed = select(i == 0, held[0], model._leap(first, self.leaps, held[0]))
            found = tables(proposed)
            weight = found.marginals.log_total + model._leap_weight(self.leaps, proposed)
            chance = jnp.log(jax.random.uniform(second, dtype=weight.dtype))
            accepted = (i == 0) | (jnp.isfinite(weight) & (chance < weight - held[2]))
            return select(accepted, (proposed, found, weight, held[3] + 1), held)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(tables, values))
        start = values, blank, blank.marginals.log_total, jnp.int32(-1)
        values, found, _, accepted = lax.fori_loop(0, 1 + jnp.int32(number), turn, start)
        return values, found, jnp.stack([jnp.int32(number), accepted])

    def step(self, state: SamplerState) -> SamplerState:
        key, *keys = jax.random.split(state.rng_key, 4)
        assert self.axis.spans is not None
        model, table, old = self.model, self.axis.spans, state.places
        uniforms = jax.random.uniform(keys[0], (self.copies + 1, len(old) + 2), self.terms.dtype)
        rate = exact_draw.choose(uniforms[0, 0], self.terms[:, jnp.sum(old < self.axis.size)])
        values, tables, leaps = state.values, self.fixed, jnp.zeros(2, jnp.int32)
        if self.leaps is not None:
            values, tables, leaps = self._leapt(keys[1], values, old, rate)
        family = model._family(keys[1], values, self.cut(old))
        chain = self.chain(family, rate)
        closing, marginals = exact_draw.tables(chain, table) if tables is None else tables
        drawn, scores, fitted = jax.vmap(exact_draw.draw, (0, None, None, None))(
            uniforms[1:], chain, table, closing
        )
        # Keeping the old changes where the new do not fit samples the prior cut at the capacity.
        drawn = jnp.where(fitted[:, None], drawn, old[None, :])
        changes = drawn[0]
        if self.leaps is not None:
            values = select(fitted[0], values, state.values)
            family = model._family(keys[1], values, self.cut(old))
        values = model._update(keys[2], values, family, self.cut(changes))
        z = self.shown(changes, jnp.sum(changes < self.axis.size), values)
        full = jnp.any(drawn[:, -1] < self.axis.size) | ~jnp.all(fitted)
        tried, accepted = jnp.stack([jnp.array([1, fitted[0]], jnp.int32), leaps], 1)
        return SamplerState(
            z,
            marginals.log_total,
            tried,
            accepted,
            (full & self.bounded).astype(jnp.int32),
            changes,
            values,
            key,
            (drawn, scores),
            marginals.change_probs,
            marginals.count_probs,
        )


def blocks(problem: Problem, *, capacity: int, counts: tuple[int, ...], bounded: bool) -> Blocks:
    """The sampler of a hierarchy, or of a family that the recursions serve."""
    model, series = problem.model, problem.series
    layers = scoring.layer_terms(problem, len(counts) > 1)
    terms = scoring.count_terms(problem, layers, capacity)
    table = spans(model, series)
    hierarchy = choice.hierarchy(problem, True)
    axis = axes.rows(problem, table)
    leaps = hierarchy._leaps(functools.partial(axis.windows, hierarchy))
    sampler = Blocks(problem._replace(model=hierarchy), axis, layers, terms, None, leaps, bounded)
    if model._independent and len(layers) == 1:
        return sampler._replace(fixed=exact_draw.tables(sampler.chain(model, 0), table))
    return sampler
