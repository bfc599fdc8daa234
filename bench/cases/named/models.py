"""Trends in counts, autoregressions, ranks and weights, against their peers."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import jaxcp
from bench.harness import Row, measure, once, race, speedup
from bench.scores import f1

TITLE = "Trends in counts, autoregressions, ranks and weights"

Floats = NDArray[np.float64]


def _changes(y: Floats, model: Any, **columns: Any) -> Any:
    return jaxcp.detect(y, model, **columns).changes


def _trends(quick: bool) -> Iterator[Row]:
    from tests.reference.count_trends import cases, posterior

    errors = [
        np.abs(jaxcp.detect(y, model, changes=jaxcp.Rate(0.2), **given).change_probs - right).max()
        for y, model, given in cases(4 if quick else 60)
        for right in [posterior(y, model, 0.2, **given).change_probs]
    ]
    work = f"trend=True: the largest error in a probability, over {len(errors)} short series"
    yield Row(work, "quadrature and enumeration", max(errors), "of probability", at_most=0.02)


def _oscillation(random: np.random.Generator, size: int) -> tuple[Floats, Any]:
    """An AR(2) series whose frequency changes twice."""
    marks, y = size * np.array([1, 2]) // 3 + random.integers(-20, 20, 2), random.normal(size=size)
    angles = np.repeat(random.permutation([0.5, 1.0, 1.6]), np.diff([0, *marks, size]))
    for t in range(2, size):
        y[t] += 1.8 * np.cos(angles[t]) * y[t - 1] - 0.81 * y[t - 2]
    return y, marks


def _autoregression(quick: bool) -> Iterator[Row]:
    import fastcpd
    import ruptures

    random, model = np.random.default_rng(0), jaxcp.Autoregression(2)
    series = [_oscillation(random, 240 if quick else 600) for _ in range(2 if quick else 20)]

    def pelt(y: Floats) -> Any:
        search = ruptures.Pelt("ar", params={"order": 2}, min_size=5).fit(y)
        return search.predict(pen=4 * np.log(len(y)))[:-1]

    ours, y = functools.partial(_changes, model=model), series[0][0]
    peers = {
        "ruptures' PELT with the ar cost, at every fifth row, told the variance": pelt,
        "fastcpd.detect_ar": lambda y: np.asarray(fastcpd.detect_ar(y, order=2).cp_set, int),
    }
    mine = np.mean([f1([marks], ours(y)) for y, marks in series])
    for name, peer in peers.items():
        theirs = np.mean([f1([marks], peer(y)) for y, marks in series])
        work = f"Autoregression(2), two changes of frequency in {len(y)} rows"
        yield Row(work, f"{name}: {theirs:.3f}", mine, "F1")
        timings = race(functools.partial(ours, y), functools.partial(peer, y), 3)
        yield speedup(work, name, timings[0], timings[1].warm, observations=len(y))


def _distributions(random: np.random.Generator, size: int, changes: int) -> tuple[Floats, Any]:
    """Segments of one kind of noise whose location, scale or shape changes."""
    noises = (
        lambda n: random.normal(size=n),
        lambda n: random.standard_t(2, n),
        lambda n: random.exponential(size=n) - 1,
        lambda n: random.choice([-0.95, 0.95], n) + 0.3 * random.normal(size=n),
    )
    marks = (np.arange(1, changes + 1) + random.uniform(-0.3, 0.3, changes)) * size / (changes + 1)
    level, scale, kind, parts = 0.0, 1.0, int(random.integers(3)), []
    for n in np.diff([0, *marks.astype(int), size]):
        parts.append(level + scale * noises[kind](n))
        match random.integers(3):
            case 0:
                level += scale * random.choice([-1, 1]) * random.uniform(0.8, 2)
            case 1:
                scale = 3.5 - scale
            case _:
                kind = 3 if kind < 3 else int(random.integers(3))
    return np.concatenate(parts), marks.astype(int)


def _ranks(quick: bool) -> Iterator[Row]:
    import ruptures

    random, model, runs = np.random.default_rng(0), jaxcp.Ranks(), 4 if quick else 200
    noises = {
        "Cauchy": random.standard_cauchy((runs, 200)),
        "Poisson(1), full of ties": random.poisson(1, (runs, 200)),
    }
    for name, ys in noises.items():
        alarms = np.mean([len(_changes(y, model)) > 0 for y in ys])
        yield Row(
            f"Ranks: false alarms on 200 rows of {name}", "", alarms, "of the series", at_most=0.05
        )
    series = [
        _distributions(random, 200 if quick else 600, i % 6) for i in range(3 if quick else 60)
    ]
    searches = [ruptures.KernelCPD("rbf", min_size=5).fit(y) for y, _ in series]
    best = max(
        np.mean(
            [f1([m], s.predict(pen=pen)[:-1]) for s, (_, m) in zip(searches, series, strict=True)]
        )
        for pen in np.geomspace(1, 20, 14)
    )
    mine = np.mean([f1([marks], _changes(y, model)) for y, marks in series])
    against = "ruptures' rbf kernel, with the penalty that is best on these series"
    yield Row(
        "Ranks: 0 to 5 changes in location, scale or shape", against, mine, "F1", at_least=best
    )
    y = _distributions(random, 500 if quick else 10_000, 10)[0]
    seconds = once(lambda: ruptures.KernelCPD("rbf", min_size=5).fit(y).predict(pen=5))
    ours = measure(functools.partial(_changes, y, model), 3)
    yield speedup(
        f"Ranks on {len(y):,} rows", "ruptures' rbf kernel in C", ours, seconds, 10, len(y)
    )


def _weights(quick: bool) -> Iterator[Row]:
    random, scores = np.random.default_rng(0), []
    for _ in range(2 if quick else 50):
        sizes = np.ceil(np.exp(random.uniform(0, 6, 200)))
        y = random.normal(np.repeat([0.0, 0.25], 100), 1 / np.sqrt(sizes))
        scores.append([f1([[100]], _changes(y, None, weights=w)) for w in (sizes, None)])
    mine, plain = np.mean(scores, 0)
    work = "The default on means of 1 to 400 values, with their sizes as weights"
    yield Row(work, "the same without weights", mine, "F1", at_least=plain)


def rows(quick: bool) -> Iterator[Row]:
    for part in (_trends, _autoregression, _ranks, _weights):
        yield from part(quick)
