"""The model that `detect` uses when none is named."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._inputs import arrays
from jaxcp._models.contract import Model
from jaxcp._models.normal.regression import Regression
from jaxcp._models.proportions.binomial import Binomial, NegativeBinomial
from jaxcp._models.proportions.categorical import Multinomial
from jaxcp._models.rates.exponential import Exponential
from jaxcp._models.rates.poisson import Poisson
from jaxcp._models.robust_trend.model import RobustTrend
from jaxcp._numerics.host import Floats

_READERS = {"x": Regression, "trials": Binomial, "exposure": Poisson, "observed": Exponential}
_SMALL = 30  # the mean above which counts are as good as normal, and may as well have a trend
_SPARSE = 0.25  # the share of zeros from which no normal model will do
_SPIKE = 12  # a count this far from both neighbours, in squared standard errors, is an outlier


def default_model(y: Any, columns: dict[str, Any]) -> Model:
    """The model that reads the columns given, or else the one for the kind of values in `y`."""
    for name, reader in _READERS.items():
        if columns.get(name) is not None:
            return reader()
    array = arrays.as_array("y", y)
    if array.ndim == 0 or array.size != len(array) or columns.get("weights") is not None:
        return RobustTrend()
    if _holds_labels(array.ravel()):
        return Multinomial()
    values = arrays.as_numbers("y", array).ravel()
    values = values[~np.isnan(values)]
    if not len(values) or values.min() < 0 or np.any(values != np.floor(values)):
        return RobustTrend()
    return Binomial() if values.max() <= 1 else _for_counts(values)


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


def _for_counts(counts: Floats) -> Model:
    """Poisson if neighbours differ as it predicts, which holds whatever the rate does.

    Given their sum, two Poisson counts a and b of one rate have E (a - b)² = a + b.
    """
    sums, squares = counts[1:] + counts[:-1], np.diff(counts) ** 2
    sparse = np.count_nonzero(counts) <= (1 - _SPARSE) * len(counts)
    pairs = np.count_nonzero(sums)
    if not pairs or (counts.mean() > _SMALL and not sparse):
        return RobustTrend()
    ratios = squares / np.maximum(sums, 1)
    dispersion, error = ratios.sum() / pairs, np.sqrt(3 / pairs)
    spiked = np.any(np.minimum(ratios[1:], ratios[:-1]) > _SPIKE)
    if dispersion < 0.8 * np.exp(-3 * error):
        return RobustTrend()
    if dispersion <= 1 + 2 * error and not spiked:
        return Poisson()
    if not sparse:
        return RobustTrend()
    # The variance is mean + mean² / successes, and a b estimates mean².
    excess = max((squares - sums).sum() / 2, 1)
    successes = np.clip(counts[1:] @ counts[:-1] / excess, 0.02, 100)
    return NegativeBinomial(float(f"{successes:.2g}"))
