"""`Monitor` in chunks and a value at a time, and its memory over ten million values."""

from collections.abc import Iterator

import numpy as np

import jaxcp
from bench import harness
from bench.cases.long import series
from bench.harness import Row

TITLE = "Streams"
CAPACITY = 256


def monitor() -> jaxcp.Monitor:
    """A monitor with the peer's prior, rate and cap."""
    model = jaxcp.Normal(prior=jaxcp.NormalInverseGamma(0.0, 0.1, 1.0, 1.0))
    return jaxcp.Monitor(model, changes=jaxcp.Rate(1e-3), capacity=CAPACITY)


def endless(n: int) -> None:
    """Feed a monitor `n` values, of which it never holds more than a chunk."""
    watching, random = monitor(), np.random.default_rng(0)
    for _ in range(n // 10_000):
        watching.update(random.normal(size=10_000))


def rows(quick: bool) -> Iterator[Row]:
    """Throughput and latency against fast-bocpd, and growth in memory."""
    import fast_bocpd

    n, singles = (10_000, 50) if quick else (100_000, 1000)
    chunks = np.split(series(n), 10)

    def peer() -> fast_bocpd.BOCPD:
        prior, hazard = fast_bocpd.GaussianNIG(0.0, 0.1, 1.0, 1.0), fast_bocpd.ConstantHazard(1000)
        return fast_bocpd.BOCPD(prior, hazard, max_run_length=CAPACITY)

    ours, theirs = harness.race(
        lambda: list(map(monitor().update, chunks)),
        lambda: list(map(peer().batch_update, chunks)),
        1 if quick else 3,
    )
    against = f"fast-bocpd's batch_update, max_run_length={CAPACITY}, the same prior"
    work = f"Monitor, capacity {CAPACITY}, {n:,} values in 10 chunks"
    yield harness.speedup(work, against, ours, theirs.warm, 4.0, n)
    for work, update in (
        ("Monitor.update", monitor().update),
        ("fast-bocpd's update", peer().update),
    ):
        timing = harness.measure(lambda update=update: list(map(update, chunks[0][:singles])), 3)
        yield Row(f"{work}, one value", "", timing.warm / singles * 1e6, "microseconds")
    if not quick:
        code = "from bench.cases.streams import endless; endless({})"
        few, many = (harness.peak_megabytes(code.format(count)) for count in (10**5, 10**7))
        yield Row(
            "Monitor, 10,000,000 values",
            "100,000 values",
            many / few,
            "times the memory",
            at_most=1.1,
        )
