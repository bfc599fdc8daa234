"""`Regression`: a linear model that changes.

In each segment y ~ Normal(x @ coefficients, variance). See Schoeman, section 3.2, and Holbert,
chapter III. The marginal likelihood is in `conjugate`.
"""

from typing import Any, ClassVar

import numpy as np

from jaxcp._errors import InputError, require_choice
from jaxcp._models.contract import Row, Rule
from jaxcp._models.normal.options import BOTH, Gaussian

_COLLINEAR = 1e-6  # of a column's length, left once the columns before it are taken out


class Regression(Gaussian):
    """y = intercept + x @ slopes + normal errors, where the coefficients or the variance change.

    Args:
        vary: "both", "coefficients" or "variance". The default is "both", unless another setting
            allows only one variance.
        intercept: Whether there is one. It is the first of the coefficients.
        prior: "auto", "reference", "limit", a `NormalInverseGamma`, a `LevelAndShift`, a
            `Hierarchical`, or with a fixed count a list of one for each segment.
        variance: The known variance.
        before: The known coefficients of the first segment; with `vary="variance"`, of all.
        after: The known coefficients of the last segment.
        proportional: The known ratio of the variances at the one change, after over before.
        errors: "independent", "ar1", or "ar1-restart" for errors that start afresh at a change.

    >>> import jaxcp
    >>> data = jaxcp.datasets.load("quandt")
    >>> model = jaxcp.Regression(vary="coefficients", prior="reference")
    >>> jaxcp.detect(data["y"], model, x=data["x"], changes=1).changes
    array([12])
    """

    vary: str = BOTH
    intercept: bool = True
    prior: Any = "auto"
    _takes: ClassVar[tuple[str, ...]] = ("x", "weights")
    _needs: ClassVar[tuple[str, ...]] = ("x",)

    def __post_init__(self) -> None:
        require_choice("intercept", self.intercept, (True, False))
        super().__post_init__()

    def _slopes(self, rows: Row) -> int:
        if not rows.x.shape[-1]:
            raise InputError("x has no columns. Give at least one, or use Normal.")
        return int(rows.x.shape[-1])

    def _rules(self, rows: Row) -> list[Rule]:
        flat = self.prior in ("reference", "limit") or getattr(self.prior, "_flat", False)
        if not flat or len(rows.x) < rows.x.shape[1] + self.intercept:
            return super()._rules(rows)
        rest = rows.x - rows.x[:1] * self.intercept
        rest = rest - rest.mean(0, keepdims=True) * self.intercept
        floor, column = _COLLINEAR**2 * (rest**2).sum(0), np.arange(rows.x.shape[1])
        rules = super()._rules(rows)
        for j in column:
            square = (rest[:, j] ** 2).sum()
            kept = square > floor[j]
            holds = (rows.x == rows.x) & ((column != j) | kept)[None, :]
            requirement = (
                f"column {j} of x is {'constant' if self.intercept else 'zero'} or collinear with "
                "the columns before it, so a flat prior cannot identify its coefficient. Drop the "
                'column, or use prior="auto".'
            )
            rules.append(Rule("x", holds, requirement))
            shares = kept * (rest[:, j] @ rest) / (square + ~kept)
            rest = rest - rest[:, j : j + 1] * shares[None, :]
        return rules
