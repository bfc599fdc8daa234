"""Reading a large file, against pandas."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from bench.harness import Row, Timing, cost, peak_megabytes, race
from bench.series import steps

TITLE = "Files"
_IMPORTS = """
import pandas
from jaxcp._files import bulk, hints, roles, table
"""
_OURS = """
found = table.FileTable(path, hints.Hints(lambda _: None))
found.numbers(roles.choose(found).values[0])
"""
_THEIRS = """
pandas.read_csv(path, parse_dates=["time"])
"""


def rows(quick: bool) -> Iterator[Row]:
    for zone in ("", "+02:00"):
        yield from _reading(100_000 if quick else 1_000_000, zone)


def _first_read(start: str, code: str) -> float:
    """Seconds for the first read in a new process, once its modules are imported."""
    timed = (
        f"{start}from time import perf_counter as now\nbefore = now(){code}print(now() - before)"
    )
    return float(subprocess.check_output([sys.executable, "-c", timed]))


def _reading(n: int, zone: str) -> Iterator[Row]:
    work = f"reading a CSV of {n:,} values, with times{' and offsets' * bool(zone)}"
    against = "pandas.read_csv, with dates parsed"
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "long.csv"))
        times = np.char.add((np.datetime64("2020-01-01T00:00:00") + np.arange(n)).astype(str), zone)
        pd.DataFrame({"time": times, "value": steps(n, 1000)}).to_csv(path, index=False)
        start = f"{_IMPORTS}path = {path!r}\n"
        ours, theirs = race(lambda: exec(start + _OURS, {}), lambda: exec(start + _THEIRS, {}))
        yield cost(work, against, ours, theirs.warm, 2)
        turns = [[_first_read(start, code) for code in (_OURS, _THEIRS)] for _ in range(3)]
        first, peer = np.median(turns, 0)
        yield cost(f"{work}, in a new process", against, Timing(first, first), peer, 2)
        idle, *peaks = (peak_megabytes(start + code) for code in ("", _OURS, _THEIRS))
        ratio = (peaks[0] - idle) / (peaks[1] - idle)
        yield Row(f"{work}: memory", against, ratio, "times as much", at_most=2)
