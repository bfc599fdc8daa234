"""Families that score segmentations by a partial Bayes factor.

    posterior (Aitkin):             m(s, 2) / m(s, 1)
    intrinsic (Schoeman (2.5.4)):   m(s, 1) x the average over training samples of m(none) / m(s)

Here m(s, b) is the marginal likelihood of the segmentation s, with the likelihood raised to b.
"""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._models.adapters.whole_segmentation import WholeSegmentation
from jaxcp._models.contract import Statistics
from jaxcp._numerics.special import finite_or
from jaxcp._numerics.trees import static


class MeanLikelihood(WholeSegmentation):
    """Scores by m(2) / m(1), the posterior mean of the likelihood."""

    _proper: ClassVar[bool] = False

    @property
    def _independent(self) -> bool:
        return self.base._independent

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        return _ratio(self.base._size_term(size, 2.0), self.base._size_term(size, 1.0))

    def _data_term(self, statistics: Statistics, power: ArrayLike) -> Array:
        return _ratio(self.base._data_term(statistics, 2.0), self.base._data_term(statistics, 1.0))

    def _log_joint(self, segments: Sequence[Statistics], power: ArrayLike) -> Array:
        return _ratio(self.base._log_joint(segments, 2.0), self.base._log_joint(segments, 1.0))


def _ratio(twice: Array, once: Array) -> Array:
    return jnp.where(once == jnp.inf, once, finite_or(twice - once, -jnp.inf))


class Trained(WholeSegmentation):
    """Marks `base` for an intrinsic Bayes factor, which enumeration alone can apply."""

    average: str
    samples: int = static()
    seed: int = static()

    def _log_joint(self, segments: Sequence[Statistics], power: ArrayLike) -> Array:
        raise InputError(
            'An intrinsic Bayes factor needs every segmentation listed. Use method="exact", or '
            "jaxcp.Fractional()."
        )
