"""The posterior weight of a segmentation that is held in a fixed number of slots."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._engine import exact, mixture
from jaxcp._engine import statistics as ranges
from jaxcp._engine.problem import Problem
from jaxcp._models.adapters.base import Derived, Fraction, Indicator
from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._numerics.special import finite_or
from jaxcp._numerics.trees import take
from jaxcp._priors.changes import conditioned
from jaxcp._sampling.hierarchy import Cut, Hierarchy


def lists_segments(family: SegmentModel) -> bool:
    """Whether the family scores only a list of segments, so that each count is compiled apart."""
    return not (family._pools or family._independent or family._scores_padded)


def log_joint(family: Any, cut: Cut, power: ArrayLike, counts: tuple[int, ...]) -> Array:
    """The family's `_log_joint` of the used segments, whose count is among `counts`."""
    if family._scores_padded:
        return family._log_padded(cut.segments, cut.used, power)
    if not lists_segments(family):
        parts = jax.vmap(family._contribution, (0, None))(cut.segments, power)
        return family._pooled(cut.total(parts), power)

    def branch(count: int) -> Any:
        return lambda: family._log_joint([take(cut.segments, j) for j in range(count + 1)], power)

    index = jnp.sum(jnp.array(counts) < jnp.sum(cut.used) - 1, dtype=jnp.int32)
    return lax.switch(index, [branch(count) for count in counts])


def log_likelihood(
    family: SegmentModel, cut: Cut, fractions: Array | None, counts: tuple[int, ...]
) -> Array:
    """log m(s), or log m(s, 1) / m(s, b): +inf for an exact fit, and -inf if it is not valid."""
    value = log_joint(family, cut, 1.0, counts)
    if fractions is not None:
        fraction = fractions[jnp.minimum(jnp.sum(cut.used), len(fractions)) - 1]
        ratio = finite_or(value - log_joint(family, cut, fraction, counts), -jnp.inf)
        value = jnp.where(value == jnp.inf, value, ratio)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


class _Identified(Derived):
    """Scores 0 for a segment whose own parameters are identified once the shared ones are."""

    whole: Statistics

    def _data_term(self, statistics: Statistics, power: ArrayLike) -> Array:
        value = self.base._log_joint([self.whole, statistics], 1.0)
        return jnp.where(value > -jnp.inf, jnp.zeros_like(value), -jnp.inf)


def _valid_totals(problem: Problem, fraction: Array | None) -> Array:
    """The prior weight of the valid segmentations of each count, as the exact methods find it."""
    model, prior, series = problem.model, problem.prior, problem.series
    plain = isinstance(model, Hierarchy) or (
        lists_segments(model) and not model._has_lattice(False)
    )
    if not (model._proper or plain):
        if model._independent or model._has_lattice(False):
            scorer = model
            while not scorer._independent:
                scorer = scorer._given(jnp.zeros_like(prior.counts[0]))[1]
            scorer = scorer if fraction is None else Fraction(scorer, fraction)
            return exact.log_totals(problem._replace(model=Indicator(scorer, jnp.asarray(False))))
        if series.rows.x is not None or series.rows.time is not None:
            identified = _Identified(model, ranges.whole(model, series))
            return exact.log_totals(problem._replace(model=identified))
    least = jnp.maximum(prior.min_size, model._min_size)
    return mixture.prior_totals(prior._replace(min_size=least), series.size)


def layer_terms(problem: Problem, several: bool) -> Array:
    """[s, k]: the log prior of layer k and of the rate's shift s, less a constant."""
    prior, fractions = problem.prior, problem.fractions
    if not several or not (prior.by_count or len(prior.shifts) > 1):
        return prior.counts[None]

    def for_shift(shift: Array) -> Array:
        shifted = problem._replace(prior=prior._replace(log_odds=prior.log_odds + shift))
        if fractions is None or len(fractions) == 1 or not problem.model._independent:
            single = fractions is not None and len(fractions) == 1
            return conditioned(prior, _valid_totals(shifted, fractions[0] if single else None))  # type: ignore[index]
        return conditioned(
            prior, jnp.diagonal(lax.map(lambda b: _valid_totals(shifted, b), fractions))
        )

    return lax.map(for_shift, prior.shifts) + prior.shift_weights[:, None]


def count_terms(problem: Problem, layers: Array, capacity: int) -> Array:
    """[s, r]: all that the weight of r changes under shift s has beside its `Axis` and its data."""
    prior, model, count = problem.prior, problem.model, jnp.arange(capacity + 1)
    terms = layers.at[:, count * prior.layered].get(mode="fill", fill_value=-jnp.inf)
    terms = terms + prior.shifts[:, None] * count[None, :].astype(layers.dtype)
    if problem.fractions is None:
        return terms
    whole = ranges.whole(model, problem.series)
    powers = jnp.append(problem.fractions, 1)
    none = lax.map(lambda power: model._log_joint([whole], power), powers)
    none = (none[-1] - none[:-1])[jnp.minimum(count, len(powers) - 2)]
    return finite_or(terms - none[None, :], -jnp.inf)
