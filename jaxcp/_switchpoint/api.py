"""`switchpoint`: lines that meet at unknown x."""

from typing import Any

import numpy as np

from jaxcp._checks import whole_number
from jaxcp._detect.request import precision
from jaxcp._errors import InputError, require_choice
from jaxcp._inputs import arrays, series
from jaxcp._inputs.timeline import Timeline
from jaxcp._models.normal.regression import Regression
from jaxcp._numerics.host import Floats
from jaxcp._priors.changes import Counts, change_prior
from jaxcp._switchpoint.result import Switchpoint
from jaxcp._switchpoint.several import MAX_KNOTS, Switchpoints
from jaxcp._switchpoint.solve import BendPosterior
from jaxcp._tracing import on_host

_FEWEST_VALUES = 4
_SMALLEST_RANGE = 1e-100


@on_host("jaxcp.switchpoint_log_evidence")
def switchpoint(
    y: Any,
    x: Any,
    *,
    changes: Any = None,
    prior: str = "auto",
    seed: int = 0,
    dtype: Any = "float64",
) -> Switchpoint:
    """Infer whether the slope of `y` on `x` changes, and where, if the lines meet there.

    The switchpoints are uniform beforehand, given that each line has two distinct x.

    Args:
        y: The response, (n,). A row with NaN here or in `x` is missing.
        x: One regressor, in any order and with any ties.
        changes: The number of switchpoints, up to 12: a count, a range of counts, or a mapping from
            counts to weights. By default none or one, at even odds.
        prior: "auto", which is proper on the change in slope and scaled from the data, or
            "reference", which is flat and takes a fractional Bayes factor at b = 4/n.
        seed: Fixes the draws behind the fitted band, and behind two switchpoints or more.
        dtype: "float64", or "float32" for TPUs. Two switchpoints or more are sampled on the host,
            always in float64.

    Raises:
        InputError: The data or a setting cannot be used.

    >>> import jaxcp
    >>> wind, output = jaxcp.datasets.load("windmill").values()
    >>> round(jaxcp.switchpoint(output, wind, prior="reference").location.mean, 3)
    4.426
    """
    dtype = precision(dtype)
    seed, weights = whole_number("seed", seed), count_weights(changes, prior)
    along, response, timeline, order = read(y, x, prior)
    ordered = along[order]
    bends = BendPosterior(ordered, response[order], prior == "reference", dtype)
    weights = _fitting(weights, 1 + int(np.count_nonzero(ordered[1:] > ordered[:-1])))
    result = Switchpoint if len(weights) == 2 else Switchpoints
    return result(bends, along, response, timeline, prior, seed, weights)


def read(y: Any, x: Any, prior: str) -> tuple[Floats, Floats, Timeline, Any]:
    """x and y in the complete rows, where those rows were, and the index that sorts them by x."""
    if x is None:
        raise InputError("switchpoint needs x. Give one value for each row, such as its time.")
    # The order of the rows means nothing here, so an index of dates need not be sorted.
    response = arrays.as_array("y", y)
    if response.size != len(np.atleast_1d(response)) and response.size:
        raise InputError(
            f"y has shape {response.shape}, but switchpoint takes one column. Choose one, or call "
            "it for each."
        )
    _, rows, timeline, _ = series.read(response, Regression(), x=x)
    timeline = timeline._replace(stamps=arrays.as_index(None, y))
    if rows.x.shape[1] != 1:
        raise InputError(
            f"x has {rows.x.shape[1]} columns, but two lines meet along one. Choose a column, or "
            "use threshold."
        )
    along = rows.x[:, 0]
    order = np.argsort(along) if np.any(along[1:] < along[:-1]) else slice(None)
    ordered = along[order]
    values = 1 + np.count_nonzero(ordered[1:] > ordered[:-1])
    if values < _FEWEST_VALUES:
        raise InputError(
            f"x has {values} distinct value(s) in its complete rows, but a switchpoint needs two "
            f"on each side. Give at least {_FEWEST_VALUES}."
        )
    if prior == "reference" and len(along) == _FEWEST_VALUES:
        raise InputError(
            'prior="reference" spends all 4 rows on training. Give at least 5, or use prior="auto".'
        )
    if ordered[-1] - ordered[0] < _SMALLEST_RANGE:
        raise InputError(f"x varies by less than the limit of {_SMALLEST_RANGE:g}. Rescale it.")
    return along, rows.y, timeline, order


def count_weights(changes: Any, prior: str) -> Floats:
    """The prior weight of each number of switchpoints from 0 up."""
    require_choice("prior", prior, ("auto", "reference"))
    asked = change_prior(range(2) if changes is None else changes)
    if not isinstance(asked, Counts) or asked.returning or asked.counts[-1] > MAX_KNOTS:
        raise InputError(
            f"switchpoint cannot take changes={changes!r}. Give a count, a range or a mapping of "
            f"counts, up to {MAX_KNOTS}."
        )
    if prior == "reference" and asked.counts[-1] != 1:
        raise InputError('prior="reference" is for one switchpoint. Use prior="auto".')
    weights = np.zeros(asked.counts[-1] + 1)
    weights[list(asked.counts)] = asked.weights
    return weights


def _fitting(weights: Floats, values: int) -> Floats:
    """`weights`, with 0 for the counts that so many distinct x have no room for."""
    most = values // 2 - 1
    if not weights[: most + 1].any():
        raise InputError(
            f"x has {values} distinct values, and each line needs two. Ask for at most {most} "
            "switchpoint(s)."
        )
    return np.where(np.arange(len(weights)) <= most, weights, 0)
