"""How much rounding there is in a family's scores."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._engine import statistics
from jaxcp._engine.problem import Problem


def score_noise(problem: Problem) -> Array:
    """The rounding error of the whole series' score, in nats.

    The score is smooth in the power of the likelihood, so its second differences over tiny steps
    in that power are rounding alone.
    """
    whole = statistics.whole(problem.model, problem.series)
    powers = 1 - 1.1e-6 * jnp.arange(32, dtype=problem.prior.log_odds.dtype)
    scores = jax.vmap(lambda power: problem.model._log_joint([whole], power))(powers)
    return jnp.sqrt(jnp.mean(jnp.diff(scores, 2) ** 2) / 6)
