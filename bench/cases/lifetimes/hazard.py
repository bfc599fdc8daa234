"""Hazard shapes against lifelines and NUTS, and their growth in time and memory."""

import functools
import statistics
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxcp
from bench.harness import Row, cost, measure, once, peak_megabytes, race, speedup
from jaxcp import hazard

TITLE = "Hazard rates"

SHAPES = {
    "Constant()": hazard.Constant(),
    "Weibull()": hazard.Weibull(),
    "Step()": hazard.Step(),
    "Step(range(4))": hazard.Step(range(4)),
    "BurnIn()": hazard.BurnIn(),
    "WearOut()": hazard.WearOut(),
    "Bathtub()": hazard.Bathtub(),
}
STEP = hazard.Step(), {"tau": 50.0, "rate1": 0.01, "rate2": 0.02}
TUB = hazard.Bathtub(), {"rate": 0.01, "tau1": 20.0, "tau2": 100.0, "beta1": 0.5, "beta2": 5.0}


def lifetimes(size: int, truth: tuple[Any, dict[str, float]]) -> tuple[Any, Any]:
    """Times and flags, about 30% of them censored."""
    random = np.random.default_rng(0)
    with jax.enable_x64(True):
        ends = np.asarray(truth[0].distribution(**truth[1]).icdf(random.random(size)))
    limits = random.exponential(170, size)
    return np.minimum(ends, limits), ends <= limits


def posterior(times: Any, shape: Any, observed: Any = None) -> object:
    """A fit, with the moments and quantiles of each parameter."""
    return hazard.fit(times, shape, observed).summary()


def _step(size: int) -> Row:
    from lifelines import PiecewiseExponentialFitter

    times, observed = lifetimes(size, STEP)
    ours, peer = race(
        lambda: posterior(times, hazard.Step(), observed),
        lambda: PiecewiseExponentialFitter([50.0]).fit(times, observed, timeline=[50.0]).params_,
        repeats=1,
    )
    against = (
        "lifelines' PiecewiseExponentialFitter with the true breakpoint given and a timeline of "
        "one point: two rates and their standard errors"
    )
    work = f"A step in {size:,} lifetimes: the marginals of its time, both rates and their ratio"
    return speedup(work, against, ours, peer.warm, at_least=1, observations=size)


def _nuts_seconds(hours: Any, draws: int) -> float:
    """Warm-up, and as many draws as give the worst parameter 1,000 effective ones."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import init_to_value
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    low, high = np.unique(hours)[[0, -2]]

    def model() -> None:
        tau2 = low + (high - low) * numpyro.sample("late", dist.Beta(2, 1))
        values = {
            "tau1": low + (tau2 - low) * numpyro.sample("early", dist.Uniform(0, 1)),
            "tau2": tau2,
            "beta1": numpyro.sample("first", dist.Uniform(0, 1)),
            "beta2": numpyro.sample("second", dist.LogUniform(1, 30)),
            "rate": jnp.exp(
                numpyro.sample("log", dist.ImproperUniform(dist.constraints.real, (), ()))
            ),
        }
        for name, value in values.items():
            numpyro.deterministic(name, value)
        numpyro.factor("likelihood", hazard.log_likelihood(hours, hazard.Bathtub(), values))

    near_mode = {"late": 0.75, "early": 0.4, "first": 0.8, "second": 11.0, "log": -4.4}
    start, potential, constrain, _ = initialize_model(
        jax.random.key(0), model, init_strategy=init_to_value(values=near_mode)
    )
    initial, advance = hmc(potential, algo="NUTS")
    first = initial(start.z, num_warmup=300, dense_mass=True, rng_key=jax.random.key(1))
    run = jax.jit(
        lambda state, n: jax.lax.scan(lambda s, _: (advance(s), s.z), state, length=n),
        static_argnums=1,
    )
    warmed = run(first, 300)[0]
    values = jax.vmap(constrain)(run(warmed, draws)[1])
    least = min(effective_sample_size(np.asarray(values[name])[None]) for name in TUB[1])
    warming, drawing = (
        statistics.median(once(functools.partial(run, *arguments)) for _ in range(3))
        for arguments in ((first, 300), (warmed, draws))
    )
    return float(warming + drawing * 1000 / least)


def _bathtub(draws: int) -> Iterator[Row]:
    hours = jaxcp.datasets.load("electronic_failures")["hours"]
    shape = hazard.Bathtub(prior="reference")
    against = (
        "NumPyro's NUTS on the same posterior, compiled beforehand, in float32 with a dense mass "
        "matrix, from near the mode: 300 warm-up steps, then 1,000 effective draws of the worst "
        "parameter"
    )
    ours = measure(lambda: posterior(hours, shape), repeats=15)
    work = "The bathtub on 107 electronic failures: the marginals of five parameters"
    yield speedup(work, against, ours, _nuts_seconds(hours, draws), at_least=10)
    yield Row(
        "That grid's estimated error in any probability",
        "the standard error of a probability of one half, from 1,000 draws",
        hazard.fit(hours, shape).diagnostics["quadrature_error"] / (0.5 / np.sqrt(1000)),
        unit="times as large",
        at_most=1,
    )


def rows(quick: bool) -> Iterator[Row]:
    """The rows of the report."""
    yield _step(10**4 if quick else 10**6)
    yield from _bathtub(300 if quick else 4000)
    size = 2000 if quick else 10**5
    for name, shape in SHAPES.items():
        small, large = (
            measure(functools.partial(posterior, times, shape, observed), repeats=1 if quick else 3)
            for times, observed in (lifetimes(n, TUB) for n in (size // 10, size))
        )
        yield cost(f"{name} on {size:,} lifetimes", "a tenth as many", large, small.warm, 12)
    code = (
        "from bench.cases.lifetimes.hazard import *\n"
        f"times, observed = lifetimes({size}, TUB)\n"
        "for shape in SHAPES.values(): posterior(times, shape, observed)"
    )
    work = f"Peak memory of a process that fits every shape to {size:,} lifetimes"
    yield Row(work, "", peak_megabytes(code), unit="MB", at_most=1024)
