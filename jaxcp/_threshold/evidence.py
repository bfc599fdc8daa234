"""`threshold_log_evidence`: the evidence of a threshold model, as a pure function.

    p(y) = the sum over splits s of prior(s) m(s),

with the splits, the priors and the marginal likelihoods m of `threshold`. Here every array has a
fixed length, and a split that does not exist has a prior weight of 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._errors import InputError, require_choice
from jaxcp._inputs.device import as_device_array
from jaxcp._models.contract import Row, Series
from jaxcp._models.normal.coefficients import Coefficients
from jaxcp._numerics.special import logsumexp, masked_log
from jaxcp._numerics.trees import cast, select, take
from jaxcp._priors.fractional import Fractional, fixed_fraction
from jaxcp._threshold import api, kernels
from jaxcp._threshold.kernels import Flats, Parts
from jaxcp._threshold.likelihood import auto_scales
from jaxcp._tracing import is_traced

Rows = tuple[Row, ...]
MOST_GRID = 2e7  # grid points x rows: a gradient holds the statistics of each pair


def threshold_log_evidence(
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
    bayes_factor: Fractional | None = None,
) -> Array:
    """log p(y), with the threshold and both regimes integrated out: `threshold().log_evidence`.

    Pure: it follows the dtype of `y`, composes with `jit` and `vmap`, and has gradients in the
    data, the prior and `weights`. The arguments are those of `threshold`, and errors are
    independent. A row with NaN is missing, which pads a short data set. Traced data cannot be
    checked, and give NaN where no split is possible.

    Args:
        bayes_factor: With `jaxcp.Fractional(b)` each split counts by m(1) / m(b), where m(b) is
            its marginal likelihood at power b. `prior="reference"` needs this.

    >>> import jax, jax.numpy as jnp, jaxcp
    >>> y, z = jnp.array([0.1, 5.2, -0.1, 4.9, 0.0, 5.0]), [1, 7, 2, 9, 3, 8]
    >>> jax.grad(jaxcp.threshold_log_evidence)(y, None, z).shape
    (6,)
    """
    require_choice("vary", vary, (None, "both", "coefficients"))
    require_choice("intercept", intercept, (True, False))
    reference = isinstance(prior, str) and prior == "reference"
    fraction, shared = fixed_fraction(bayes_factor, reference), vary == "coefficients"
    response = as_device_array("y", y, None)
    if response.shape[1:] not in ((), (1,)) or not response.size:
        raise InputError(f"y has shape {response.shape}. Give (n,), and use jax.vmap for many.")
    response, same = response.ravel(), isinstance(x_above, str) and x_above == "same"
    given = {"x": x, "x_above": x if same else x_above, "z": z}
    *columns, switching = (
        api.table(name, values, len(response), functools.partial(as_device_array, like=response))
        for name, values in given.items()
    )
    sizes = api.coefficient_counts(columns, intercept)
    prior = api.checked_prior(prior, sizes, shared)
    least = api.fewest_rows(min_size, sizes, shared, reference)
    scalar = np.ndim(z) == 1
    if not is_traced(y, given, grid, weights):
        source = api.read(y, x, x_above, z)[0]
        cells = api.splits_of(source.z[source.present], g, grid, weights, scalar)
        api.allowed(cells, len(source.present), least)
    on_grid = None
    if api.has_grid(switching, g, grid, weights):
        on_grid = _on_grid(g, grid, weights, switching, scalar)
    named = prior if isinstance(prior, str) else None
    with jax.default_matmul_precision("highest"):
        return _evidence(
            (response, tuple(columns), switching),
            None if named else cast(prior, response.dtype),
            on_grid,
            jnp.array(least),
            fraction,
            named=named,
            shared=shared,
            intercept=intercept,
        )


def _on_grid(g: Any, grid: Any, weights: Any, z: Array, scalar: bool) -> tuple[Array, Array]:
    """The regime of each row under each point of the grid, and the points' prior weights."""
    grid = as_device_array("grid", grid, z)
    weights = (
        jnp.ones(len(grid), z.dtype) if weights is None else as_device_array("weights", weights, z)
    )
    if weights.shape != (len(grid),):
        raise InputError(f"weights has shape {weights.shape}. Give {len(grid)} numbers.")
    if len(grid) * len(z) > MOST_GRID:
        raise InputError(
            f"grid has {len(grid):,} points for {len(z):,} rows, and here their product may be at "
            f"most {MOST_GRID:.0e}. Give a coarser grid."
        )
    grid, z = lax.stop_gradient((grid, z))
    return kernels.sides(grid, z[:, 0] if scalar else z, g=g), weights


