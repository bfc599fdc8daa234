"""Known precisions: row i has its segment's variance over `weights[i]`.

The normal likelihood of a segment is then

    prod weights^(1/2) x (2 pi variance)^(-n/2) x exp(-sum weights x errors² / (2 variance)).

So the moments are weighted, while the degrees of freedom still count rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._models.contract import Row, Rule, Series
from jaxcp._numerics.special import log

_RANGE = 1e50


class Weighted(NamedTuple):
    """The weighted moments of some rows, their number, and the log of prod weights^(1/2)."""

    moments: Any
    rows: Array
    log_root: Array

    @property
    def weight(self) -> Array:
        """The number of rows, under the name that it has in plain moments."""
        return self.rows


def rules(rows: Row) -> list[Rule]:
    """The support of the weights, if there are any."""
    if rows.weights is None:
        return []
    positive = "a weight must be above 0. To leave a row out, make its weight NaN."
    ranged = f"a weight must be from {1 / _RANGE:g} to {_RANGE:g}. Rescale the weights."
    size = abs(rows.weights) ** 0.5  # the bounds themselves are beyond float32
    return [
        Rule("weights", rows.weights > 0, positive),
        Rule("weights", (size >= _RANGE**-0.5) & (size <= _RANGE**0.5), ranged),
    ]


def of(row: Row) -> Any:
    """The weight of one row or several, which is 1 if none was given."""
    return 1.0 if row.weights is None else row.weights


def average(series: Series, values: Array) -> Array:
    """`Series.average`, weighted."""
    weights = series.rows.weights
    if weights is None:
        return series.average(values)
    shares = weights / series.average(weights)
    return series.average(values * shares.reshape((-1,) + (1,) * (values.ndim - 1)))


def typical(series: Series) -> Any:
    """The mean weight."""
    return 1.0 if series.rows.weights is None else series.average(series.rows.weights)


def counted(moments: Any, row: Row) -> Any:
    """The statistics of one row, from its weighted moments."""
    if row.weights is None:
        return moments
    return Weighted(moments, jnp.ones_like(row.weights), log(row.weights) / 2)


def merge(merge_moments: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """The statistics of two segments together, weighted or not."""
    if not isinstance(left, Weighted):
        return merge_moments(left, right)
    merged = merge_moments(left.moments, right.moments)
    return Weighted(merged, left.rows + right.rows, left.log_root + right.log_root)


def bare(statistics: Any) -> Any:
    """The moments alone. Their `weight` is the sum of the weights."""
    return statistics.moments if isinstance(statistics, Weighted) else statistics


def log_root(statistics: Any) -> Any:
    """The log of prod weights^(1/2)."""
    return statistics.log_root if isinstance(statistics, Weighted) else 0.0
