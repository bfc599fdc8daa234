"""`Trend`: a polynomial in time that changes.

It is `Regression` on the powers of the time t: y ~ Normal(sum of coefficients[j] t^j, variance).
"""

from typing import Any, ClassVar

import numpy as np

from jaxcp._checks import is_count
from jaxcp._errors import InputError
from jaxcp._models.contract import Assumptions, Row
from jaxcp._models.normal.options import BOTH, Gaussian
from jaxcp._numerics.trees import static

MAX_DEGREE = 5


class Trend(Gaussian):
    """A polynomial in the time since the first row, with normal errors.

    Time is a numeric `index` as it is, dates in days, and else positions. The other settings are
    those of `Regression`, with the coefficients in the order 1, t, t², ...

    >>> import jaxcp
    >>> y = [0.0, 1.1, 1.9, 3.0, 4.1, 5.0, 1.0, 0.9, 1.1, 1.0, 0.9, 1.0]
    >>> jaxcp.detect(y, jaxcp.Trend()).changes
    array([6])
    """

    degree: int = static(default=1)
    vary: str = BOTH
    prior: Any = "auto"
    _timed: ClassVar[bool] = True

    def _assumptions(self) -> Assumptions:
        return super()._assumptions()._replace(degree=self.degree)

    def __post_init__(self) -> None:
        if not is_count(self.degree) or self.degree > MAX_DEGREE:
            raise InputError(
                f"degree={self.degree!r} is out of range. Give a whole number, 0 to {MAX_DEGREE}."
            )
        super().__post_init__()

    def _slopes(self, rows: Row) -> int:
        return int(self.degree)

    def _moved_line(self, line: Any, offset: Any) -> Any:
        return super()._moved_line(
            line if np.ndim(line) else line * np.ones(self.degree + 1), offset
        )
