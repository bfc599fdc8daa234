"""Conjugate priors of the normal models."""

from typing import Any

from jaxcp._numerics.trees import Frozen, static
from jaxcp._priors import checks


class NormalInverseGamma(Frozen):
    """variance ~ InverseGamma(shape, scale); coefficients ~ Normal(mean, variance / precision).

    For a regression `mean` is a vector and `precision` a matrix, the intercept first. A number
    stands for that value in every entry of `mean`, or on the diagonal of `precision`. With
    `scaled=False` the coefficients are Normal(mean, 1 / precision) whatever the variance.
    """

    mean: Any
    precision: Any
    shape: Any
    scale: Any
    scaled: bool = static(default=True)

    def __post_init__(self) -> None:
        vars(self).update(
            mean=checks.finite("The prior's mean", self.mean),
            precision=checks.positive_definite("The prior's precision", self.precision),
            shape=checks.positive("The prior's shape", self.shape),
            scale=checks.positive("The prior's scale", self.scale),
        )
