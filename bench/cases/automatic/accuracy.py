"""The default on real series with marked changes, beside ruptures and Rbeast.

The series are from the Turing Change Point Dataset (van den Burg and Williams, arXiv:2003.06222).
They have their own licences and are not in this project. Set JAXCP_TCPD to a folder that holds
`annotations.json` and each series' JSON file, at any depth.
"""

import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import jaxcp
from bench import scores
from bench.harness import Row

TITLE = "The default on real series"

Values = NDArray[np.float64]


def load(folder: Path) -> dict[str, tuple[Values, list[list[int]]]]:
    """The real series that have one column and no gaps, each with its annotators' marks."""
    files = {path.stem: path for path in folder.rglob("*.json")}
    if "annotations" not in files:
        raise FileNotFoundError(f"JAXCP_TCPD is {folder}, which holds no annotations.json.")
    found = {}
    for name, marks in sorted(json.loads(files["annotations"].read_text()).items()):
        if name in files and not name.startswith("quality_control"):
            columns = [column["raw"] for column in json.loads(files[name].read_text())["series"]]
            if len(columns) == 1 and None not in columns[0]:
                found[name] = np.array(columns[0], np.float64), list(marks.values())
    return found


def _ruptures(y: Values) -> list[int]:
    import ruptures

    return ruptures.Pelt().fit_predict((y - y.mean()) / y.std(), pen=2 * np.log(len(y)))[:-1]


def _rbeast(y: Values) -> list[int]:
    import Rbeast

    quiet = {"quiet": True, "print_param": False, "print_progress": False, "print_warning": False}
    trend = Rbeast.beast(y, start=0, season="none", mcmc_seed=1, **quiet).trend
    count = int(np.ravel(trend.ncp_median)[0])
    return sorted(int(change) for change in np.ravel(trend.cp)[:count] if np.isfinite(change))


METHODS: dict[str, Callable[[Values], list[int]]] = {
    "`jaxcp.detect(y)`": lambda y: jaxcp.detect(y).changes.tolist(),
    "ruptures' `Pelt()` on standardised values; it has no default penalty, so 2 log n": _ruptures,
    'Rbeast with `season="none"`, its median number of changes': _rbeast,
    "Reporting no change": lambda y: [],
}


def rows(quick: bool) -> Iterator[Row]:
    if not os.environ.get("JAXCP_TCPD"):
        return
    series = list(load(Path(os.environ["JAXCP_TCPD"])).values())
    series = sorted(series, key=lambda pair: len(pair[0]))[:2] if quick else series
    for name, method in METHODS.items():
        found = [(marks, method(y), len(y)) for y, marks in series]
        covering = float(np.mean([scores.covering(*case) for case in found]))
        f1 = float(np.mean([scores.f1(marks, reported) for marks, reported, _ in found]))
        work, ours = f"{name}: mean over {len(series)} series", "jaxcp" in name
        yield Row(work, "", covering, "covering", at_least=0.72 if ours else None)
        yield Row(work, "", f1, "F1", at_least=0.78 if ours else None)
