"""The model that `detect` uses when none is named."""

from typing import Any

import numpy as np

from jaxcp._api import arrays
from jaxcp._models.contract import Model
from jaxcp._models.poisson import Poisson
from jaxcp._models.trend import Trend


def default_model(y: Any, columns: dict[str, Any]) -> Model:
    """`Poisson` for counts that have an exposure or are mostly zero, and else `Trend`."""
    values = arrays.as_numbers("y", y)
    values = values[~np.isnan(values)]
    counts = np.all((values >= 0) & (values % 1 == 0))
    sparse = counts and np.count_nonzero(values) < 0.75 * len(values)
    return Poisson() if sparse or columns.get("exposure") is not None else Trend()
