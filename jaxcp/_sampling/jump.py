"""Reversible jump on the changes alone: each segment's parameters are integrated out.

A move rescores every slot, each from one merge, so its cost does not depend on the series' length.

A move from s to t, proposed with the probability q(t | s), is accepted with the probability

    min(1, prior(t) m(t) q(s | t) / (prior(s) m(s) q(t | s))).

See Green (1995), and Schoeman, section 2.6.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine.problem import Problem
from jaxcp._models.contract import SegmentModel
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.special import logsumexp
from jaxcp._numerics.trees import select, static
from jaxcp._sampling import axes, choice, moves, scoring
from jaxcp._sampling.hierarchy import Collapsed, Hierarchy, NamedDraws, Values
from jaxcp._sampling.range_table import entry, spans
from jaxcp._sampling.state import Sampler, SamplerState


class Jump(Sampler):
    """`terms[r]` completes the log prior of r changes. A draw is `number` moves."""

    model: Hierarchy
    axis: axes.Coordinate
    interest: moves.Interest
    terms: Array
    fractions: Array | None
    counts: tuple[int, ...] = static()  # those within the capacity that the prior allows
    number: int = static()
    bounded: bool = static()  # whether the prior allows more changes than the capacity
    kinds: ClassVar[tuple[str, ...]] = moves.KINDS

    def report(self, values: Values) -> NamedDraws:
        return self.model._report(values)

    def count(self, places: Array) -> Array:
        """The number of changes."""
        return jnp.sum(places < self.axis.extent, dtype=jnp.int32)

    def log_prior(self, places: Array) -> Array:
        """The log prior density of a segmentation."""
        return self.axis.log_prior(places) + entry(self.terms, self.count(places))

    def log_density(self, family: SegmentModel, places: Array) -> Array:
        """The log posterior density of a segmentation, less a constant."""
        prior, cut = self.log_prior(places), self.axis.cut(self.model, places)
        likelihood = scoring.log_likelihood(family, cut, self.fractions, self.counts)
        return jnp.where(prior > -jnp.inf, prior + likelihood, -jnp.inf)

    def start(self, key: Array, share: Array) -> SamplerState:
        key, first, second = jax.random.split(key, 3)
        family = initial_family(first, self.model, self.axis)
        places, density = moves.first_places(
            second, self.axis, self.interest, self.terms, lambda p: self.log_density(family, p)
        )
        values = self.model._start(first, self.axis.cut(self.model, places))
        values = self.axis.apart(self.model, values, places, share)
        none = jnp.zeros(len(self.kinds), jnp.int32)
        z = self.shown(self.axis.at(places), self.count(places), values)
        return SamplerState(z, density, none, none, none[0], places, values, key)

    def step(self, state: SamplerState) -> SamplerState:
        key, *keys = jax.random.split(state.rng_key, 4)
        model, axis = self.model, self.axis
        family = model._family(keys[0], state.values, axis.cut(model, state.places))
        drawn = moves.draw_moves(keys[1], axis, self.interest, self.number, len(self.counts) == 1)
        # The first turn scores the present places afresh, so that scoring is compiled only once.
        afresh = (jnp.arange(self.number) == 0) & (not isinstance(model, Collapsed))
        Chain = tuple[Array, Array]

        def turn(chain: Chain, inputs: tuple[moves.Move, Array]) -> tuple[Chain, Chain]:
            (places, density), (move, afresh) = chain, inputs
            proposed, ratio = moves.propose(axis, self.interest, places, move)
            proposed = jnp.where(afresh, places, proposed)
            found = self.log_density(family, proposed)
            accepted = afresh | (move.log_uniform < found - density + ratio)
            chain = select(accepted, (proposed, found), chain)
            return chain, (accepted, chain[0][-1])

        (places, density), (accepted, last) = fused(
            lambda: lax.scan(turn, (state.places, state.log_density), (drawn, afresh))
        )
        values = model._update(keys[2], state.values, family, axis.cut(model, places))
        kind = (drawn.kind[:, None] == jnp.arange(len(self.kinds))[None, :]) & ~afresh[:, None]
        tried, accepted = (jnp.sum(a, 0, dtype=jnp.int32) for a in (kind, kind & accepted[:, None]))
        full = jnp.any(last < axis.extent) & self.bounded
        z = self.shown(axis.at(places), self.count(places), values)
        return SamplerState(
            z, density, tried, accepted, full.astype(jnp.int32), places, values, key
        )


def initial_family(key: Array, model: Hierarchy, axis: axes.Coordinate) -> SegmentModel:
    """The family under values that suit the series as one segment."""
    cut = axis.cut(model, axis.extent[None])
    return model._family(key, model._start(key, cut), cut)


def assemble(
    hierarchy: Hierarchy,
    axis: axes.Coordinate,
    terms: Array,
    fractions: Array | None,
    counts: tuple[int, ...],
    bounded: bool,
) -> Jump:
    """The sampler on any axis. Its capacity is one less than the length of `terms`."""
    family = initial_family(jax.random.key(0), hierarchy, axis)
    where = moves.interest(axis, None if scoring.lists_segments(family) else family)
    costly = family._scores_padded
    number = 16 if costly else min(max(4 * len(terms), 16), 256)
    return Jump(hierarchy, axis, where, terms, fractions, counts, number, bounded)


def jump(problem: Problem, *, capacity: int, counts: tuple[int, ...], bounded: bool) -> Jump:
    """The sampler of a problem."""
    layers = scoring.layer_terms(problem, len(counts) > 1)
    terms = logsumexp(scoring.count_terms(problem, layers, capacity), 0)
    axis = axes.rows(problem, spans(problem.model, problem.series))
    return assemble(
        choice.hierarchy(problem, False), axis, terms, problem.fractions, counts, bounded
    )
