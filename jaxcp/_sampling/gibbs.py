"""Blocked Gibbs sampling: the whole segmentation given some values, and those given it."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._engine.problem import Problem
from jaxcp._models.contract import SegmentModel
from jaxcp._numerics.special import logsumexp
from jaxcp._numerics.trees import repeat, static
from jaxcp._sampling import axes, choice, exact_draw, moves, scoring
from jaxcp._sampling.hierarchy import Cut, Hierarchy, NamedDraws, Values
from jaxcp._sampling.range_table import spans
from jaxcp._sampling.state import Sampler, SamplerState

_COPIES = 8  # segmentations drawn from each pair of sweeps, which cost far more than a draw


class Blocks(Sampler):
    """`layers` and `terms` are the tables of `scoring`, with a row for each rate."""

    problem: Problem  # its model is a Hierarchy
    axis: axes.Rows
    layers: Array
    terms: Array
    fixed: exact_draw.Tables | None  # where nothing but the changes is sampled
    bounded: bool = static()
    kinds: ClassVar[tuple[str, ...]] = ("block",)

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

    def start(self, key: Array) -> SamplerState:
        key, first, second = jax.random.split(key, 3)
        axis, terms = self.axis, logsumexp(self.terms, 0)

        def log_prior(places: Array) -> Array:
            return axis.log_prior(places) + terms[jnp.sum(places < axis.extent)]

        places, density = moves.first_places(
            first, axis, moves.interest(axis, None), terms, log_prior
        )
        changes = axis.at(places)
        values = self.model._start(second, self.cut(changes))
        none = jnp.zeros(1, jnp.int32)
        z = self.shown(changes, jnp.sum(changes < axis.size), values)
        others = repeat((changes, density), self.copies)
        probs = jnp.zeros_like(axis.log_weights), jnp.zeros_like(self.layers[0])
        return SamplerState(z, density, none, none, none[0], changes, values, key, others, *probs)

    def step(self, state: SamplerState) -> SamplerState:
        key, *keys = jax.random.split(state.rng_key, 4)
        assert self.axis.spans is not None
        model, table, old = self.model, self.axis.spans, state.places
        uniforms = jax.random.uniform(keys[0], (self.copies + 1, len(old) + 2), self.terms.dtype)
        family = model._family(keys[1], state.values, self.cut(old))
        rate = exact_draw.choose(uniforms[0, 0], self.terms[:, jnp.sum(old < self.axis.size)])
        chain = self.chain(family, rate)
        closing, marginals = exact_draw.tables(chain, table) if self.fixed is None else self.fixed
        drawn, scores, fitted = jax.vmap(exact_draw.draw, (0, None, None, None))(
            uniforms[1:], chain, table, closing
        )
        # Keeping the old changes where the new do not fit samples the prior cut at the capacity.
        drawn = jnp.where(fitted[:, None], drawn, old[None, :])
        changes = drawn[0]
        values = model._update(keys[2], state.values, family, self.cut(changes))
        z = self.shown(changes, jnp.sum(changes < self.axis.size), values)
        full = jnp.any(drawn[:, -1] < self.axis.size) | ~jnp.all(fitted)
        counted = jnp.ones(1, jnp.int32), fitted[:1].astype(jnp.int32)
        return SamplerState(
            z,
            marginals.log_total,
            *counted,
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
    sampler = Blocks(problem._replace(model=hierarchy), axis, layers, terms, None, bounded)
    if model._independent and len(layers) == 1:
        return sampler._replace(fixed=exact_draw.tables(sampler.chain(model, 0), table))
    return sampler
