"""O'Hagan's fractional Bayes factor."""

from collections.abc import Callable
from typing import Any

from jaxcp._numerics.trees import Frozen, static
from jaxcp._priors import checks


class Fractional(Frozen):
    """Spend a fraction b of the likelihood on making the prior proper.

    With m(s, b) the marginal likelihood of segmentation s at power b, s weighs
    prior(s) [m(s, 1) / m(s, b)] / [m(none, 1) / m(none, b)]. `b` is a number above 0 and at most
    1, or a function of the count. By default it is the minimal training sample for that count,
    over the number of observations. A count whose b exceeds 1 does not fit.
    """

    b: float | Callable[[int], float] | None = static(default=None)

    def __post_init__(self) -> None:
        def rule(array: Any) -> Any:
            return array.ndim == 0 and 0 < array <= 1

        if self.b is not None and not callable(self.b):
            wanted = "a number above 0 and at most 1, or a function of the count"
            vars(self).update(b=checks.numbers("Fractional's b", self.b, rule, wanted))

    def _power(self, count: int, training_size: int, size: int) -> float:
        """b for `count` changes, whose minimal training sample has `training_size` rows."""
        if self.b is None:
            return training_size / size
        if callable(self.b):
            return float(checks.positive(f"Fractional's b({count})", self.b(count)))
        return self.b
