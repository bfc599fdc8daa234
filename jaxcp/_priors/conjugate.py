"""Conjugate priors of the normal models."""

from typing import Any

from jaxcp import _checks
from jaxcp._errors import InputError, require_choice
from jaxcp._numerics.trees import Frozen, static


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
        require_choice("scaled", self.scaled, (True, False))
        vars(self).update(
            mean=_checks.finite("The prior's mean", self.mean),
            precision=_checks.positive_definite("The prior's precision", self.precision),
            shape=_checks.positive("The prior's shape", self.shape),
            scale=_checks.positive("The prior's scale", self.scale),
        )


class NormalInverseWishart(Frozen):
    """covariance ~ InverseWishart(df, scale); mean ~ Normal(mean, covariance / precision).

    `mean` is a vector or one number for every column, `precision` a number, and `scale` a matrix,
    a diagonal or a number on the diagonal. With `scaled=False` the mean is Normal(mean,
    identity / precision) whatever the covariance.
    """

    mean: Any
    precision: Any
    df: Any
    scale: Any
    scaled: bool = static(default=True)

    def __post_init__(self) -> None:
        require_choice("scaled", self.scaled, (True, False))
        vars(self).update(
            mean=_checks.finite("The prior's mean", self.mean),
            precision=_checks.positive("The prior's precision", self.precision),
            df=_checks.positive("The prior's df", self.df),
            scale=_checks.positive_definite("The prior's scale", self.scale),
        )


class LevelAndShift(Frozen):
    """Lee and Heghinian's prior: independent normals on the first level and on each shift.

        level ~ Normal(level, 1 / level_precision),   shift ~ Normal(shift, 1 / shift_precision)

    For a regression these are vectors and matrices, as in `NormalInverseGamma`. The variance is
    InverseGamma(shape, scale), or without them has the density 1 / variance. With `scaled=True`
    both normal variances are multiples of it.
    """

    level: Any
    level_precision: Any
    shift: Any
    shift_precision: Any
    shape: Any = None
    scale: Any = None
    scaled: bool = static(default=False)

    def __post_init__(self) -> None:
        require_choice("scaled", self.scaled, (True, False))
        if (self.shape is None) != (self.scale is None):
            raise InputError("The prior has only one of shape and scale. Give both, or neither.")
        for name, check in (
            ("level", _checks.finite),
            ("level_precision", _checks.positive_definite),
            ("shift", _checks.finite),
            ("shift_precision", _checks.positive_definite),
            *(
                ()
                if self.shape is None
                else (("shape", _checks.positive), ("scale", _checks.positive))
            ),
        ):
            vars(self)[name] = check(f"The prior's {name}", getattr(self, name))
