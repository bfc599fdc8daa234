"""The Gibbs sampler as a NumPyro kernel."""

from typing import Any

import jax
import jax.numpy as jnp
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jaxcp._hazard import gibbs


class HazardGibbsKernel(MCMCKernel):
    """Give it to `numpyro.infer.MCMC`. It works in JAX's default precision."""

    model = None  # ArviZ looks for a NumPyro model here, to trace it for observed sites

    def __init__(self, target: gibbs.Target) -> None:
        self._target = target

    @property
    def sample_field(self) -> str:
        return "z"

    def _on_device(self) -> gibbs.Target:
        return jax.tree.map(jnp.asarray, self._target)

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> gibbs.HazardGibbsState:
        def start(key: Any, chosen: Any) -> gibbs.HazardGibbsState:
            state = gibbs.init(self._on_device(), key)
            given = {name: jnp.asarray(chosen[name], state.gain.dtype) for name in chosen}
            return state._replace(z={name: given.get(name, z) for name, z in state.z.items()})

        return jax.jit(start if is_prng_key(rng_key) else jax.vmap(start))(
            rng_key, init_params or {}
        )

    def sample(
        self, state: gibbs.HazardGibbsState, model_args: Any, model_kwargs: Any
    ) -> gibbs.HazardGibbsState:
        def sweep(one: gibbs.HazardGibbsState) -> gibbs.HazardGibbsState:
            return gibbs.step(self._on_device(), one)

        return (jax.vmap(sweep) if state.gain.ndim else sweep)(state)
