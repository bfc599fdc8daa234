"""Partial Bayes factors: ways to compare counts of changes under an improper prior.

Each class has its formula. Schoeman reviews all four in section 1.3.
"""

import math
from collections.abc import Callable
from typing import Any

from jaxcp import _checks
from jaxcp._checks import is_count
from jaxcp._errors import InputError, require_choice
from jaxcp._numerics.trees import Frozen, static

# b from the size m of a minimal training sample and the number n of observations.
_RULES: dict[str, Callable[[int, int], float]] = {
    "m/n": lambda m, n: m / n,
    "sqrt(m/n)": lambda m, n: math.sqrt(m / n),
    "m*log(n)/(n*log(m))": lambda m, n: m / n * max(math.log(n) / math.log(max(m, 2)), 1),
}
_SINGLE_RULES: dict[str, Callable[[int], float]] = {
    "1/sqrt(n)": lambda n: 1 / math.sqrt(n),
    "log(n)/n": lambda n: max(math.log(n), 1) / n,
}


class Fractional(Frozen):
    """O'Hagan's factor: spend a fraction b of the likelihood on making the prior proper.

    With m(s, b) the marginal likelihood of segmentation s at power b, s weighs
    prior(s) [m(s, 1) / m(s, b)] / [m(none, 1) / m(none, b)]. `b` is a number above 0 and at most
    1, a function of the count, or a rule in the number n of observations and the size m of a
    minimal training sample for the count: "m/n", the default, "sqrt(m/n)",
    "m*log(n)/(n*log(m))", "1/sqrt(n)" or "log(n)/n". A count whose b exceeds 1 does not fit.
    """

    b: float | str | Callable[[int], float] | None = static(default=None)

    def __post_init__(self) -> None:
        def rule(array: Any) -> Any:
            return array.ndim == 0 and 0 < array <= 1

        if isinstance(self.b, str):
            require_choice("b", self.b, (*_RULES, *_SINGLE_RULES))
        elif self.b is not None and not callable(self.b):
            wanted = "a number above 0 and at most 1, a rule, or a function of the count"
            vars(self).update(b=_checks.numbers("Fractional's b", self.b, rule, wanted))

    def _single(self, size: int) -> float | None:
        """b, if it is the same for all counts."""
        if isinstance(self.b, str) and self.b in _SINGLE_RULES:
            return _SINGLE_RULES[self.b](size)
        return self.b if isinstance(self.b, float) else None

    def _power(self, count: int, training_size: int, size: int) -> float:
        """b for `count` changes, whose minimal training sample has `training_size` rows."""
        if callable(self.b):
            return float(_checks.positive(f"Fractional's b({count})", self.b(count)))
        return self._single(size) or _RULES[str(self.b or "m/n")](training_size, size)


def fixed_fraction(factor: Any, needed: bool = False) -> float | None:
    """The b of a pure function's `bayes_factor=`, which an improper prior has `needed`."""
    if factor is None and needed:
        raise InputError(
            "There is no log_evidence under prior='reference', which is improper. Use "
            "prior='auto', or give bayes_factor=jaxcp.Fractional(b) with a number."
        )
    if factor is None:
        return None
    if not (isinstance(factor, Fractional) and isinstance(factor.b, float)):
        raise InputError(
            f"A pure function cannot use bayes_factor={factor!r}. Give jaxcp.Fractional(b) with a "
            "number."
        )
    return factor.b


class Intrinsic(Frozen):
    """Berger and Pericchi's factor: train on a minimal sample, and average over such samples.

    Segmentation s weighs prior(s) m(s) / m(none), times the "arithmetic", "geometric" or "median"
    `average` of m(none) / m(s) on the training samples alone. A segmentation with more than
    `samples` of them uses that many, drawn with `detect`'s seed.
    """

    average: str = "arithmetic"
    samples: int = static(default=4096)

    def __post_init__(self) -> None:
        require_choice("average", self.average, ("arithmetic", "geometric", "median"))
        if not is_count(self.samples) or not 64 <= self.samples <= 1_000_000:
            raise InputError(
                f"samples={self.samples!r} is out of range. Give a whole number, 64 to 1,000,000."
            )


class ImaginarySample(Frozen):
    """Spiegelhalter and Smith's factor: a minimal sample with no sign of change must give 1.

    The imaginary sample is the series in miniature: each segment is the whole series, its
    likelihood raised to the power that makes all together a minimal training sample.
    """


class PosteriorMean(Frozen):
    """Aitkin's factor: s weighs the posterior mean of its likelihood, m(s, 2) / m(s, 1).

    It uses the data twice, and so finds too many changes however long the series is.
    """
