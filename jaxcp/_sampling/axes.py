"""Where changes may lie: among rows, or in continuous time.

A sampler holds each change as a *place*, a real number from 0 up to `extent`. Its whole part is a
cell: a candidate row, or the gap between two events. Unused slots hold `extent`. Below 0 lies the
start of the series.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._engine.problem import Problem
from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._models.rates.poisson import Events
from jaxcp._numerics.special import log
from jaxcp._numerics.trees import Frozen, static, take
from jaxcp._sampling.hierarchy import Cut, Hierarchy, Values
from jaxcp._sampling.range_table import Spans, entry


class Coordinate(Frozen):
    """What the two kinds have in common."""

    extent: Array
    log_weights: Array  # each cell's factor in the prior of a segmentation that has a change in it

    def cell(self, places: Array) -> Array:
        """The cell of each place, kept in range."""
        return jnp.clip(places.astype(jnp.int32), 0, len(self.log_weights) - 1)

    def at(self, places: Array) -> Array:
        """The row or the time of each place."""
        raise NotImplementedError

    def between(self, model: SegmentModel, starts: Array, stops: Array) -> Statistics:
        """The statistics of the segments between two vectors of places."""
        raise NotImplementedError

    def log_lengths(self, lengths: Array) -> Array:
        """Each segment's factor in the prior."""
        raise NotImplementedError

    def packed(self, capacity: int) -> Array:
        """Places of which the first r are a valid segmentation, if any with r changes is."""
        slot = jnp.arange(1, capacity + 1, dtype=self.extent.dtype)
        return self.extent * slot / (capacity + 1)

    def edges(self, places: Array) -> tuple[Array, Array, Array]:
        """The start and the stop of each slot's segment, and whether the slot is used."""
        starts = jnp.concatenate([jnp.full(1, -1, places.dtype), places])
        return starts, jnp.concatenate([places, self.extent[None]]), starts < self.extent

    def cut(self, model: SegmentModel, places: Array) -> Cut:
        """The segments that these places make."""
        starts, stops, used = self.edges(places)
        return Cut(self.between(model, starts, stops), used)

    def windows(self, model: SegmentModel, starts: Array, stops: Array) -> Statistics:
        """The statistics between two vectors of shares of the axis, which run from 0 to 1."""
        starts, stops = (
            jnp.asarray(a, self.extent.dtype) * (self.extent + 1) - 1 for a in (starts, stops)
        )
        return self.between(model, starts, stops)

    def apart(self, model: Hierarchy, values: Values, places: Array, share: Array) -> Values:
        """Starting values that suit the eighth of the series around `share`."""
        start = jnp.clip(share - 1 / 16, 0, 7 / 8)[None]
        window = take(self.windows(model, start, start + 1 / 8), 0)
        return model._apart(values, window, self.cut(model, places))

    def log_prior(self, places: Array) -> Array:
        """The log prior density of the places, less the term that depends on their count."""
        starts, stops, used = self.edges(places)
        weights = jnp.where(starts < 0, 0, entry(self.log_weights, self.cell(starts)))
        lengths = self.log_lengths(self.at(stops) - self.at(starts))
        return jnp.sum(jnp.where(used, weights + lengths, 0))


class RowCoordinate(Coordinate):
    """Cell i is row `positions[i]`."""

    positions: Array
    size: Array
    min_size: Array
    spans: Spans | None

    def at(self, places: Array) -> Array:
        inside = jnp.where(places < 0, 0, entry(self.positions, self.cell(places)))
        return jnp.where(places < self.extent, inside, self.size)

    def between(self, model: SegmentModel, starts: Array, stops: Array) -> Statistics:
        assert self.spans is not None
        return jax.vmap(self.spans.between, (None, 0, 0))(model, self.at(starts), self.at(stops))

    def log_lengths(self, lengths: Array) -> Array:
        return jnp.where(lengths >= self.min_size, jnp.zeros_like(self.extent), -jnp.inf)

    def packed(self, capacity: int) -> Array:
        def following(row: Array, _: None) -> tuple[Array, Array]:
            cell = jnp.sum(self.positions < row + self.min_size).astype(self.extent.dtype)
            return self.at(cell), jnp.minimum(cell, self.extent)

        return jax.lax.scan(following, jnp.zeros_like(self.size), None, capacity)[1]


def rows(problem: Problem, spans: Spans | None) -> RowCoordinate:
    """The candidates of a problem that leave room for a segment on each side."""
    prior, series = problem.prior, problem.series
    size, least = jnp.asarray(series.size, jnp.int32), prior.min_size
    position = jnp.arange(series.length, dtype=jnp.int32)
    allowed = (prior.log_odds > -jnp.inf) & (position >= least) & (position <= size - least)
    slots = jnp.where(allowed, jnp.cumsum(allowed) - 1, series.length)
    positions = jnp.full_like(position, size).at[slots].set(position, mode="drop")
    log_weights = jnp.where(positions < size, prior.log_odds[positions], -jnp.inf)
    return RowCoordinate(
        jnp.sum(allowed).astype(log_weights.dtype), log_weights, positions, size, least, spans
    )


class Times(Coordinate):
    """Cell i runs from `knots[i]` to `knots[i + 1]`: the start, the events and the end.

    Its weight is its width, the Jacobian from places to times. With `spaced`, a segmentation's
    prior density is in proportion to the product of its segments' lengths.
    """

    knots: Array
    spaced: bool = static()

    def at(self, places: Array) -> Array:
        places = jnp.clip(places, 0, self.extent)
        cell = self.cell(places)
        left, right = entry(self.knots, cell), entry(self.knots, cell + 1)
        return left + (places - cell) * (right - left)

    def between(self, model: SegmentModel, starts: Array, stops: Array) -> Events:
        before, within = (jnp.floor(jnp.clip(a, 0, self.extent - 1)) for a in (starts, stops))
        return Events(within - before, self.at(stops) - self.at(starts), jnp.zeros_like(starts))

    def log_lengths(self, lengths: Array) -> Array:
        positive = lengths > 0
        value = log(jnp.where(positive, lengths, 1)) if self.spaced else jnp.zeros_like(lengths)
        return jnp.where(positive, value, -jnp.inf)
