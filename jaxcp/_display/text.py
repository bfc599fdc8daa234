"""Results as text."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._inputs.timeline import plain

_BLOCKS, _ASCII = " ▁▂▃▄▅▆▇█", " _.-:=+*#"


class Text(str):
    """A string that a prompt or a notebook shows as it would be printed."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def printable(value: object) -> str:
    """A user's text with control characters spelled out, so that a terminal does not obey them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def shortened(value: object, most: int) -> str:
    """A name in at most `most` characters. Its middle goes, since names often differ at the end."""
    name, head = str(value), (most - 3) // 2
    return name if len(name) <= most else f"{name[:head]}...{name[head + 3 - most :]}"


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    """The lines of a table, with each column aligned to the right."""
    cells = [[printable(entry) for entry in row] for row in (header, *rows)]
    widths = [max(len(row[i]) for row in cells) for i in range(len(header))]
    return ["  ".join(c.rjust(w) for c, w in zip(row, widths, strict=True)) for row in cells]


def probability(value: float) -> str:
    """Three decimals, without claiming certainty."""
    return ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"


def cell(value: Any) -> str:
    """A number to four figures, or a label."""
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e12 else f"{value:.4g}"
    return str(plain(value))


def columns(named: Mapping[str, Any], most: int = 20) -> list[str]:
    """The lines of a table of columns. The middle of a long one is left out."""
    length = len(next(iter(named.values())))
    shown = range(length) if length <= most else [*range(most // 2), *range(-most // 2, 0)]
    rows = [[cell(column[i]) for column in named.values()] for i in shown]
    if length > most:
        rows.insert(most // 2, ["..."] * len(named))
    return table(list(named), rows)


def bars(heights: NDArray[Any]) -> str:
    """Heights from 0 to 1 as one line of blocks, in ASCII if standard output has no blocks."""
    try:
        _BLOCKS.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
        symbols = _BLOCKS
    except (UnicodeError, LookupError):
        symbols = _ASCII
    return "".join(symbols[i] for i in np.rint(8 * np.clip(heights, 0, 1)).astype(int))
