"""`threshold`: a regression whose regime is set by other variables."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcp._checks import is_count
from jaxcp._detect.request import precision
from jaxcp._errors import InputError, require_choice
from jaxcp._inputs import arrays
from jaxcp._numerics.host import Floats, Indices
from jaxcp._priors.conjugate import NormalInverseGamma
from jaxcp._threshold.arma import POINTS, Dynamics, Serial
from jaxcp._threshold.float32 import InFloat32
from jaxcp._threshold.likelihood import Design, Independent, Likelihood
from jaxcp._threshold.result import ThresholdData, ThresholdPosterior
from jaxcp._threshold.solve import solve, unidentified
from jaxcp._threshold.splits import Cuts, Splits, ThresholdGrid, Wedges
from jaxcp._tracing import is_traced, on_host

MOST_GRID = 5e8  # grid points x rows
_SMALLEST_RANGE = 1e-100


@on_host("jaxcp.threshold_log_evidence")
def threshold(
    y: Any,
    x: Any,
    z: Any,
    *,
    x_above: Any = "same",
    vary: str | None = None,
    intercept: bool = True,
    prior: Any = "auto",
    min_size: int | None = None,
    g: Callable[[Any, Any], Any] | None = None,
    grid: Any = None,
    weights: Any = None,
    fold: bool = True,
    arma: tuple[int, int] | None = None,
    switch: str = "both",
    points: int | None = None,
    dtype: Any = "float64",
) -> ThresholdPosterior:
    """Regress y on x in two regimes: regime 0 where g(pi, z) <= 0, and regime 1 elsewhere.

    With one z, g = z - pi and pi is uniform over the range of z. With two, g = pi @ z and the angle
    of pi is uniform. Both are exact. Rows in which anything is missing are left out.

    Args:
        y: The response, (n,).
        x: The regressors, (n,) or (n, k), or None for a level.
        z: What sets the regime, (n,) or (n, 2), or with `g` any number of columns.
        x_above: The regressors of regime 1 if they are not `x`, or None for a level.
        vary: "both" for a variance in each regime, or "coefficients" for one variance. The default
            is "both", except under `arma`, which has one.
        intercept: Whether each regime has one. It is the first of the coefficients.
        prior: "auto", "reference", a `NormalInverseGamma`, or a list of one for each regime.
        min_size: The fewest rows in a regime. By default, the fewest that the prior needs.
        g: Any other g(pi, z), in `jax.numpy`, for one entry of `grid` and one row of `z`.
        grid: The values of pi for `g`, (m,) or (m, r).
        weights: The prior on `grid`, by default uniform.
        fold: With two z and regimes that only their labels tell apart, pi and -pi are one model.
            Whether to keep only the half of the circle around the mode.
        arma: The orders (p, q) of ARMA errors, for rows in the order of time.
        switch: Under `arma`, whether the "level" (with any slopes), the "dynamics" or "both" do.
        points: Under `arma`, the points of the grid for each coefficient.
        dtype: "float64", or "float32" for TPUs. `g` is then evaluated on the host's CPU.

    >>> import jaxcp
    >>> fit = jaxcp.threshold([0.1, 5.2, -0.1, 4.9, 0.0, 5.0], None, [1, 7, 2, 9, 3, 8])
    >>> round(fit.location.median), fit.regime_probs.argmax(1).tolist()
    (5, [0, 1, 0, 1, 0, 1])
    """
    require_choice("vary", vary, (None, "both", "coefficients"))
    require_choice("intercept", intercept, (True, False))
    require_choice("fold", fold, (True, False))
    dynamics = _dynamics(arma, switch, points, vary)
    source, response, columns = read(y, x, x_above, z)
    shared = vary == "coefficients" or dynamics is not None
    sizes = coefficient_counts(columns, intercept)
    prior = checked_prior(prior, sizes, shared)
    if not isinstance(prior, str):
        prior = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), prior)
    design = Design(response, columns, intercept, shared, prior, precision(dtype))
    alike = source.same and (isinstance(design.prior, str) or _equal(*design.prior))
    if switch == "dynamics" and not alike:
        raise InputError(
            'Under switch="dynamics" the regimes have one line. Leave out x_above, and give '
            "one prior."
        )
    if cause := unidentified(source, design, np.ones((2, len(response)), bool)):
        raise InputError(f"{cause[0].upper()}{cause[1:]}")
    observed = source.z[source.present]
    narrow = design.dtype == "float32"
    cells = splits_of(observed, g, grid, weights, scalar=np.ndim(z) == 1, on_cpu=narrow)
    own = design.prior == "reference" and switch != "dynamics"
    chosen = allowed(cells, len(response), fewest_rows(min_size, sizes, shared, own))
    build = functools.partial(_likelihood, cells, chosen, dynamics)
    likelihood = InFloat32(build, design, cells) if narrow else build(design)
    dual = fold and alike and isinstance(cells, Wedges) and bool(observed.any(1).all())
    return solve(source, design, cells, likelihood, chosen, dual)


def _likelihood(
    cells: Splits, chosen: Indices, dynamics: Dynamics | None, design: Design
) -> Likelihood:
    if dynamics:
        return Serial(design, cells, chosen, dynamics)
    return Independent(design, cells, chosen)


def _dynamics(arma: Any, switch: str, points: Any, vary: str | None) -> Dynamics | None:
    require_choice("switch", switch, ("both", "level", "dynamics"))
    if arma is None:
        if switch != "both" or points is not None:
            raise InputError(
                "switch= and points= describe ARMA errors. Give arma=, such as (1, 0)."
            )
        return None
    pair = isinstance(arma, tuple | list) and len(arma) == 2
    if not pair or not all(is_count(order) and order <= 2 for order in arma) or not any(arma):
        raise InputError(
            f"arma={arma!r} is not known. Give orders (p, q) from 0 to 2 and not both 0, such as "
            "(1, 0) for AR(1)."
        )
    if vary == "both":
        raise InputError('Under arma= the regimes have one variance. Leave out vary="both".')
    if points is not None and not (is_count(points) and points >= 2):
        raise InputError(f"points={points!r} is out of range. Give a whole number from 2.")
    dynamics = Dynamics(int(arma[0]), int(arma[1]), switch, points and int(points))
    if dynamics.axes not in POINTS:
        raise InputError(
            f"arma={arma!r} in each regime needs a grid of {dynamics.axes} dimensions, and the "
            f'limit is {max(POINTS)}. Lower the orders, or use switch="level".'
        )
    return dynamics


def table(
    name: str, values: Any, length: int, convert: Callable[[str, Any], Any] = arrays.as_numbers
) -> Any:
    """`values` as (length, columns). None has no columns."""
    found = convert(name, np.empty((length, 0)) if values is None and name != "z" else values)
    if len(found) != length or found.ndim > 2 or (name == "z" and not found.size):
        raise InputError(
            f"{name} has shape {found.shape}, but y has {length} rows. Give one for each row."
        )
    return found if found.ndim == 2 else found[:, None]


def coefficient_counts(columns: Sequence[Any], intercept: bool) -> list[int]:
    """How many coefficients each regime has."""
    sizes = [own.shape[1] + intercept for own in columns]
    if not all(sizes):
        raise InputError(
            "A regime has no regressors and intercept=False. Give it one or the other."
        )
    return sizes


def read(y: Any, x: Any, x_above: Any, z: Any) -> tuple[ThresholdData, Floats, tuple[Floats, ...]]:
    """The data as a result holds them, and y and each regime's x in the complete rows."""
    response = arrays.as_numbers("y", y)
    if not response.size:
        raise InputError("y is empty. Give at least two observations.")
    if response.shape[1:] not in ((), (1,)):
        raise InputError(
            f"y has shape {response.shape}, but threshold takes one column. Give (n,)."
        )
    response = response.ravel()
    same = isinstance(x_above, str) and x_above == "same"
    below, switching = table("x", x, len(response)), table("z", z, len(response))
    above = below if same else table("x_above", x_above, len(response))
    missing = np.isnan(response)
    for columns in (below, above, switching):
        missing |= np.isnan(columns).any(1)
    if missing.all():
        raise InputError(
            f"All {len(response)} rows of y are missing: each has NaN in y, x or z. "
            "Give at least two complete rows."
        )
    present = np.flatnonzero(~missing)
    response, below = response[present], below[present]
    above = below if same else above[present]
    if 0 < np.ptp(response) < _SMALLEST_RANGE:
        raise InputError(f"y varies by less than the limit of {_SMALLEST_RANGE:g}. Rescale it.")
    width = switching.shape[1]
    source = ThresholdData(
        switching.copy(),
        present,
        (arrays.column_names(x), arrays.column_names(x if same else x_above)),
        (arrays.column_names(y) or ("y",))[0],
        arrays.column_names(z) or ("z",) * (width == 1) or tuple(f"z[{j}]" for j in range(width)),
        same or np.array_equal(below, above),
        _new_rows,
    )
    return source, response, (below, above)


