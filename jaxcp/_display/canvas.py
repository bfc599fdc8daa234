"""What all pictures share: axes, colours, dates, thinning and saving."""

import datetime
import importlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._atomic import replacing
from jaxcp._display.text import printable, shortened
from jaxcp._errors import InputError

DATA, FIT, CHANGE = "#7a7f87", "#1f66b3", "#d1541f"
COLUMNS = 1500  # more points than this across a panel cannot be told apart


def pyplot() -> Any:
    """`matplotlib.pyplot`, which is slow to import and is not needed for axes that are given."""
    return importlib.import_module("matplotlib.pyplot")


def axes(ax: Any = None, size: tuple[float, float] = (6.4, 3.6)) -> Any:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        return tidy(pyplot().subplots(figsize=size, layout="constrained")[1])
    if not hasattr(ax, "fill_between"):
        raise InputError(f"ax={ax!r} is not a matplotlib Axes. Give one, or leave it out.")
    return ax


def panels(ax: Any, heights: Sequence[float], width: float = 8.0) -> NDArray[Any]:
    """The axes given, at most one for each height, or a new column of them, in inches."""
    if ax is None:
        column = pyplot().subplots(
            len(heights),
            figsize=(width, sum(heights)),
            height_ratios=heights,
            layout="constrained",
            squeeze=False,
        )[1][:, 0]
        return np.array([tidy(panel) for panel in column])
    given = np.ravel(np.asarray(ax, object))
    if not 1 <= len(given) <= len(heights):
        raise InputError(f"ax holds {len(given)} axes. Give 1 to {len(heights)}, or leave it out.")
    return np.array([axes(panel) for panel in given])


def tidy(ax: Any) -> Any:
    """`ax` without its top and right borders."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: object) -> str:
    """A user's text, such that matplotlib does not read it as mathematics."""
    return printable(label).replace("$", r"\$")


def coordinates(axis: Any, stamps: NDArray[Any] | None, rows: NDArray[Any]) -> NDArray[Any]:
    """Where `rows` go along `axis`, whose ticks are set to show the labels `stamps`.

    Dates and ascending numbers are placed by their value, and all else by its row.
    """
    from matplotlib import dates, ticker

    if stamps is not None:
        first = getattr(stamps[0], "start_time", stamps[0])  # a pandas Period
        if isinstance(first, np.datetime64 | datetime.date):
            chosen, zone = stamps[rows], getattr(first, "tzinfo", None)
            if chosen.dtype == object:
                chosen = np.array([getattr(label, "start_time", label) for label in chosen])
            axis.axis_date(zone)
            axis.set_major_locator(locator := dates.AutoDateLocator(zone, minticks=4, maxticks=9))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
            return np.asarray(dates.date2num(chosen))
        if stamps.dtype.kind in "iuf" and np.all(stamps[1:] >= stamps[:-1]):
            if stamps.dtype.kind != "f":
                axis.set_major_locator(
                    ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10])
                )
            axis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))
            return stamps[rows].astype(float)

    def tick(row: float, _: object) -> str:
        if stamps is None:
            return f"{row:,.0f}"
        return literal(shortened(stamps[int(row)], 19)) if 0 <= row < len(stamps) else ""

    # About 64 characters fit across a panel.
    widest = max(len(tick(row, None)) for row in (0, *rows[:: len(rows) // 20 + 1]))
    axis.set_major_locator(
        ticker.MaxNLocator(min(7, 64 // (widest + 2)), integer=True, steps=[1, 2, 5, 10])
    )
    axis.set_major_formatter(ticker.FuncFormatter(tick))
    return rows.astype(float)


def bins(size: int, most: int = COLUMNS) -> NDArray[np.intp]:
    """The first rows of at most `most` runs of about equal length, for `ufunc.reduceat`."""
    return np.arange(min(size, most)) * size // min(size, most)


def band(
    ax: Any, x: Any, centre: Any, low: Any, high: Any, label: str | None = None, colour: Any = FIT
) -> None:
    """A curve with a shaded band."""
    ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0, zorder=3)
    ax.plot(x, centre, color=colour, linewidth=1.5, label=label, zorder=4)


def save(ax: Any, path: str | os.PathLike[str], dpi: int = 130) -> None:
    """Write the figure of `ax` (one Axes or several) atomically, and close it.

    The format is that of the path's suffix.
    """
    figure = np.ravel(np.asarray(ax, object))[0].figure
    suffix, known = Path(path).suffix[1:].lower(), figure.canvas.get_supported_filetypes()
    try:
        if suffix not in known:
            raise InputError(f"Cannot tell the format of {path}. End it with .png, .svg or .pdf.")
        with replacing(path) as file:
            figure.savefig(file, format=suffix, dpi=dpi)
    finally:
        pyplot().close(figure)
