"""The default on untidy series, shuffled series, standard step signals and seasons."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxcp
from bench import scores, untidy
from bench.cases.automatic.accuracy import load
from bench.harness import Row

TITLE = "The default on untidy series"
SEEDS = 1000  # the first; those below it served in choosing the default's constants


def _changes(y: Any, **settings: Any) -> list[int]:
    return jaxcp.detect(y, progress=False, **settings).changes.tolist()


def _f1(true: list[int], reported: list[int], margin: int) -> float:
    return 2 * scores.matches(true, reported, margin) / (len(true) + len(reported))


def _recipes(count: int) -> Iterator[Row]:
    for name, make in untidy.RECIPES.items():
        right = 0
        for seed in range(SEEDS, SEEDS + count):
            random = np.random.default_rng(seed)
            case = make(random)
            unit = 1 if np.all(case.y % 1 == 0) else 10 ** random.uniform(-6, 6)
            right += case.is_right(_changes(unit * case.y))
        work = f"{name.capitalize()}: {count} series of various sizes and units"
        yield Row(work, "", 100 * right / count, "% right", at_least=90)


def _shuffled(count: int) -> Iterator[Row]:
    random = np.random.default_rng(SEEDS)
    groups = {"simulated series above": [make(random).y for make in untidy.RECIPES.values()]}
    if folder := os.environ.get("JAXCP_TCPD"):
        groups["real series"] = [y for y, _ in load(Path(folder)).values()]
    for name, series in groups.items():
        quiet = [
            np.mean([not _changes(random.permutation(y)) for _ in range(count)])
            for y in series
            if y.ndim == 1
        ]
        work = f"The {len(quiet)} {name}, each shuffled {count} times"
        yield Row(work, "", 100 * float(np.mean(quiet)), "% with no change", at_least=95)


def _signals(count: int) -> Iterator[Row]:
    import ruptures

    for name, slack in {
        "fms": 0.05,
        "mix": 0.05,
        "blocks": 0.05,
        "teeth10": 0.1,
        "stairs10": None,
    }.items():
        found = []
        for seed in range(SEEDS, SEEDS + count):
            y, true, sigma = untidy.standard_signal(name, np.random.default_rng(seed))
            search = ruptures.KernelCPD(kernel="linear", min_size=2).fit(y / sigma)
            exact = search.predict(pen=2 * np.log(len(y)))[:-1]
            ours = _changes(y, season=None if name == "teeth10" else "auto")
            found.append([_f1(true, one, max(3, len(y) // 100)) for one in (ours, exact)])
        mine, theirs = np.mean(found, 0).tolist()
        against = f"exact least squares, told the noise's size, penalty 2 log n: {theirs:.3f}"
        least = None if slack is None else round(theirs - slack, 3)
        yield Row(f"Fryzlewicz's {name}, {count} series", against, mine, "F1", at_least=least)


def _rbeast(y: Any, period: float) -> list[int]:
    import Rbeast

    quiet = {"quiet": True, "print_param": False, "print_progress": False, "print_warning": False}
    for seed in range(1, 6):  # now and then a chain gives NaN
        trend = Rbeast.beast(y, start=0, period=period, mcmc_seed=seed, **quiet).trend
        if np.isfinite(median := np.ravel(trend.ncp_median)[0]):
            break
    count = int(np.nan_to_num(median))
    return [int(change) for change in np.ravel(trend.cp)[:count] if np.isfinite(change)]


def _seasons(count: int) -> Iterator[Row]:
    kinds = {
        "a week of days": (300, 7),
        "a year of months": (240, 12),
        "a year of 16 days": (460, 365.25 / 16),
    }
    for name, (about, period) in kinds.items():
        found = []
        for seed in range(SEEDS, SEEDS + count):
            case = untidy.seasonal(np.random.default_rng(seed), about, period, 2, 4)
            methods: list[Callable[[Any], list[int]]] = [
                _changes,
                lambda y, p=period: _rbeast(y, p),
            ]
            found.append([_f1(list(case.changes), method(case.y), 5) for method in methods])
        mine, theirs = np.mean(found, 0).tolist()
        work = f"A step of 2 sigma under {name}, {count} series, no period given"
        against = f"Rbeast, told the period, its median number of changes: {theirs:.3f}"
        yield Row(work, against, mine, "F1", at_least=round(theirs, 3))


def rows(quick: bool) -> Iterator[Row]:
    for part, count in (_recipes, 30), (_shuffled, 20), (_signals, 40), (_seasons, 20):
        yield from part(1 if quick else count)