def _new_rows(name: str, values: Any, width: int) -> Floats:
    """One or several complete rows of `width` columns."""
    if values is None and not width:
        return np.empty((1, 0))
    rows = arrays.as_numbers(name, np.atleast_1d(arrays.as_array(name, values)))
    if np.isnan(rows).any():
        raise InputError(f"{name} has a missing value. Give a number for each of its columns.")
    found = rows if rows.ndim > 1 else rows[:, None] if width == 1 else rows[None]
    if found.shape[1:] != (width,) or not found.size:
        remedy = "Give a value for each" if width else "Give None"
        raise InputError(
            f"{name} has shape {rows.shape}, but was fitted with {width} column(s). {remedy}."
        )
    return found


def _equal(first: Any, second: Any) -> bool:
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def checked_prior(prior: Any, sizes: list[int], shared: bool) -> Any:
    """A name, or a prior for each regime."""
    if isinstance(prior, str):
        require_choice("prior", prior, ("auto", "reference"))
        return prior
    pair = tuple(prior) if isinstance(prior, list | tuple) else (prior, prior)
    if len(pair) != 2 or not all(isinstance(p, NormalInverseGamma) and p.scaled for p in pair):
        raise InputError(
            f'prior={prior!r} does not suit threshold. Give "auto", "reference", a '
            "NormalInverseGamma with scaled=True, or a list of one for each regime."
        )
    for j, (own, k) in enumerate(zip(pair, sizes, strict=True)):
        fits = np.shape(own.mean) in ((), (k,)) and np.shape(own.precision) in ((), (k,), (k, k))
        if not fits or np.ndim(own.shape) or np.ndim(own.scale):
            raise InputError(
                f"The prior of regime {j} does not fit its {k} coefficient(s). Give a mean of "
                f"({k},) and a precision of ({k}, {k}), or numbers, and one shape and one scale."
            )
    if shared and not is_traced(pair) and not _equal(*((own.shape, own.scale) for own in pair)):
        raise InputError(
            "The regimes have one variance, but their priors differ in shape or scale. Make them "
            "the same."
        )
    return pair


