"""The model for each kind of values and of columns beside them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._default.automatic import Automatic
from jaxcp._errors import InputError
from jaxcp._inputs import arrays
from jaxcp._models.contract import Model
from jaxcp._models.normal.regression import Regression
from jaxcp._models.proportions.binomial import Binomial
from jaxcp._models.proportions.categorical import Multinomial
from jaxcp._models.rates.exponential import Exponential
from jaxcp._models.rates.poisson import Poisson

_READERS = {"x": Regression, "trials": Binomial, "exposure": Poisson, "observed": Exponential}


def default_model(y: Any, columns: dict[str, Any]) -> Model:
    """The model that reads the columns given, or else the one for the kind of values in `y`."""
    for name, reader in _READERS.items():
        if columns.get(name) is not None:
            return reader()
    array = arrays.as_array("y", y)
    if array.ndim == 0 or array.size != len(array) or columns.get("weights") is not None:
        return Automatic()
    if _holds_labels(array.ravel()):
        return Multinomial()
    values = arrays.as_numbers("y", array).ravel()
    binary = (values == 0) | (values == 1)
    return Binomial() if binary.any() and np.all(binary | np.isnan(values)) else Automatic()


def _holds_labels(array: NDArray[Any]) -> bool:
    """Whether every value that is present is text. Text that hardly repeats is refused."""
    if array.dtype.kind not in "OSUT":
        return False
    present = [(i, value) for i, value in enumerate(array.tolist()) if not arrays.is_missing(value)]
    if not present or not all(isinstance(value, str | bytes) for _, value in present):
        return False
    distinct = len({value for _, value in present})
    if distinct > max(len(present) / 2, 1):
        raise InputError(
            f"y[{present[0][0]}] is {present[0][1]!r}, which is text, and {distinct} of the "
            f"{len(present)} values differ, too many for labels. Convert y to numbers, or to "
            "read it as labels give model=jaxcp.Multinomial()."
        )
    return True
