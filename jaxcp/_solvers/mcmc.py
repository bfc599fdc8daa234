"""Running a sampler's chains from the host until their estimates are good enough."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.host import Floats
from jaxcp._numerics.launch import in_threads, run
from jaxcp._numerics.trees import take
from jaxcp._priors.changes import MAX_COUNT
from jaxcp._progress import progress_bar
from jaxcp._sampling.hierarchy import POPULATION
from jaxcp._sampling.settings import Gibbs, ReversibleJump
from jaxcp._sampling.state import DrawBlock, Sampler, SamplerState, advance, advance_together, start
from jaxcp._solvers import convergence
from jaxcp._solvers.refusals import exact_fit, require_numbers
from jaxcp._solvers.sampled import Kept

TARGET_ERROR = 0.004
_BATCHES = 10  # to each chain, for the Monte Carlo error


class Lengths(NamedTuple):
    """The default lengths of a run, in draws of each chain."""

    warmup: int
    least: int
    most: int


LENGTHS = {ReversibleJump: Lengths(1000, 4000, 32_000), Gibbs: Lengths(100, 250, 4000)}


class SamplingJob(NamedTuple):
    """What to sample. `build` takes `capacity`, `counts` and `bounded` by name."""

    build: Callable[..., Sampler]
    asked: Sequence[int]  # the counts that the prior allows, ascending
    cells: Callable[[NDArray[Any]], NDArray[Any]]  # the cell of each change; `size` for padding
    size: int
    light: bool = False  # whether a run of the default length costs less than optimising its code
    dtype: Any = None  # of the chains; by default that of a series in the sampler, or float64

    def sampler(self, capacity: int) -> Sampler:
        """The sampler that holds so many changes."""
        counts = tuple(r for r in self.asked if r <= capacity)
        if not counts:
            raise InputError(
                f"capacity={capacity} is below the {self.asked[0]} changes that are asked for. "
                "Raise it, or leave it out."
            )
        return self.build(capacity=capacity, counts=counts, bounded=self.asked[-1] > capacity)

    def capacity(self, given: int | None, default: int = 15) -> int:
        """The capacity to start with: all that is asked for, unless that is large."""
        most = max(self.asked[-1], 1)
        if given is not None:
            return min(given, most)
        return most if most <= 2 * default else min(most, self.asked[0] + default)


class _Chains:
    """Chains that advance together, and the stretches that they have kept."""

    def __init__(
        self,
        sampler: Sampler,
        states: list[SamplerState],
        stretch: int,
        most: int,
        **settings: Any,
    ) -> None:
        self.sampler, self.states, self.stretch, self.most = sampler, states, stretch, most
        self._settings = settings  # of `run`
        self.kept: list[list[DrawBlock]] = [[] for _ in states]
        if tuning().threads:
            self._run(advance, states[0], 0)  # compiles once, before the threads would each do so

    def _run(self, kernel: Any, states: SamplerState, steps: int) -> tuple[SamplerState, DrawBlock]:
        arguments = self.sampler, states, np.int32(steps)
        return run(kernel, *arguments, most=self.most, **self._settings)

    def _advance(self, steps: int) -> list[tuple[SamplerState, DrawBlock]]:
        """Each chain on a thread of its own, or on an accelerator all in one program."""
        if tuning().threads:
            return list(in_threads(lambda state: self._run(advance, state, steps), self.states))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *self.states)
        found = self._run(advance_together, stacked, steps)
        return [take(found, chain) for chain in range(len(self.states))]

    def extend(self, draws: int, tick: Callable[[int], object]) -> None:
        for first in range(0, draws, self.stretch):
            steps = min(self.stretch, draws - first)
            found = self._advance(steps)
            self.states = [state for state, _ in found]
            for kept, (_, block) in zip(self.kept, found, strict=True):
                stretch = DrawBlock._make((*take(block[:-2], slice(steps)), *block[-2:]))
                _require_finite(stretch)
                kept.append(stretch)
            tick(steps)

    def discard(self) -> None:
        self.kept = [[] for _ in self.states]


def _require_finite(stretch: DrawBlock) -> None:
    if np.any(stretch.log_density == np.inf):
        raise exact_fit()
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(stretch.z))
    require_numbers(float(stretch.log_density.max()) if finite else np.nan)


def sample(
    job: SamplingJob, settings: ReversibleJump | Gibbs, seed: int, progress: bool | None
) -> Kept | None:
    """Run the chains, and warn if they fall short. None if no valid segmentation was found."""
    capacity = job.capacity(settings.capacity)
    while True:
        grows = settings.capacity is None and capacity < min(job.asked[-1], MAX_COUNT)
        kept = _sample_within(job, capacity, grows, settings, seed, progress)
        if kept is None:
            return None
        if not (grows and kept.diagnostics["capacity_reached"]):
            convergence.warn_of(kept.diagnostics, type(settings).__name__)
            return kept
        capacity = min(4 * capacity + 3, job.asked[-1], MAX_COUNT)


def _sample_within(
    job: SamplingJob,
    capacity: int,
    grows: bool,
    settings: ReversibleJump | Gibbs,
    seed: int,
    progress: bool | None,
) -> Kept | None:
    lengths, sampler = LENGTHS[type(settings)], job.sampler(capacity)
    seeds = np.random.SeedSequence(seed).generate_state(2 * settings.chains).reshape(-1, 2)
    shares = ((np.arange(settings.chains) + 0.5) / settings.chains).tolist()
    states = [
        run(start, sampler, pair, share, dtype=job.dtype, quick_compile=True)
        for pair, share in zip(seeds, shares, strict=True)
    ]
    valid = [state for state in states if state.log_density > -np.inf]
    if not valid:
        return None
    states = [
        (s if s.log_density > -np.inf else valid[0])._replace(rng_key=s.rng_key) for s in states
    ]
    warmup = lengths.warmup if settings.warmup is None else settings.warmup
    draws, most = settings.draws or lengths.least, lengths.least // _BATCHES
    stretch, quick = min(most, draws // _BATCHES), job.light and not settings.draws
    chains = _Chains(sampler, states, stretch, most, dtype=job.dtype, quick_compile=quick)
    with progress_bar(warmup + draws, "draws", progress) as tick:
        chains.extend(warmup, tick)
        chains.discard()
        # A capacity that is too small shows at once, and the run starts again.
        chains.extend(2 * chains.stretch, tick)
        if not (grows and any(part.full.any() for kept in chains.kept for part in kept)):
            chains.extend(draws - 2 * chains.stretch, tick)
    spent = draws
    while True:
        kept = gather(job, sampler, chains.kept, warmup)
        found = kept.diagnostics
        enough = found["converged"] and found["mc_error"] <= TARGET_ERROR and found["r_hat"] <= 1.01
        if (
            enough
            or settings.draws
            or spent >= lengths.most
            or (grows and found["capacity_reached"])
        ):
            return kept
        if found["r_hat"] > convergence.WORST_R_HAT:
            warmup += found["draws"]
            chains.discard()
        with progress_bar(spent, "more draws", progress) as tick:
            chains.extend(spent, tick)
        spent *= 2


def _visited(stretch: DrawBlock) -> NDArray[Any]:
    table = stretch.z["changes"] if stretch.others is None else stretch.others[0]
    return np.reshape(table, (-1, table.shape[-1]))


def _probabilities(job: SamplingJob, stretches: Sequence[DrawBlock], counts: int) -> Floats:
    """The probability of a change in each cell, and then of each count."""
    cells = job.cells(np.concatenate([_visited(stretch) for stretch in stretches]))
    by_count = np.bincount(np.sum(cells < job.size, 1), minlength=counts) / len(cells)
    if stretches[0].change_probs is None:
        fresh = np.diff(cells, prepend=-1) > 0
        by_cell = np.bincount(cells[fresh], minlength=job.size + 1)[: job.size] / len(cells)
        return np.concatenate([by_cell, by_count])
    draws = sum(len(stretch.log_density) for stretch in stretches)
    by_cell = np.array([s.change_probs for s in stretches], np.float64).sum(0)[: job.size] / draws
    layers = np.array([s.count_probs for s in stretches], np.float64).sum(0) / draws
    return np.concatenate([by_cell, layers if len(layers) > 1 else by_count])


def gather(
    job: SamplingJob, sampler: Sampler, kept: Sequence[Sequence[DrawBlock]], warmup: int
) -> Kept:
    """The draws of all chains, with the estimates and the diagnostics that they give."""
    every = [stretch for chain in kept for stretch in chain]

    def joined(parts: Sequence[Any]) -> NDArray[Any]:
        return np.concatenate(parts).reshape(len(kept), -1, *parts[0].shape[1:])

    draws = {name: joined([stretch.z[name] for stretch in every]) for name in every[0].z}
    draws["log_density"] = joined([stretch.log_density for stretch in every])
    sampled = [name for name in every[0].z if name not in ("count", "changes")]
    hyperparameters = tuple(name for name in sampled if name.startswith(POPULATION))
    parameters = tuple(name for name in sampled if name not in hyperparameters)
    capacity = draws["changes"].shape[-1]
    batches, sizes = [], []
    for chain in kept:
        for group in np.array_split(np.arange(len(chain)), min(_BATCHES, len(chain))):
            batches.append(_probabilities(job, [chain[i] for i in group], capacity + 1))
            sizes.append(sum(len(chain[i].log_density) for i in group))
    probs = np.average(batches, 0, sizes)
    # The first segment is there in every draw, so its parameters can be watched.
    first = draws | {name: draws[name][:, :, 0] for name in parameters}
    quantities = convergence.watched(first, (*hyperparameters, *parameters))
    diagnostics = convergence.assess(quantities, np.array(batches))
    tried = np.concatenate([stretch.tried for stretch in every]).sum(0)
    accepted = np.concatenate([stretch.accepted for stretch in every]).sum(0)
    rates = zip(sampler.kinds, tried, accepted, strict=True)
    diagnostics |= {
        "acceptance": {kind: float(kept / number) for kind, number, kept in rates if number},
        "chains": len(kept),
        "draws": draws["count"].shape[1],
        "warmup": warmup,
        "capacity": capacity,
        "capacity_reached": any(bool(stretch.full.any()) for stretch in every),
    }
    visited = np.concatenate([_visited(stretch) for stretch in every])
    scores = np.concatenate([np.ravel(s.others[1] if s.others else s.log_density) for s in every])
    by_cell, by_count = probs[: job.size], probs[job.size :]
    return Kept(draws, parameters, hyperparameters, visited, scores, by_cell, by_count, diagnostics)
