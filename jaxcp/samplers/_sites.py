"""Changes as one site of a NumPyro model, and its exact conditional for `HMCGibbs`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from numpyro import handlers
from numpyro.distributions import Distribution, constraints
from numpyro.infer import HMCGibbs

from jaxcp._checks import whole_number
from jaxcp._detect.request import candidate_weights, require_rate_for_each_row
from jaxcp._engine import exact, mixture
from jaxcp._engine.problem import Problem, empty_statistics, pose, row_statistics
from jaxcp._errors import InputError
from jaxcp._inputs import series as data
from jaxcp._models.contract import Model, Row, Series, Statistics
from jaxcp._numerics.backend import padded_length
from jaxcp._numerics.trees import select
from jaxcp._priors.changes import Rate, change_prior, conditioned
from jaxcp._sampling import exact_draw
from jaxcp._sampling.range_table import spans
from jaxcp._tracing import is_traced


@jax.jit
def _normalised(problem: Problem) -> Problem:
    prior = problem.prior
    counts = conditioned(prior, mixture.prior_totals(prior, problem.series.size))
    return problem._replace(prior=prior._replace(counts=counts))


@jax.jit
def _draw(key: Array, chain: Problem) -> Array:
    length = chain.series.length
    uniforms = jax.random.uniform(key, (length + 2,), chain.prior.counts.dtype)
    closing = exact.sweep(chain, False, False)
    changes = exact_draw.draw(uniforms, chain, spans(chain.model, chain.series), closing).changes
    return jnp.zeros(length, jnp.int32).at[changes].set(1, mode="drop")


@jax.jit
def _log_joint(starts: Array, chain: Problem) -> Array:
    """log p(y, segmentation), in O(n) and differentiable in the data and the model."""
    model, series, prior = chain.model, chain.series, chain.prior
    row = jnp.arange(series.length)
    starts = jnp.pad(starts, (0, series.length - len(starts))) > 0
    Run = tuple[Statistics, Array]

    def extend(run: Run, inputs: tuple[Statistics, Array]) -> tuple[Run, Run]:
        statistics, fresh = inputs
        run = select(
            fresh, (statistics, jnp.int32(1)), (model.merge(run[0], statistics), run[1] + 1)
        )
        return run, run

    first = empty_statistics(model, series), jnp.int32(0)
    runs, sizes = lax.scan(extend, first, (row_statistics(model, series), starts))[1]
    scores = jnp.where(sizes >= prior.min_size, jax.vmap(model.log_marginal)(runs), -jnp.inf)
    ends = jnp.roll(starts, -1) | (row == series.size - 1)
    count = prior.counts.at[jnp.sum(starts) * prior.layered].get(mode="fill", fill_value=-jnp.inf)
    return jnp.sum(jnp.where(ends, scores, 0) + jnp.where(starts, prior.log_odds, 0)) + count


class Segmentation(Distribution):
    """Flags for the rows at which a segment starts.

    `log_prob` is their joint density with the data, and `sample` draws them given the data.
    """

    support = constraints.independent(constraints.boolean, 1)
    pytree_data_fields = ("chain",)

    def __init__(self, chain: Problem, size: int) -> None:
        self.chain = chain
        super().__init__(event_shape=(size,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        drawn = (
            lax.map(lambda key: _draw(key, self.chain), keys)
            if sample_shape
            else _draw(key, self.chain)
        )
        return drawn[..., : self.event_shape[0]].reshape(sample_shape + self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return jnp.vectorize(lambda one: _log_joint(one, self.chain), signature="(n)->()")(value)


def segmented(
    name: str,
    y: Any,
    model: Model,
    *,
    changes: Any = None,
    candidates: Any = None,
    min_size: int | None = None,
    x: Any = None,
    trials: Any = None,
    exposure: Any = None,
    observed: Any = None,
) -> Array:
    """Within a NumPyro model, observe `y` under `model`, with its changes as the site `name`.

    The site has shape (n,), and is 1 where a segment starts. The segments' own parameters are
    integrated out. `y`, its columns and the numbers in `model` and `changes` may depend on other
    sites; nothing but deterministic sites may depend on this one. No row may be missing.
    """
    columns = {"x": x, "trials": trials, "exposure": exposure, "observed": observed}
    data.require_columns(data.require_model(model), columns)
    prior = change_prior(changes)
    stated = getattr(model, "prior", None)
    if isinstance(stated, str) or (isinstance(prior, Rate) and prior.probability is None):
        raise InputError(
            "Within your own model every prior needs its numbers, which may be other sites. Give "
            "the segment model an explicit prior=, and Rate a probability."
        )
    given = {"y": y} | {key: value for key, value in columns.items() if value is not None}
    if not is_traced(given):
        timeline = data.read(y, model, **columns).timeline
        if len(timeline.present) < timeline.length:
            row = np.setdiff1d(np.arange(timeline.length), timeline.present)[0]
            raise InputError(f"Row {row} is missing, which segmented cannot bridge. Drop it first.")
    size, dtype = len(y), jnp.result_type(float)
    length = padded_length(size)
    rows = {key: jnp.asarray(value, dtype) for key, value in given.items()}
    rows = {key: value if value.ndim else jnp.full(size, value) for key, value in rows.items()}
    if x is not None:
        rows["x"] = rows["x"].reshape(size, -1)
    if model._timed:
        rows["time"] = jnp.arange(size, dtype=dtype)
    filled = np.minimum(np.arange(length), size - 1)
    series = Series(Row(**{key: value[filled] for key, value in rows.items()}), jnp.int32(size))
    weights = jnp.asarray(candidate_weights(candidates, prior, size)[filled], dtype)
    if require_rate_for_each_row(prior, size):
        prior = Rate(prior.probability[filled])  # type: ignore[union-attr]
    least = None if min_size is None else whole_number("min_size", min_size, 1)
    problem = pose(model, series, prior, weights, least)
    if not problem.model._independent:
        raise InputError(
            f"The segments of {model!r} share a parameter. Sample it in your own model, and pass "
            "it in as known, as in Normal(variance=...)."
        )
    return jnp.asarray(numpyro.sample(name, Segmentation(_normalised(problem), size)))


def _running_on(model: Callable[..., Any]) -> tuple[Any, Any] | None:
    """The arguments of the `HMCGibbs.sample` that is calling, if it has any and they fit `model`.

    NumPyro does not pass them to a `gibbs_fn`, so they are read from the call itself.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not HMCGibbs.sample.__code__:
        frame = frame.f_back
    if frame is None:
        return None
    args, kwargs = frame.f_locals["model_args"], frame.f_locals["model_kwargs"] or {}
    try:
        inspect.signature(model).bind(*args, **kwargs)
    except TypeError:
        return None
    return (args, kwargs) if args or kwargs else None


def gibbs_fn(
    model: Callable[..., Any], *args: Any, **kwargs: Any
) -> Callable[..., dict[str, Array]]:
    """The `gibbs_fn` of `numpyro.infer.HMCGibbs` for a model that calls `segmented`.

    It draws each such site whole, from its exact conditional. The model gets the arguments of
    `MCMC.run`, or `args` and `kwargs` if that has none for it.
    """

    def draw(
        rng_key: Array, gibbs_sites: Mapping[str, Array], hmc_sites: Mapping[str, Array]
    ) -> dict[str, Array]:
        known = handlers.substitute(handlers.seed(model, 0), data={**hmc_sites, **gibbs_sites})
        given, named = _running_on(model) or (args, kwargs)
        sites = handlers.trace(known).get_trace(*given, **named)
        drawn = {}
        for key, name in zip(jax.random.split(rng_key, len(gibbs_sites)), gibbs_sites, strict=True):
            if not isinstance(sites[name]["fn"], Segmentation):
                raise InputError(
                    f"gibbs_sites holds {name!r}, which segmented did not make. Leave it out."
                )
            drawn[name] = sites[name]["fn"].sample(key)
        return drawn

    return draw
