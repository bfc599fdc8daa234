"""Priors as unconstrained numbers, for an optimiser. Zero stands for the starting value."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._numerics.triangular import cholesky
from jaxcp._priors.changes import Rate
from jaxcp._priors.conjugate import NormalInverseGamma, NormalInverseWishart


def _scaled(start: Array, free: Array) -> Array:
    """A positive number or vector, or a positive definite matrix, moved in its own units."""
    if start.ndim < 2:
        return start * jnp.exp(free)
    root = cholesky(start) @ (jnp.tril(free, -1) + jnp.diag(jnp.exp(jnp.diag(free) / 2)))
    return root @ root.T


def _diagonal(values: Array) -> Array:
    return jnp.diag(values) if values.ndim == 2 else values


def moved(start: Any, free: Any) -> Any:
    """The valid prior that `free`, a tree of the same form as `start`, stands for.

    In a prior of any other kind, a positive number stays positive and the rest are unconstrained.
    """
    if isinstance(start, Rate):
        logit = jnp.log(start.probability) - jnp.log1p(-start.probability)
        return start._replace(probability=jax.nn.sigmoid(logit + free.probability))
    if not isinstance(start, NormalInverseGamma | NormalInverseWishart):
        return jax.tree.map(lambda a, b: jnp.where(a > 0, a * jnp.exp(b), a + b), start, free)
    if isinstance(start, NormalInverseGamma):
        variance = start.scale / start.shape if start.scaled else 1
        changed = {"shape": _scaled(start.shape, free.shape)}
    else:
        variance, floor = _diagonal(start.scale) / start.df, jnp.size(start.mean) - 1
        changed = {"df": floor + _scaled(start.df - floor, free.df)}
    width = jnp.sqrt(variance / _diagonal(start.precision))
    return start._replace(
        mean=start.mean + (width if start.mean.ndim else jnp.mean(width)) * free.mean,
        precision=_scaled(start.precision, free.precision),
        scale=_scaled(start.scale, free.scale),
        **changed,
    )
