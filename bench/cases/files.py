"""Reading a large file."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.harness import Row, Timing, cost, measure
from bench.series import steps
from jaxcp._files.hints import Hints
from jaxcp._files.table import Table

TITLE = "Files"


def _reading(n: int) -> Timing:
    stamps = np.datetime64("2020-01-01T00:00:00") + np.arange(n)
    lines = (
        f"{stamp},{value:.4f}"
        for stamp, value in zip(stamps.astype(str), steps(n, 1000), strict=True)
    )
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "long.csv")
        file.write_text("\n".join(["time,value", *lines]))

        def read() -> object:
            table = Table(str(file), Hints(print))
            return table.times(0), table.numbers(1)

        warm = measure(read, 3).warm
    return Timing(warm, warm)


def rows(quick: bool) -> Iterator[Row]:
    n = 10_000 if quick else 1_000_000
    work = f"reading a CSV of {n:,} times and values"
    yield cost(work, "a tenth of the rows", _reading(n), _reading(n // 10).warm, None)
