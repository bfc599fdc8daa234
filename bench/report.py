"""The recorded results as the manual's tables, and as a plot for each back end."""

import dataclasses
import json
import textwrap
from pathlib import Path
from typing import Any

from bench.harness import Row

RESULTS = Path(__file__).parent / "results"
PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
MARK = "<!-- What follows is written by `make bench`. -->"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _duration(seconds: float | None) -> str:
    if not seconds:
        return ""
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{_number(seconds * scale)} {unit}"


def _target(row: Row) -> str:
    if row.met is None:
        return ""
    bound = f"≥ {row.at_least:g}" if row.at_least is not None else f"≤ {row.at_most:g}"
    unit = {"times faster": " faster", "times as long": " as long"}.get(row.unit, "")
    bound += f"×{unit}" * bool(unit)
    return f"{bound}: {'met' if row.met else '**missed**'}"


def _result(row: Row) -> str:
    """The figure. A ratio of times is turned so that it is above 1."""
    value, unit = row.value, row.unit
    opposite = {"times faster": "times as long", "times as long": "times faster"}
    if unit in opposite and 0 < value < 1:
        value, unit = 1 / value, opposite[unit]
    return f"{_number(value)} {unit}".strip()


def describe(row: Row) -> str:
    """One row of a Markdown table."""
    # A first call that is hardly slower than the rest found its code compiled by an earlier row.
    compiling = row.compile_seconds if (row.compile_seconds or 0) > 0.1 else None
    times = (_duration(s) for s in (row.seconds, row.peer_seconds, compiling))
    cells = (
        row.work,
        row.against,
        _result(row),
        _target(row),
        *times,
    )
    return f"| {' | '.join(cell.replace('|', '/') for cell in cells)} |"


def _rows(record: dict[str, Any]) -> list[Row]:
    names = [field.name for field in dataclasses.fields(Row)]
    return [Row(*(row[name] for name in names)) for row in record["rows"]]


def _plot(records: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = [row for record in records for row in _rows(record) if row.observations and row.seconds]
    rows = list({row.work: row for row in rows}.values())  # one for each work, not each peer
    figure = Figure(figsize=(11, 1.2 + 0.24 * len(rows)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    places = range(len(rows))
    left.barh(places, [(row.observations or 0) / (row.seconds or 1) for row in rows], log=True)
    left.set_yticks(
        places, [textwrap.shorten(row.work.replace("`", ""), 80) for row in rows], fontsize=7
    )
    left.set(xlabel="observations a second, warm", ylim=(len(rows) - 0.5, -0.5))
    right.barh(places, [row.compile_seconds or 0 for row in rows], color="grey")
    right.set(xlabel="seconds to compile")
    figure.suptitle(records[0]["device"])
    figure.savefig(path, dpi=90)


def write() -> None:
    """Rewrite the page below its mark, from every recorded result."""
    lines = [PAGE.read_text().partition(MARK)[0] + MARK]
    for folder in sorted(path for path in RESULTS.iterdir() if path.is_dir()):
        records = [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]
        _plot(records, folder / "throughput.png")
        machines = sorted({f"{record['device']}, jax {record['jax']}" for record in records})
        lines += ["", f"## {folder.name.upper()}: {'; '.join(machines)}"]
        lines += ["", f"![Throughput](../bench/results/{folder.name}/throughput.png)"]
        if (folder / "scaling.png").exists():
            lines += ["", f"![Throughput by size](../bench/results/{folder.name}/scaling.png)"]
        for record in records:
            lines += ["", f"### {record['title']}", ""]
            lines += [
                "| work | against | result | target | jaxcp | other | compiling |",
                "|---" * 7 + "|",
            ]
            lines += map(describe, _rows(record))
    PAGE.write_text("\n".join(lines) + "\n")
