"""Timing, memory, and the rows that a benchmark reports.

A benchmark is a module under `bench/cases/` with a `TITLE` and `rows(quick)`, which yields `Row`s.
`quick` shrinks the work to check that the code runs; its figures are never recorded.
"""

import dataclasses
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax


class Timing(NamedTuple):
    """Seconds for the first call, which compiles, and the median of the later ones."""

    first: float
    warm: float

    @property
    def compiling(self) -> float:
        return max(self.first - self.warm, 0.0)


def once(work: Callable[[], object]) -> float:
    """Seconds for one call, with its result forced."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def measure(work: Callable[[], object], repeats: int = 5) -> Timing:
    """Time `work`, which must touch every lazy part of the result that it claims."""
    return Timing(once(work), statistics.median(once(work) for _ in range(repeats)))


def race(
    ours: Callable[[], object], peer: Callable[[], object], repeats: int = 5
) -> tuple[Timing, Timing]:
    """Time two calls by turns, so that a drift in the machine's speed meets both."""
    firsts = once(ours), once(peer)
    turns = [(once(ours), once(peer)) for _ in range(repeats)]
    mine, theirs = (statistics.median(times) for times in zip(*turns, strict=True))
    return Timing(firsts[0], mine), Timing(firsts[1], theirs)


def peak_megabytes(code: str) -> float:
    """The peak resident memory of a new Python process that runs `code`. Linux only."""
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    done = subprocess.run([sys.executable, "-c", code + report], stdout=subprocess.PIPE, check=True)
    return int(done.stdout.split()[-1]) / 1024


@dataclasses.dataclass
class Row:
    """One figure. `value` is a ratio unless `unit` says otherwise."""

    work: str
    against: str  # the peer, its settings and the work that it does; empty if there is none
    value: float
    unit: str = "times faster"
    at_least: float | None = None
    at_most: float | None = None
    seconds: float | None = None
    peer_seconds: float | None = None
    compile_seconds: float | None = None
    observations: int | None = None  # handled in `seconds`, for the throughput

    @property
    def met(self) -> bool | None:
        """Whether the target holds, or None if there is none."""
        if self.at_least is not None:
            return bool(self.value >= self.at_least)
        return None if self.at_most is None else bool(self.value <= self.at_most)


def speedup(
    work: str,
    against: str,
    ours: Timing,
    peer_seconds: float,
    at_least: float | None = None,
    observations: int | None = None,
) -> Row:
    """The row for how many times faster `ours` is than the peer."""
    return Row(
        work,
        against,
        peer_seconds / ours.warm,
        at_least=at_least,
        seconds=ours.warm,
        peer_seconds=peer_seconds,
        compile_seconds=ours.compiling,
        observations=observations,
    )


def cost(work: str, against: str, ours: Timing, base_seconds: float, at_most: float | None) -> Row:
    """The row for how many times as long `ours` takes as something else."""
    row = speedup(work, against, ours, base_seconds)
    return dataclasses.replace(row, value=1 / row.value, unit="times as long", at_most=at_most)
