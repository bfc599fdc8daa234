"""A posterior's summary as text. It needs NumPy alone, since every command prints one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp._display import text
from jaxcp._inputs.timeline import Timeline, plain
from jaxcp._models.contract import Row
from jaxcp._numerics.host import Floats
from jaxcp._solvers.solution import Solution

WIDTH = 64
MOST = 50  # changes that are all printed

_ENDS = 10  # of more, those printed at each end
_COLUMNS = 5  # that are described for one change


def observed(solution: Solution, timeline: Timeline) -> Floats:
    """y as it was given, in the rows that are present."""
    if timeline.season is not None:
        return timeline.season.observed
    return np.asarray(solution.source.series.rows.y)[: solution.size]


def chart(solution: Solution, timeline: Timeline, labelled: bool) -> list[str]:
    """The series' first column, and beneath it the probability of a change, in `WIDTH` cells."""
    size = solution.size
    if size < 2:
        return []
    cells = min(size, WIDTH)
    starts, wide = np.arange(cells) * size // cells, max(1, WIDTH // size // 2 * 2)
    probs = np.add.reduceat(solution.change_probs, starts)
    lines = [("P(change)", probs)]
    y = observed(solution, timeline)
    if not labelled:
        means = np.add.reduceat(y.reshape(size, -1)[:, 0], starts) / np.diff(starts, append=size)
        heights = (means - means.min()) / (np.ptp(means) or 1)
        name = timeline.columns[0] if timeline.columns else "y" if y.ndim == 1 else "y[:, 0]"
        lines.insert(0, (text.printable(name)[:12], (1 + 7 * heights) / 8))
    margin = max(len(name) for name, _ in lines)
    drawn = [f"{name:>{margin}} |{text.bars(np.repeat(row, min(wide, 2)))}|" for name, row in lines]
    first, last = (text.printable(plain(end)) for end in timeline.labels(timeline.present[[0, -1]]))
    room = max(cells * min(wide, 2) - len(first), len(last) + 1)
    return [*drawn, f"{'':{margin}}  {first}{last:>{room}}"]


def counts(count_probs: Floats) -> str:
    """The most probable counts."""
    likely = np.sort(np.argsort(-count_probs, kind="stable")[:4])
    shown = (f"{r}: {text.probability(count_probs[r])}" for r in likely if count_probs[r] > 0)
    return f"Number of changes  {'   '.join(shown)}"


def shown(count: int) -> list[int]:
    """Which of `count` changes a summary prints: all, or the first and the last few."""
    return list(range(count)) if count <= MOST else [*range(_ENDS), *range(count - _ENDS, count)]


def changes(rows: Sequence[tuple[Any, dict[str, Any]]], count: int, labelled: bool) -> list[str]:
    """The table of the rows that are `shown` out of `count`: each a series' name and a change."""
    named, matched = rows[0][0] is not None, "match_probability" in rows[0][1]
    header = ["series"] * named + ["index"] + ["label"] * labelled + ["probability"]
    header += ["P(match)"] * matched + ["90% interval"]
    cells, words = [], [["what changed"]]
    for name, change in rows:
        chances = [change["probability"]] + [change.get("match_probability")] * matched
        cells.append(
            [text.shortened(name, 40)] * named
            + [change["index"]]
            + [change["label"]] * labelled
            + [text.probability(chance) for chance in chances]
            + ["{} to {}".format(*change["label_interval"])]
        )
        first, *rest = in_words(change)
        rest += [f"and {change['more']:,} more in this series"] if "more" in change else []
        words.append([f"possible: {first}" if change.get("possible") else first, *rest])
    blocks = [
        [f"{'' if i else line:{len(line)}}  {text.printable(part)}" for i, part in enumerate(parts)]
        for line, parts in zip(text.table(header, cells), words, strict=True)
    ]
    if count > len(rows):
        blocks.insert(1 + _ENDS, [f"... and {count - len(rows):,} more ..."])
    return [line for block in blocks for line in block]


