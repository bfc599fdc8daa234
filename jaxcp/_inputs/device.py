"""The data of a pure function, which may be traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._inputs import arrays
from jaxcp._tracing import is_traced


def as_device_array(name: str, values: Any, like: Array | None) -> Array:
    """Numbers in the dtype of `like`, or else in their own precision."""
    single = isinstance(values, np.ndarray) and values.dtype == np.float32
    if not (isinstance(values, Array) or is_traced(values)):
        values = arrays.as_numbers(name, values).astype(np.float32 if single else np.float64)
    array = jnp.atleast_1d(jnp.asarray(values) * 1.0)
    return array.astype(jnp.promote_types(array.dtype, jnp.float32) if like is None else like.dtype)
