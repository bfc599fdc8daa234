"""The samplers as kernels that `numpyro.infer.MCMC` runs."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMC, MCMCKernel
from numpyro.util import is_prng_key

from jaxcp._default.automatic import Automatic, as_given
from jaxcp._default.kinds import default_model
from jaxcp._detect import float32, sampling, validity
from jaxcp._detect.request import Request, problem_of, with_count
from jaxcp._errors import InputError
from jaxcp._inputs import series
from jaxcp._models.contract import Model
from jaxcp._numerics.launch import run
from jaxcp._posterior.posterior import Posterior
from jaxcp._priors.changes import change_prior
from jaxcp._sampling.select import SampledModel
from jaxcp._sampling.settings import Gibbs, ReversibleJump
from jaxcp._sampling.state import DrawBlock, Sampler, SamplerState, start
from jaxcp._solvers import convergence
from jaxcp._solvers import mcmc as running
from jaxcp._solvers.listing import EnumeratedSolution
from jaxcp._solvers.solution import Solution

_SUMMED = ("change_probs", "count_probs")


@jax.jit
def _start(sampler: Sampler, key: Array) -> SamplerState:
    key, other = jax.random.split(key)
    return sampler.start(key, jax.random.uniform(other))


class _ChangesKernel(MCMCKernel):
    model = None  # ArviZ looks for a NumPyro model here, to trace it for observed sites
    _setting: ClassVar[Any]
    _fields: ClassVar[tuple[str, ...]] = ("z", "log_density", "tried", "accepted", "full")

    def __init__(
        self,
        y: Any,
        model: Model | None = None,
        *,
        changes: Any = None,
        candidates: Any = None,
        min_size: int | None = None,
        x: Any = None,
        trials: Any = None,
        exposure: Any = None,
        observed: Any = None,
        index: Any = None,
        bayes_factor: Any = None,
        capacity: int | None = None,
    ) -> None:
        columns = {"x": x, "trials": trials, "exposure": exposure, "observed": observed}
        self._settings = self._setting(capacity=capacity)
        # The sites are those of a model of y as it is given.
        self._data = series.read(
            y, default_model(y, columns) if model is None else model, index, **columns
        )
        if model is None and isinstance(self._data.model, Automatic):
            self._data = as_given(self._data)
        request = Request(self._data, change_prior(changes), candidates, min_size, bayes_factor)
        self._request = request = sampling.prepared(request, self._settings)
        self._problem, self._notes = problem_of(request)
        posed = self._problem
        if not isinstance(
            request.data.model, SampledModel
        ):  # for float32; a hierarchy centres itself
            posed = problem_of(request._replace(data=float32.centred(request.data)))[0]
        self._job = sampling.job_of(posed, self._settings)
        if self._job.asked:
            self._sampler = self._job.sampler(self._job.capacity(capacity, 31))
            first = run(start, self._sampler, np.zeros(2, np.uint32), 0.5, quick_compile=True)
        if not self._job.asked or not first.log_density > -np.inf:
            validity.require_valid(EnumeratedSolution(self._problem, {}))

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return self._fields

    def _each_chain(
        self, function: Callable[[Sampler, Any], SamplerState], key: Array, value: Any
    ) -> SamplerState:
        """`function` in the caller's precision. Vectorised chains come with a batch of keys."""
        sampler = jax.tree.map(jnp.asarray, self._sampler)
        return (function if is_prng_key(key) else jax.vmap(function, (None, 0)))(sampler, value)

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> SamplerState:
        if init_params is not None or model_args or model_kwargs:
            raise InputError(
                f"{type(self).__name__} holds its data and finds its own start. Give "
                "MCMC.run only a key."
            )
        return self._each_chain(_start, rng_key, rng_key)

    def sample(self, state: SamplerState, model_args: Any, model_kwargs: Any) -> SamplerState:
        return self._each_chain(type(self._sampler).step, state.rng_key, state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        rows = np.append(self._data.timeline.present, self._data.timeline.length)
        return lambda z: z | {"changes": jnp.asarray(rows, jnp.int32)[z["changes"]]}

    def get_diagnostics_str(self, state: SamplerState) -> str:
        return f"{state.z['count']} change(s)" + (", at the capacity" if state.full else "")

    def posterior(self, mcmc: MCMC) -> Posterior:
        """The draws of a finished run, as `jaxcp.detect` would give them.

        It warns if the chains have not converged, or have reached the capacity.
        """
        if not isinstance(mcmc, MCMC) or mcmc.sampler is not self or mcmc.last_state is None:
            raise InputError("mcmc has not been run with this kernel. Call mcmc.run(key) first.")
        fields = {"z": mcmc.get_samples(True), **mcmc.get_extra_fields(True)}
        fields = jax.tree.map(np.asarray, fields)
        rows = np.searchsorted(self._data.timeline.present, fields["z"]["changes"])
        fields["z"] = fields["z"] | {"changes": rows.astype(np.int32)}
        chains, draws = fields["full"].shape
        if draws < 20:
            raise InputError(f"mcmc kept {draws} draws of each chain. Give it at least 20.")

        def stretch(chain: int, part: Any) -> DrawBlock:
            held = jax.tree.map(
                lambda a: a[chain, part], [fields.get(f) for f in DrawBlock._fields]
            )
            return DrawBlock(*held[:-2], *(a if a is None else a.sum(0) for a in held[-2:]))

        parts = np.array_split(np.arange(draws), 10)
        stretches = [[stretch(chain, part) for part in parts] for chain in range(chains)]
        kept = running.gather(self._job, self._sampler, stretches, mcmc.num_warmup)
        convergence.warn_of(kept.diagnostics, self._setting.__name__)
        solution = sampling.solution_of(self._problem, kept, self._settings)
        solution.diagnostics.update(self._notes)
        return Posterior(solution, self._data.timeline, self._data.model, self._given, 0)

    def _given(self, count: int) -> Solution:
        count = min(count, int(self._problem.series.size))
        problem = with_count(self._problem, count, self._request.bayes_factor)
        return validity.require_valid(sampling.solve(problem, self._setting(), 0, False))


class ReversibleJumpKernel(_ChangesKernel):
    """Reversible jump for one series. The arguments are those of `jaxcp.detect`.

    Each draw holds "count", "changes" (padded with the length of `y` up to `capacity`) and any
    parameters that are not integrated out. The extra field "full" is 1 where a chain met the
    capacity.
    """

    _setting = ReversibleJump


class GibbsKernel(_ChangesKernel):
    """Blocked Gibbs sampling, with the arguments and the draws of `ReversibleJumpKernel`."""

    _setting = Gibbs
    _fields = (*_ChangesKernel._fields, "others", *_SUMMED)
