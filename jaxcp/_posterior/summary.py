"""A posterior's summary as text. It needs NumPy alone, since every command prints one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp._display import text
from jaxcp._inputs.timeline import Timeline, plain
from jaxcp._numerics.host import Floats
from jaxcp._solvers.solution import Solution

WIDTH = 64


def chart(solution: Solution, timeline: Timeline, labelled: bool) -> list[str]:
    """The series' first column, and beneath it the probability of a change, in `WIDTH` cells."""
    size = solution.size
    if size < 2:
        return []
    cells = min(size, WIDTH)
    starts, wide = np.arange(cells) * size // cells, max(1, WIDTH // size // 2 * 2)
    probs = np.add.reduceat(solution.change_probs, starts)
    lines = [("P(change)", probs)]
    y = np.asarray(solution.source.series.rows.y)[:size]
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


def changes(reported: Sequence[dict[str, Any]], timeline: Timeline) -> list[str]:
    """The table of the point estimate's changes."""
    if not reported:
        return ["No change is reported."]
    header = ["index", "label", "probability", "90% interval"]
    rows = [
        [
            change["index"],
            change["label"],
            text.probability(change["probability"]),
            " to ".join(str(plain(end)) for end in timeline.labels(np.array(change["interval"]))),
        ]
        for change in reported
    ]
    if timeline.stamps is None:
        header, *rows = ([row[0], *row[2:]] for row in (header, *rows))
    return text.table(header, rows)
