"""`Hierarchical`: priors on the prior's own parameters."""

from collections.abc import Callable
from typing import Any

from jaxcp import _checks
from jaxcp._errors import InputError, require_choice
from jaxcp._numerics.trees import Frozen, static


class Hierarchical(Frozen):
    """Segments draw their parameters from one population, whose own parameters are unknown.

    For the normal models, as in `NormalInverseGamma`,

        variance ~ InverseGamma(shape, scale),   coefficients ~ Normal(mean, variance / precision),

    and with p columns the covariance is InverseWishart(2 shape + p - 1, 2 scale). For counts and
    lifetimes the rates are Gamma(shape, rate). A number fixes a field, a NumPyro distribution is
    its prior, and "auto" is a proper prior scaled from the data.

    Args:
        mean: "auto", "flat", numbers or a `Normal`. A flat centre is integrated out exactly, and
            makes the default of `scale` "reference".
        precision: "auto", a number, a diagonal, a matrix or a `Gamma`; with `scaled=False` also a
            `Wishart`.
        shape: A number above 0.
        scale: "auto", a number, a matrix, a `Gamma`, or "reference" for the density 1 / scale.
            For a variance that all segments share, that is the same as 1 / variance.
        rate: "auto", a number or a `Gamma`.
        scaled: If False, the coefficients are Normal(mean, 1 / precision) whatever the variance.
    """

    mean: Any = "auto"
    precision: Any = "auto"
    shape: Any = 1.0
    scale: Any = "auto"
    rate: Any = "auto"
    scaled: bool = static(default=True)

    def __post_init__(self) -> None:
        require_choice("scaled", self.scaled, (True, False))
        spreads = ("auto", "Gamma") if self.scaled else ("auto", "Gamma", "Wishart")
        vars(self).update(
            mean=_field("mean", self.mean, _checks.finite, ("auto", "flat", "Normal")),
            precision=_field("precision", self.precision, _checks.positive_definite, spreads),
            shape=_checks.positive("Hierarchical's shape", self.shape),
            scale=_field(
                "scale", self.scale, _checks.positive_definite, ("auto", "reference", "Gamma")
            ),
            rate=_field("rate", self.rate, _checks.positive, ("auto", "Gamma")),
        )

    @property
    def _flat(self) -> bool:
        """Whether the centre has a flat prior."""
        return isinstance(self.mean, str) and self.mean == "flat"

    @property
    def _vague(self) -> bool:
        """Whether the variance's scale has the density 1 / scale."""
        return isinstance(self.scale, str) and (self.scale == "reference" or self._flat)

    @property
    def _integrated(self) -> bool:
        """Whether families integrate this prior's centre out exactly. Else it is sampled."""
        return self._flat and self.scaled and not _checks.is_distribution(self.scale, "Gamma")


def _field(
    name: str, value: Any, check: Callable[[str, Any], Any], accepted: tuple[str, ...]
) -> Any:
    """`value`, if it is numbers that pass `check`, or an accepted word or distribution."""
    label = f"Hierarchical's {name}"
    if isinstance(value, str):
        known = value.islower() and value in accepted
    elif hasattr(value, "arg_constraints"):
        known = any(_checks.is_distribution(value, kind) for kind in accepted)
    else:
        return check(label, value)
    if not known:
        shown = repr(value) if isinstance(value, str) else f"a {type(value).__name__}"
        listed = ", ".join(repr(a) if a.islower() else f"a {a}" for a in accepted)
        hint = " A Wishart needs scaled=False." if shown == "a Wishart" else ""
        raise InputError(f"{label} cannot be {shown}. Give numbers, or one of: {listed}.{hint}")
    if _checks.is_distribution(value, "Gamma"):
        _checks.positive(f"The concentration of {label}", value.concentration)
        _checks.positive(f"The rate of {label}", value.rate)
    elif _checks.is_distribution(value, "Normal"):
        _checks.finite(f"The location of {label}", value.loc)
        _checks.numbers(f"The scale of {label}", value.scale, lambda a: a > 0, "numbers above 0")
    return value
