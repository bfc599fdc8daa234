"""jaxcp's samplers for NumPyro: kernels for `MCMC`, and changes inside your own model."""

from jaxcp._sampling.numpyro_model import NumPyroModel
from jaxcp.samplers._kernels import GibbsKernel, ReversibleJumpKernel
from jaxcp.samplers._sites import gibbs_fn, segmented

__all__ = ["GibbsKernel", "NumPyroModel", "ReversibleJumpKernel", "gibbs_fn", "segmented"]