def has_grid(z: Any, g: Any, grid: Any, weights: Any) -> bool:
    """Whether pi lies on a grid, and not along one z or around two."""
    if g is None and grid is None and weights is None:
        if z.shape[1] > 2:
            raise InputError(
                f"z has {z.shape[1]} columns, and the exact answer takes one or two. Give g= and "
                "grid=."
            )
        return False
    if not callable(g) or grid is None:
        raise InputError("g= and grid= go together. Give a function g(pi, z) and the values of pi.")
    return True


def splits_of(
    z: Floats, g: Any, grid: Any, weights: Any, scalar: bool, on_cpu: bool = False
) -> Splits:
    """The values of pi, in cells."""
    if not has_grid(z, g, grid, weights):
        return Cuts(z[:, 0]) if z.shape[1] == 1 else Wedges(z)
    grid = np.array(arrays.as_numbers("grid", grid))
    if grid.ndim > 2 or not grid.size or np.isnan(grid).any():
        raise InputError(
            f"grid has shape {grid.shape} or a missing value. Give (m,) or (m, r) values of pi."
        )
    if len(grid) * len(z) > MOST_GRID:
        raise InputError(
            f"grid has {len(grid):,} points for {len(z):,} rows, and their product may be at most "
            f"{MOST_GRID:.0e}. Give a coarser grid."
        )
    weights = np.ones(len(grid)) if weights is None else arrays.as_numbers("weights", weights)
    if weights.shape != (len(grid),) or not np.all(weights >= 0) or not weights.any():
        raise InputError(
            f"weights is not a prior on the grid. Give {len(grid)} numbers that are at least 0, "
            "and not all 0."
        )
    return ThresholdGrid(g, grid, weights, z, scalar, on_cpu)


def fewest_rows(min_size: Any, sizes: list[int], shared: bool, improper: bool) -> list[int]:
    """The fewest rows in each regime, given how many coefficients it has."""
    if min_size is not None and not (is_count(min_size) and min_size >= 1):
        raise InputError(f"min_size={min_size!r} is out of range. Give a whole number from 1.")
    return [max(k + (not shared) if improper else 1, min_size or 1) for k in sizes]


def allowed(cells: Splits, size: int, least: list[int]) -> Indices:
    """The cells that leave each regime enough rows."""
    counts, possible = cells.counts(), cells.weights > 0
    chosen = np.flatnonzero((size - counts >= least[0]) & (counts >= least[1]) & possible)
    if len(chosen):
        return chosen
    if not np.any((counts > 0) & (counts < size) & possible):
        raise InputError(
            f"No value of pi splits the {size} complete row(s) into two regimes. Give a z that "
            "varies, and a grid, if there is one, within its range."
        )
    raise InputError(
        f"No value of pi leaves {least[0]} of the {size} complete rows in regime 0 and {least[1]} "
        'in regime 1. Give more rows, a smaller min_size, or prior="auto".'
    )
