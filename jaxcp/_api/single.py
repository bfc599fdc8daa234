"""Preparing data for float32, which has seven digits and a narrow range."""

import numpy as np

from jaxcp._api.data import Data
from jaxcp._errors import InputError

# Squares, and their sums, must stay within the range of the type.
LIMITS = {"float32": (1e-13, 1e15), "float64": (1e-100, 1e100)}


def centred(data: Data) -> Data:
    """The same problem with y's offset taken out in float64, if the model allows that."""
    y = data.rows.y
    offset = y.mean(0)
    model = data.model._moved(offset)
    if model is not None:
        data = data._replace(model=model, rows=data.rows._replace(y=y - offset))
    low, high = LIMITS["float32"]
    for name in ("y", "x", "time", "exposure"):
        values = getattr(data.rows, name)
        size = np.zeros(1) if values is None else np.abs(values).max(0)
        if np.any((size > high) | ((size > 0) & (size < low) & (np.ptp(y, 0).max() > 0))):
            raise InputError(
                f"{name} is outside the range of float32, {low:g} to {high:g} in size. "
                'Rescale it, or use dtype="float64".'
            )
    return data