def _swept(flats: Flats, rows: Rows, size: Array, start: Array, end: Array) -> Parts:
    """The statistics once 1, 2, ... rows have moved from the regimes `start` to `end`."""
    padded = take(rows, jnp.append(jnp.arange(len(start)), 0))
    present = jnp.arange(len(start) + 1) < size
    start, end = (jnp.where(present, jnp.append(side, 0), -1) for side in (start, end))
    empty = kernels.no_rows(flats, rows)
    return take(kernels.swept(flats, padded, start, end, empty, empty), slice(1, None))


def _crossings(z: Array, present: Array) -> Array:
    """As in `Wedges`: the angle at which each row changes its regime."""
    first, second = z.T
    ratio = -first / jnp.where(second == 0, 1, second)
    crossing = jnp.where(second == 0, -jnp.pi / 2, jnp.arctan(ratio))
    bounding = present & z.any(1)
    return jnp.where(bounding, crossing, crossing[jnp.argmax(bounding)])


def _along(flats: Flats, rows: Rows, size: Array, z: Array, marks: Array) -> tuple[Parts, Array]:
    """The statistics and the width of each gap or wedge, for rows in the order of `marks`."""
    following = jnp.arange(1, len(z) + 1)
    widths = jnp.diff(marks, append=marks[-1:])
    if z.shape[1] == 1:
        above = jnp.ones(len(z), int)
        return _swept(flats, rows, size, above, 0 * above), jnp.where(following < size, widths, 0)
    widths = jnp.where(following == size, marks[0] + jnp.pi - marks, widths)
    apart = widths > 8 * jnp.finfo(z.dtype).eps * jnp.abs(marks + widths)
    sign = jnp.where(z[:, 1] == 0, z[:, 0], z[:, 1])
    sides = jnp.stack([sign < 0, sign > 0]).astype(int)
    halves = jax.vmap(functools.partial(_swept, flats, rows, size))(sides, sides[::-1])
    parts = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), halves)
    return parts, jnp.tile(jnp.where(apart & (following <= size), widths, 0), 2)


def _only(valid: Array, parts: Parts) -> Parts:
    """A valid split's statistics in place of the others, whose gradient may be NaN."""
    return select(valid, parts, take(parts, jnp.argmax(valid)))


@functools.partial(jax.jit, static_argnames=("named", "shared", "intercept"))
def _evidence(
    data: tuple[Array, tuple[Array, ...], Array],
    priors: Any,
    on_grid: tuple[Array, Array] | None,
    least: Array,
    fraction: Any,
    *,
    named: str | None,
    shared: bool,
    intercept: bool,
) -> Array:
    present = ~jnp.isnan(jnp.column_stack(jax.tree.leaves(data))).any(1)
    size, dtype = present.sum(dtype=jnp.int32), data[0].dtype
    y, columns, z = select(present, data, take(data, jnp.argmax(present)))
    marks = _crossings(z, present) if z.shape[1] == 2 else z[:, 0]
    order = jnp.argsort(jnp.where(present, lax.stop_gradient(marks), jnp.inf))
    rows = take(tuple(Row(y, x) for x in columns), order)
    flats = tuple(Coefficients(x.shape[1], intercept=intercept) for x in columns)
    if on_grid is None:
        parts, widths = _along(flats, rows, size, z[order], marks[order])
    else:
        regimes, widths = on_grid
        regimes = jnp.where(present[:, None], regimes.T, -1)
        parts = kernels.grouped(flats, rows, len(y), regimes[order])
        usable = jnp.all((regimes >= 0) == present[:, None]) & jnp.all(widths >= 0)
        widths = jnp.where(usable, widths, 0)
    valid = (widths > 0) & (parts[0].weight >= least[0]) & (parts[1].weight >= least[1])
    parts, series = _only(valid, parts), [Series(own, size) for own in rows]
    if named == "auto":
        centre = series[0].average(rows[0].y) * intercept
        spread = series[0].average((rows[0].y - centre) ** 2)
        fits = kernels.least_squares(flats, parts)
        priors = (auto_scales(centre, spread, size.astype(dtype), fits, shared, jnp),) * 2
    families = tuple(
        kernels.family(*own, shared=shared)
        for own in zip(flats, priors or (None, None), series, strict=True)
    )

    def scores(parts: Parts) -> Array:
        whole = kernels.log_marginals(families, parts)
        return (
            whole if fraction is None else whole - kernels.log_marginals(families, parts, fraction)
        )

    if named == "reference":
        valid &= jnp.isfinite(scores(parts))
        parts = _only(valid, parts)
    log_prior = masked_log(jnp.where(valid, widths, 0))
    total = logsumexp(scores(parts) + log_prior) - logsumexp(log_prior)
    return jnp.where(valid.any(), total, jnp.nan)
