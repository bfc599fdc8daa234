"""The change probabilities of a batch, as an image on one axis of time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp._display import canvas, text
from jaxcp._inputs import arrays

_MOST_NAMED = 40
_MOST_ROWS = 500
_MOST_COLUMNS = 400


def _places(stamps: Sequence[Any]) -> tuple[Any, list[Any] | None]:
    """The labels that any series has, in order, and where each series' rows are among them."""
    if any(labels is None for labels in stamps):
        return None, None
    if all(labels is stamps[0] for labels in stamps):
        return stamps[0], None
    longest = max(stamps, key=len)
    if longest.dtype.kind in "iuf" or arrays.is_time(longest[0]):
        try:
            union = np.unique(np.concatenate(stamps))
            return union, [np.searchsorted(union, labels) for labels in stamps]
        except TypeError:  # labels of different kinds
            return None, None
    known = {label: i for i, label in enumerate(longest)}  # text has no order but this one
    if len(known) == len(longest) and all(known.keys() >= set(labels) for labels in stamps):
        return longest, [np.array([known[label] for label in labels]) for labels in stamps]
    return None, None


def draw(series: Sequence[Any], stamps: Sequence[Any], names: Sequence[Any] | None, ax: Any) -> Any:
    """A row for each of `series`, grey where it has no data. A cell sums the probability in it.

    `stamps` has the labels of each series that has an answer, or None. Without `names` the rows
    are numbered.
    """
    from matplotlib.ticker import MaxNLocator

    answered = [i for i, probs in enumerate(series) if len(probs) and not np.isnan(probs[0])]
    union, places = _places([stamps[i] for i in answered] or [None])
    length = max(map(len, series)) if union is None else len(union)
    starts, down = canvas.bins(length, _MOST_COLUMNS), -(-len(series) // _MOST_ROWS)
    cells = np.repeat(np.arange(len(starts)), np.diff(starts, append=length))
    image = np.full((-(-len(series) // down), len(starts)), np.nan)
    for order, i in enumerate(answered):
        cell = cells[: len(series[i])] if places is None else cells[places[order]]
        span = slice(cell.min(), cell.max() + 1)
        sums = np.bincount(cell, series[i], len(starts))
        image[i // down, span] = np.fmax(image[i // down, span], sums[span])
    ax = canvas.axes(ax, (8, float(np.clip(1.4 + 0.2 * len(series), 2.6, 9 if names else 5))))
    x = canvas.coordinates(ax.xaxis, union, starts)
    step = np.median(np.diff(x)) if len(starts) > 1 else 1
    edges = np.append(x, x[-1] + step) - step / 2 * len(starts) / length
    heights = down * np.arange(len(image) + 1) - 0.5
    shown = ax.pcolormesh(edges, heights, image, cmap="Blues", vmin=0, vmax=1, rasterized=True)
    ax.figure.colorbar(shown, ax=ax, label="P(change)")
    ax.set(facecolor="0.85", ylim=(len(series) - 0.5, -0.5), xlabel="index" * (union is None))
    if names and len(series) <= _MOST_NAMED:
        ax.set_yticks(
            range(len(series)), [canvas.literal(text.shortened(name, 30)) for name in names]
        )
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set_ylabel("series")
    return ax
