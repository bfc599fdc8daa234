"""`switchpoint_log_evidence`: the evidence for no switchpoint or one, as a pure function.

With R, RSS, q and G as in `kernels`, X the design of one line, and f = n b - 2 at the power b,

    m(line)      = Gamma(f/2) (pi R)^(-f/2) b^(-n b/2) |X'X|^(-1/2),
    m(auto)      = m(line) x the mean over g of
                   (1 + b G)^(-1/2) ((b G RSS + R) / ((1 + b G) R))^(-f/2),
    m(reference) = m(line) x the mean over g of
                   Gamma((f - 1)/2) / Gamma(f/2) (pi R / q)^(1/2) (RSS / R)^(-(f - 1)/2).

Every gap between neighbouring x has the same number of nodes, so all shapes are fixed. The nodes
crowd around the gap's best g, on the scale of its peak.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._errors import InputError
from jaxcp._inputs.device import as_device_array
from jaxcp._numerics.special import lgamma, logsumexp, masked_log
from jaxcp._priors.fractional import Fractional, fixed_fraction
from jaxcp._switchpoint import api, kernels
from jaxcp._tracing import is_traced

_LEGENDRE = np.polynomial.legendre.leggauss(8)
_PANELS = 1.5, 3.5  # their inner ends, in asinh(distance from the peak / its width)


def switchpoint_log_evidence(
    y: Any,
    x: Any,
    *,
    changes: Any = None,
    prior: str = "auto",
    bayes_factor: Fractional | None = None,
) -> Array:
    """log p(y) for no switchpoint or one, with its place and all parameters integrated out.

    Pure: it follows the dtype of `y`, composes with `jit` and `vmap`, and has gradients in `y` and
    `x`. A row with NaN is missing, which pads a short data set. Traced data cannot be checked, and
    give NaN where `switchpoint` would refuse them.

    The straight line and the log variance have the flat density 1, with a switchpoint or without.
    So the value for `changes=1` less that for `changes=0` is `switchpoint`'s log Bayes factor.

    Args:
        changes: 0, 1, or a mapping from those to weights. By default both, at even odds.
        prior: As for `switchpoint`.
        bayes_factor: With `jaxcp.Fractional(b)` each count has m(1) / m(b), where m(b) is its
            evidence at power b of the likelihood. `prior="reference"` needs this.

    >>> import jax, jax.numpy as jnp, jaxcp
    >>> y = jnp.array([0.1, 0.9, 2.1, 3.0, 2.9, 3.1, 3.0])
    >>> jax.grad(jaxcp.switchpoint_log_evidence)(y, jnp.arange(7.0)).shape
    (7,)
    """
    weights = api.count_weights(changes, "auto" if prior == "reference" else prior)
    if len(weights) > 2:
        raise InputError(
            f"switchpoint_log_evidence takes no switchpoint or one, not changes={changes!r}. More "
            "are sampled: use jaxcp.switchpoint."
        )
    fraction = fixed_fraction(bayes_factor, prior == "reference")
    checked = x is None or not is_traced(y, x)
    if checked:
        api.read(y, x, prior)
    response = as_device_array("y", y, None)
    along = as_device_array("x", x, response)
    if not response.size == along.size == len(response) == len(along) >= 4:
        raise InputError(
            f"y has shape {response.shape} and x has {along.shape}. Give both as (n,), with at "
            "least 4 rows, and use jax.vmap for many data sets."
        )
    shares = jnp.asarray(np.pad(weights / weights.sum(), (0, 2 - len(weights))), response.dtype)
    value = _evidence(response.ravel(), along.ravel(), shares, fraction, prior == "reference")
    if not is_traced(value) and checked and jnp.isnan(value):
        raise InputError(
            "The evidence does not exist: b leaves too few rows to train on, or two lines fit y "
            'exactly. Give a b of at least 4 / n, or use prior="auto".'
        )
    return value


def _sorted(y: Array, x: Array) -> tuple[Array, Array, Array]:
    """The complete rows by ascending x, padded with the last of them, and their number."""
    missing = jnp.isnan(y) | jnp.isnan(x)
    size = jnp.sum(~missing, dtype=jnp.int32)
    order = jnp.argsort(jnp.where(missing, jnp.inf, x))
    order = order[jnp.clip(jnp.arange(len(y)), 0, size - 1)]
    return jnp.where(missing, 0, y)[order], jnp.where(missing, 0, x)[order], size


def _nodes(gaps: Any, squares: Array, freedom: Array) -> tuple[Array, Array]:
    """Places in each gap and their weights, both as shares of its width, along a first axis.

    The integrand is about (`squares` + d² / v)^(-`freedom`/2), in the terms of `least_squares`.
    """
    best, turn = gaps.crossing(), jnp.abs(gaps.before.slope + gaps.after.slope)
    distance, spread = gaps.apart(best)
    total = squares * spread + distance**2
    steepness = turn * (jnp.sqrt(freedom / total) + freedom * jnp.abs(distance) / total)
    peak, scale = best / gaps.width, 1 / (1 + steepness * gaps.width)
    points, weights = (jnp.asarray(part, peak.dtype)[:, None] for part in _LEGENDRE)
    places, shares = [], []
    for sign, room in ((-1, peak), (1, 1 - peak)):
        end = jnp.arcsinh(room / scale)
        inner = [jnp.minimum(edge, end * (j + 1) / 3) for j, edge in enumerate(_PANELS)]
        for low, high in zip([0 * end, *inner], [*inner, end], strict=True):
            t = low[None] + (high - low)[None] * (points + 1) / 2
            places.append(peak[None] + sign * scale[None] * jnp.sinh(t))
            shares.append((scale * (high - low) / 2)[None] * jnp.cosh(t) * weights)
    return jnp.concatenate(places), jnp.concatenate(shares)


@functools.partial(jax.jit, static_argnames="reference")
def _evidence(y: Array, x: Array, shares: Array, fraction: Any, reference: bool) -> Array:
    y, x, size = _sorted(y, x)
    present, n = jnp.arange(len(y)) < size, size.astype(y.dtype)

    def centred(values: Array) -> Array:
        return jnp.where(present, values - jnp.sum(jnp.where(present, values, 0)) / n, 0)

    # The units cancel from the answer, so they need no gradient.
    unit, eps = lax.stop_gradient(x[-1] - x[0]), jnp.finfo(y.dtype).eps
    u, rest = centred((x - x[0]) / unit), centred(y - y[0])
    scatter = jnp.sum(u * u)
    for _ in range(2):  # the second pass takes out the rounding of the first
        rest -= u * jnp.sum(u * rest) / scatter
    rounding = 2 * eps * (jnp.max(jnp.abs(y)) + jnp.ptp(y) * jnp.max(jnp.abs(x)) / unit)
    noise = jnp.maximum(jnp.max(jnp.abs(rest)), rounding)
    noise, rounding = lax.stop_gradient((jnp.where(noise > 0, noise, 1), rounding))
    rest /= noise
    floor = n * (rounding / noise + 8 * eps) ** 2
    found = kernels.survey(
        kernels.Rows((x - x[0]) / unit, (x[-1] - x) / unit, jnp.diff(x) / unit, rest, size, floor)
    )
    gaps, total, width = found.gaps, found.total, jnp.where(found.real, found.gaps.width, 0)

    def log_marginals(power: Any) -> Array:
        """Of one line, and of two."""
        freedom, squares = n * power - 2, found.squares(reference, power)
        spent, own = freedom - reference, squares.of(gaps.before.residual + gaps.after.residual)
        places, weights = _nodes(*lax.stop_gradient((gaps, own, spent)))
        offsets = places * gaps.width[None]
        logs = kernels.log_densities(gaps, offsets, squares, spent, reference=reference)
        if reference:
            factor = lgamma(spent / 2) - lgamma(freedom / 2)
            factor += jnp.log(math.pi * (total + floor) * n * scatter) / 2
        else:
            factor = -jnp.log1p(power * found.ratio) / 2
        factor += logsumexp(logs + masked_log(weights * (width / jnp.sum(width))[None]))
        line = lgamma(freedom / 2) - freedom / 2 * jnp.log(math.pi * (total + floor))
        line -= freedom * jnp.log(noise) + jnp.log(n * scatter) / 2 + jnp.log(unit)
        line -= n * power / 2 * jnp.log(power * jnp.ones_like(n))
        return jnp.where(spent > 0, line + jnp.stack([0 * factor, factor]), jnp.nan)

    logs = log_marginals(1.0) if fraction is None else log_marginals(1.0) - log_marginals(fraction)
    valid = jnp.any(found.real) & ((jnp.min(found.least[0]) > floor) | (not reference))
    return jnp.where(valid, logsumexp(logs + masked_log(shares)), jnp.nan)
