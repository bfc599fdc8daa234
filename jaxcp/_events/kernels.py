"""The sampler of a Poisson process whose rate steps at real times.

A segment of length T with N events has the likelihood rate^N exp(-rate T), and its gamma prior is
integrated out. The model is that of Green (1995), section 4, and of Schoeman, section 4.3.7.
"""

import jax.numpy as jnp
from jax import Array

from jaxcp._models.contract import SegmentModel
from jaxcp._models.rates.float32 import as_deviance
from jaxcp._models.rates.poisson import Events, GammaRate
from jaxcp._numerics.special import lgamma, masked_log
from jaxcp._sampling.axes import Times
from jaxcp._sampling.hierarchy import Collapsed, Hierarchy
from jaxcp._sampling.jump import Jump, assemble


def events(
    family: SegmentModel,
    knots: Array,
    gaps: Array,
    log_counts: Array,
    *,
    spaced: bool,
    capacity: int,
    counts: tuple[int, ...],
    bounded: bool,
) -> Jump:
    """`knots` is 0, the events, and then the window's length up to the end of the padding.

    Given r changes, their density is (2r + 1)! times the product of the segments' lengths over
    length^(2r + 1) if `spaced`, and else r! / length^r.
    """
    count = jnp.arange(capacity + 1, dtype=knots.dtype)
    order = 2 * count + 1 if spaced else count
    prior = log_counts.at[jnp.arange(capacity + 1)].get(mode="fill", fill_value=-jnp.inf)
    terms = prior + lgamma(order + 1) - order * jnp.log(knots[-1])
    log_widths = masked_log(jnp.diff(knots))
    axis = Times(gaps.astype(knots.dtype), log_widths, knots, spaced)
    if knots.dtype == jnp.float32 and isinstance(family, GammaRate):
        family = as_deviance(family, Events(axis.extent - 1, knots[-1], 0 * knots[0]))[0]
    hierarchy = family if isinstance(family, Hierarchy) else Collapsed(family)
    return assemble(hierarchy, axis, terms, None, counts, bounded)