def unit_of_levels(rows: Row, timeline: Timeline) -> list[str]:
    """A line that says what a level is for, if the user gave trials or exposures."""
    if rows.trials is not None:
        return ["Levels are for one trial."]
    exposure, season = rows.exposure, timeline.season
    if exposure is not None and season is not None and season.in_exposure:
        factors = season.parts(season.time[timeline.present])[0]
        exposure = None if np.allclose(exposure[: len(factors)], factors) else exposure
    return [] if exposure is None else ["Levels are for one unit of exposure."]


def by_column(change: dict[str, Any]) -> dict[str | None, dict[str, Any]]:
    """A change's figures for each column of y. The only column has the name None."""
    if "columns" not in change:
        return {} if change["jump"] is None else {None: change}
    keys = [k for k in ("before", "after", "jump", "percent", "slope", "spread") if k in change]
    return {
        name: {key: change[key][name] for key in keys}
        | {"kinds": change["column_kinds"].get(name, [])}
        for name in change["jump"]
    }


def in_words(change: dict[str, Any]) -> list[str]:
    """What a change did, in a line for each kind and column."""
    columns = by_column(change)
    if "columns" not in change:
        return _clauses(columns[None], True) if columns else ["the model cannot say what"]
    moved = change["columns"]
    lines = [f"{name}: {part}" for name in moved[:_COLUMNS] for part in _clauses(columns[name])]
    if len(moved) > _COLUMNS:
        lines.append(f"and {len(moved) - _COLUMNS:,} more columns")
    return lines or ["no one column clearly"]


def _clauses(own: dict[str, Any], alone: bool = False) -> list[str]:
    """One column's kinds with their values. If it is `alone`, also its level in any case."""
    kinds, clauses = own["kinds"], []
    for kind in kinds:
        if kind == "level":
            clauses.append(f"level {_level(own)}")
        elif kind in own:
            pair = own[kind]["before"], own[kind]["after"]
            scale = min(pair) if kind == "spread" else max(map(abs, pair))
            values = " -> ".join(_rounded(value, scale, "+" * (kind == "slope")) for value in pair)
            clauses.append(f"{kind} {values}{' a row' * (kind == 'slope')}")
        elif len(own.get("coefficients", {}).get("before", ())) in range(1, _COLUMNS + 2):
            sides = (", ".join(f"{c:.3g}" for c in side) for side in own["coefficients"].values())
            clauses.append("{}: coefficients [{}] -> [{}]".format(kind, *sides))
        else:
            clauses.append(kind)
    if not alone or "level" in kinds or (kinds and "coefficients" in own):
        return clauses
    if own["jump"]["interval"] == [0, 0]:
        return [*clauses, f"the level stays at {own['before']:.4g}"]
    return [*(clauses or ["the kind is unclear"]), f"no clear jump: {_level(own)}"]


def _level(own: dict[str, Any]) -> str:
    step, (low, high) = own["jump"]["mean"], own["jump"]["interval"]
    before, after = (_rounded(own[side], high - low) for side in ("before", "after"))
    step, low, high = (_rounded(value, high - low, "+") for value in (step, low, high))
    share = "" if own["percent"] is None else f", {_percent(own['percent'])}"
    return f"{before} -> {after}, {step} ({low} to {high}){share}"


def _percent(value: float) -> str:
    return f"{value:+,.0f}%" if abs(value) >= 9.95 else f"{value:+.2g}%"


def _rounded(value: float, width: float, sign: str = "") -> str:
    """`value` to the second significant digit of `width`."""
    width = max(width or abs(value) / 100, abs(value) * 1e-14) or 1.0
    decimals = 1 - math.floor(math.log10(width))
    if -9 < decimals < 9 and abs(value) < 1e16:
        return f"{round(value, decimals) + 0:{sign}.{max(decimals, 0)}f}"
    digits = decimals + 1 + math.floor(math.log10(abs(value) or width))
    return f"{value:{sign}.{max(digits, 1)}g}"
