"""Effective draws a second on the two-change coal model, and the cost of one collapsed move."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs

import jaxcp
from bench import harness
from jaxcp._numerics.launch import run
from jaxcp._sampling.state import advance, start
from jaxcp.samplers import ReversibleJumpKernel

TITLE = "Samplers"
SHAPE, RATE = 2.0, 1.0
WORK = "coal counts, two changes: effective draws of the positions a second"

Positions = Callable[[], np.ndarray]  # (chains, draws, 2), sorted


def effective_rate(positions: Positions, repeats: int) -> tuple[float, harness.Timing]:
    """For the change that mixes worse. The time includes the warm-up, but not compilation."""
    drawn = []
    timing = harness.measure(lambda: drawn.append(positions()), repeats)
    return float(effective_sample_size(drawn[-1].astype(float)).min()) / timing.warm, timing


def ours(y: np.ndarray, method: Any) -> Positions:
    model = jaxcp.Poisson(dist.Gamma(SHAPE, RATE))

    def positions() -> np.ndarray:
        trace = jaxcp.detect(y, model, changes=2, method=method)._solution.trace()
        return np.reshape(trace.changes, (trace.chains, -1, 2))

    return positions


def numpyro_peer(y: np.ndarray, draws: int) -> Positions:
    def model() -> None:
        uniform = dist.Categorical(logits=jnp.zeros(len(y) - 1))
        changes = 1 + numpyro.sample("changes", uniform.expand([2]))
        rates = numpyro.sample("rates", dist.Gamma(SHAPE, RATE).expand([3]))
        numpyro.factor("distinct", jnp.where(changes[0] == changes[1], -1e9, 0))
        segment = jnp.sum(jnp.arange(len(y))[:, None] >= changes[None, :], 1)
        numpyro.sample("y", dist.Poisson(rates[segment]), obs=y)

    @jax.jit
    def chains(key: jax.Array) -> jax.Array:
        mcmc = MCMC(
            DiscreteHMCGibbs(NUTS(model), modified=True),
            num_warmup=draws // 4,
            num_samples=draws,
            progress_bar=False,
        )
        mcmc.run(key)
        return mcmc.get_samples()["changes"]

    return lambda: np.sort([np.asarray(chains(jax.random.key(i))) for i in range(2)], -1)


def pymc_rate(y: np.ndarray, draws: int) -> float:
    """By PyMC's own clock for tuning and drawing, which leaves compilation out."""
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    with pm.Model():
        changes = pm.DiscreteUniform("changes", 1, len(y) - 1, shape=2, initval=[40, 90])
        rates = pm.Gamma("rates", SHAPE, RATE, shape=3)
        pm.Potential("distinct", pm.math.switch(pm.math.eq(changes[0], changes[1]), -np.inf, 0))
        rows = np.arange(len(y))
        segment = 1 * (changes[0] <= rows) + 1 * (changes[1] <= rows)
        pm.Poisson("y", rates[segment], observed=y)
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
        posterior = pm.sample(draws, tune=draws // 4, chains=2, cores=1, **options).posterior
    ess = effective_sample_size(np.sort(posterior["changes"].values, -1).astype(float)).min()
    return float(ess) / posterior.attrs["sampling_time"]


def move_seconds(size: int) -> float:
    """One move of one chain, among eight changes in a normal mean and variance."""
    y = np.random.default_rng(0).normal(size=size) + np.arange(size) * 9 // size % 2
    sampler = jax.tree.map(np.asarray, ReversibleJumpKernel(y, jaxcp.Normal(), changes=8)._sampler)
    state, draws = run(start, sampler, np.zeros(2, np.uint32), quick_compile=True), 2000
    timing = harness.measure(
        lambda: run(advance, sampler, state, np.int32(draws), quick_compile=False, most=draws), 3
    )
    return timing.warm / (draws * sampler.number)


def rows(quick: bool) -> Iterator[harness.Row]:
    y = np.asarray(list(jaxcp.datasets.load("coal_counts").values())[-1])
    draws, repeats = (100, 1) if quick else (4000, 2)
    peer, _ = effective_rate(numpyro_peer(y, draws), 1)
    against = (
        f"NumPyro's DiscreteHMCGibbs(NUTS, modified=True), whole run under jit, 2 chains of "
        f"{draws:,} in turn: {peer:,.0f} a second"
    )
    rates = {}
    for name, method in (
        ("rjmcmc", jaxcp.ReversibleJump(draws=2 * draws, warmup=draws // 4)),
        ("gibbs", jaxcp.Gibbs(draws=draws)),
    ):
        rates[name], timing = effective_rate(ours(y, method), repeats)
        yield harness.Row(
            f"{WORK}, {name}: {rates[name]:,.0f}",
            against,
            rates[name] / peer,
            at_least=20,
            seconds=timing.warm,
            compile_seconds=timing.compiling,
        )
    peer = pymc_rate(y, draws)
    against = f"PyMC's Metropolis with NUTS, 2 chains of {draws:,} in turn: {peer:,.0f} a second"
    yield harness.Row(f"{WORK}, rjmcmc", against, rates["rjmcmc"] / peer)
    size = 2000 if quick else 100_000
    short, long = move_seconds(1000), move_seconds(size)
    yield harness.Row(
        f"one collapsed move at n = {size:,}",
        "the same at n = 1,000",
        long / short,
        unit="times as long",
        at_most=3,
        seconds=long,
        peer_seconds=short,
    )
