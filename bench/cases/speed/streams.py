"""`Monitor` in chunks and a value at a time, and its memory over ten million values."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter

import jaxcp
from bench import harness
from bench.cases.speed.long import series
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


NOISES = {
    "normal": lambda random, n: random.normal(size=n),
    "lognormal": lambda random, n: random.lognormal(3, 1, n),
    "AR(1) at 0.8": lambda random, n: lfilter([1], [1, -0.8], random.normal(size=n)),
    "Student's t, 3 degrees of freedom": lambda random, n: random.standard_t(3, n),
    "Poisson counts with mean 1": lambda random, n: random.poisson(1, n),
}


def alarms(streams: int) -> Iterator[Row]:
    """False alarms and delays, under the default model and under `Normal()`."""
    after = np.arange(1000) >= 500
    for name, model in (("Monitor()", None), ("Monitor(Normal())", jaxcp.Normal())):
        for noise, draw in NOISES.items():
            ys = (draw(np.random.default_rng(1000 + seed), 10_000) for seed in range(streams))
            mean = np.mean([len(jaxcp.Monitor(model).update(y).alarms) for y in ys])
            yield Row(f"{name}, 10,000 rows: {noise}", "", float(mean), "false alarms")
        for change, shift, factor in (("a step of 1 sd", 1, 1), ("twice the spread", 0, 2)):
            delays = []
            for noise in np.random.default_rng(1000).normal(size=(2 * streams, 1000)):
                report = jaxcp.Monitor(model).update(np.where(after, shift + factor * noise, noise))
                raised = [alarm.raised_at for alarm in report.alarms if alarm.raised_at >= 500]
                delays.append(min(raised, default=1000) - 500)
            yield Row(f"{name}, median delay: {change}", "", float(np.median(delays)), "rows")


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
    yield harness.speedup(work, against, ours, theirs.warm, 6.0, n)
    one, other = (
        harness.measure(lambda update=update: list(map(update, chunks[0][:singles])), 3)
        for update in (monitor().update, peer().update)
    )
    work = f"Monitor.update, {singles:,} values one at a time"
    yield harness.cost(work, "fast-bocpd's update", one, other.warm, at_most=4)
    yield from alarms(1 if quick else 20)
    if not quick:
        code = "from bench.cases.speed.streams import endless; endless({})"
        few, many = (harness.peak_megabytes(code.format(count)) for count in (10**5, 10**7))
        yield Row(
            "Monitor, 10,000,000 values",
            "100,000 values",
            many / few,
            "times the memory",
            at_most=1.1,
        )
