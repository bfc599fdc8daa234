"""The change probabilities of several series, as an image on one axis of time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp._display import canvas
from jaxcp._posterior.posterior import Posterior

_MOST_NAMED = 40
_MOST_ROWS = 500
_MOST_COLUMNS = 400


def _places(posts: list[Posterior]) -> tuple[Any, list[Any]]:
    """The labels that any series has, in order, and where each series' rows are among them."""
    stamps: list[Any] = [post._timeline.stamps for post in posts]
    if stamps[0] is not None and not any(isinstance(labels[0], str) for labels in stamps):
        union = np.unique(np.concatenate(stamps))
        return union, [np.searchsorted(union, labels) for labels in stamps]
    if stamps[0] is not None:  # text has no order but that of the longest series
        longest = max(stamps, key=len)
        known = {label: i for i, label in enumerate(longest)}
        if len(known) == len(longest) and all(known.keys() >= set(labels) for labels in stamps):
            return longest, [np.array([known[label] for label in labels]) for labels in stamps]
    return None, [np.arange(len(post.change_probs)) for post in posts]


def draw(series: Mapping[str, Posterior], ax: Any) -> Any:
    """A row for each series, grey where it has no data. A cell sums the probability within it."""
    posts = list(series.values())
    stamps, places = _places(posts)
    length = max(int(rows.max()) for rows in places) + 1
    starts, down = canvas.bins(length, _MOST_COLUMNS), -(-len(posts) // _MOST_ROWS)
    image = np.full((-(-len(posts) // down), len(starts)), np.nan)
    for i, (post, rows) in enumerate(zip(posts, places, strict=True)):
        cell = np.searchsorted(starts, rows, "right") - 1
        span = slice(cell.min(), cell.max() + 1)
        sums = np.bincount(cell, post.change_probs, len(starts))
        image[i // down, span] = np.fmax(image[i // down, span], sums[span])
    ax = canvas.axes(ax, (8, float(np.clip(1.4 + 0.2 * len(posts), 2.6, 9))))
    x = canvas.coordinates(ax.xaxis, stamps, np.append(starts, length - 1))
    step = np.median(np.diff(x[:-1])) if len(starts) > 1 else 1
    edges = np.append(x[:-1], x[-2] + step) - step / 2 * len(starts) / length
    heights = down * np.arange(len(image) + 1) + 0.5
    shown = ax.pcolormesh(edges, heights, image, cmap="Blues", vmin=0, vmax=1, rasterized=True)
    ax.figure.colorbar(shown, ax=ax, label="P(change)")
    ax.set(facecolor="0.85", ylim=(len(posts) + 0.5, 0.5), xlabel="index" if stamps is None else "")
    if len(posts) <= _MOST_NAMED:
        ax.set_yticks(range(1, len(posts) + 1), [canvas.literal(name[:30]) for name in series])
    else:
        ax.set_ylabel("series, the clearest change first")
    return ax
