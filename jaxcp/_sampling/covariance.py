"""Gibbs sampling of a conjugate covariance that all segments share."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._models.adapters.base import Derived
from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._models.normal.multivariate.conjugate import Multivariate, inverse_wishart_root
from jaxcp._numerics import layouts
from jaxcp._numerics.special import LOG_2PI
from jaxcp._sampling.hierarchy import Cut, Hierarchy, Values
from jaxcp._sampling.matrices import factor


def shares_covariance(model: SegmentModel) -> bool:
    """Whether the segments are independent given one covariance matrix."""
    return isinstance(model, Multivariate) and model.covariance == "shared" and model.centre is None


class _GivenCovariance(Derived):
    base: Any
    inverse: Array
    log_det: Array
    _proper: ClassVar[bool] = True

    def log_marginal(self, statistics: Statistics, power: ArrayLike = 1.0) -> Array:
        pool, frame = self.base._pool(statistics, power), self.base.frame
        constant = pool.freedom * (frame.log_jacobian - (self.log_det + frame.rank * LOG_2PI) / 2)
        fit = jnp.sum(self.inverse * layouts.dense_matrix(pool.scatter)) / 2
        return pool.log_volume + constant - fit


class SharedCovariance(Derived, Hierarchy):
    """A `Multivariate` family, with its covariance sampled in the coordinates of its frame."""

    base: Any

    def _start(self, key: Array, cut: Cut) -> Values:
        pool = cut.total(jax.vmap(self.base._pool, (0, None))(cut.segments, 1.0))
        (df, scale), kept = self.base._updated(pool), self.base.frame.kept
        root = inverse_wishart_root(key, df, scale, kept)
        return {"covariance": root @ root.T * jnp.outer(kept, kept) + jnp.diag(1 - kept)}

    def _family(self, key: Array, values: Values, cut: Cut) -> SegmentModel:
        found = factor(values["covariance"])
        return _GivenCovariance(self.base, found.inverse, found.log_det)

    def _update(self, key: Array, values: Values, family: SegmentModel, cut: Cut) -> Values:
        return self._start(key, cut)
