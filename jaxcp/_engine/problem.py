"""A change-point problem in the form that every kernel takes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcp._models.adapters.by_position import bind
from jaxcp._models.contract import Model, Row, SegmentModel, Series, Statistics
from jaxcp._numerics.trees import Frozen, cast, select, take
from jaxcp._priors.changes import Counts, Rate, SegmentationPrior, weights


class Problem(Frozen):
    """A family, its data and a prior on segmentations.

    `fractions` holds b for a fractional Bayes factor: one entry, or one for each count. A *chain*
    is a problem that the recursions can run: its segments are independent, its prior is
    normalised and has no shifts, and any fraction is part of its model.
    """

    model: SegmentModel
    series: Series
    prior: SegmentationPrior
    fractions: Array | None = None

    @property
    def at_most_one_change(self) -> bool:
        """Whether the prior allows no more than one change."""
        return self.prior.layered and len(self.prior.counts) <= 2

    @property
    def without_prior(self) -> "Problem":
        """For kernels that read no prior on changes: one program then serves all such priors."""
        return self._replace(prior=None)

    @property
    def has_chains(self) -> bool:
        """Whether the recursions apply, alone or inside a quadrature."""
        return self.model._independent or self.model._has_lattice(self.fractions is not None)


class ChangeProbs(NamedTuple):
    """What inference returns from the device."""

    log_total: Float[Array, ""]  # the log evidence, under a proper prior
    change_probs: Float[Array, " n"]
    count_probs: Float[Array, " layers"]  # one entry, of 1, where the counts are not kept apart


def pose(
    model: Model,
    series: Series,
    changes: Rate | Counts | None,
    candidates: Array,
    min_size: Any,
) -> Problem:
    """Bind a model and a prior on changes to a series. `min_size=None` asks the family."""
    dtype = series.rows.y.dtype
    model = cast(model, dtype)
    series = model._annotated(series)
    family = cast(bind(model, series, changes), dtype)
    least = family._min_size if min_size is None else min_size
    return Problem(family, series, weights(changes, candidates, series.size, least))


def rows_at(model: SegmentModel, series: Series, positions: Array | None = None) -> Row:
    """The rows at `positions` (by default all), with their lags if the family reads them."""
    rows = series.rows if positions is None else take(series.rows, positions)
    if not model._lagged:
        return rows
    positions = jnp.arange(series.length) if positions is None else positions
    previous = take(series.rows, jnp.maximum(positions - 1, 0))
    return rows._replace(previous=previous, first=positions == 0)


def empty_statistics(model: SegmentModel, series: Series) -> Statistics:
    """The statistics of no row, in the dtype of the series."""
    shapes = jax.eval_shape(lambda: model.statistics(rows_at(model, series, jnp.int32(0))))
    dtype = series.rows.y.dtype
    return cast(model.empty(jax.tree.map(lambda s: jnp.zeros(s.shape, dtype), shapes)), dtype)


def row_statistics(
    model: SegmentModel, series: Series, positions: Array | None = None
) -> Statistics:
    """The statistics of each row at `positions` (by default all), and empty in the padding."""
    statistics = jax.vmap(model.statistics)(rows_at(model, series, positions))
    present = series.present if positions is None else positions < series.size
    return select(present, cast(statistics, series.rows.y.dtype), empty_statistics(model, series))
