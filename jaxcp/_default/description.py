"""The family that gives levels, slopes and variances in y's units, given the default's changes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._default import readings
from jaxcp._default.wander import Wander
from jaxcp._models.contract import Row
from jaxcp._models.robust_trend.family import RobustTrendFamily
from jaxcp._models.robust_trend.outliers import Screened
from jaxcp._numerics.host import Floats


class Description(NamedTuple):
    """What makes that family and its rows. A batch never asks for them. Saved results name it."""

    y: Floats
    values: Floats  # (columns, readings), with outliers pulled in
    rhos: Floats
    read: NDArray[np.bool_]
    walks: tuple[tuple[int, float, bool], ...] = ()  # a column, its theta, and if it is smooth

    def wanders(self) -> dict[int, Wander]:
        """The columns whose level is no line between the changes."""
        time = np.maximum(np.cumsum(self.read) - 1, 0)
        return {j: Wander(self.values[j], time, *walk) for j, *walk in self.walks}  # type: ignore[arg-type]

    def __call__(self) -> tuple[RobustTrendFamily, Row]:
        y, values, rhos, read = self[:4]
        centre, (_, unit, noise) = values.mean(1), readings.standardised(values)
        constant = np.ptp(values, 1) <= 8 * np.finfo(float).eps * np.abs(centre)
        unit = np.where(constant, np.abs(centre) + (centre == 0), unit)

        def shaped(array: Any) -> Any:
            return array.reshape(array.shape[:-1] + y.shape[1:])

        scale = np.where(constant, readings.NO_NOISE, noise) * (1 + rhos)
        fields = centre, unit, scale / 10, rhos[None], scale[None]
        family = RobustTrendFamily(*map(shaped, fields), np.ones(1))  # type: ignore[call-arg]
        time = np.maximum(np.cumsum(read) - 1, 0)
        value = shaped(values.T if read.all() else values.T[time])
        weight = shaped(np.broadcast_to(read[:, None] * 1.0, (len(y), len(rhos))))
        screened: Any = value, weight, value, time * 1.0, ~read * 1.0
        return family, Row(y, derived=Screened(*screened))
