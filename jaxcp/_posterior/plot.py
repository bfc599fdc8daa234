"""A posterior: the series with its fitted signal, the probability of a change, and the count."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp._display import canvas
from jaxcp._errors import InputError
from jaxcp._numerics.host import Floats, Indices
from jaxcp._posterior.fitted import Fitted
from jaxcp._posterior.posterior import Posterior

_MOST_COLUMNS = 6
_MOST_MARKED = 60  # more lines at changes than this would hide the series


def draw(post: Posterior, ax: Any, level: float, columns: Any) -> Any:
    """As many of the three panels as there are axes."""
    panels = canvas.panels(ax, (2.9, 1.4, 1.2))
    _series(post, panels[0], level, columns)
    if len(panels) > 1:
        _changes(post, panels[1])
        if ax is None:
            panels[1].sharex(panels[0])
            panels[0].tick_params(labelbottom=False)
            panels[0].xaxis.offsetText.set_visible(False)
        else:
            panels[1].set_xlim(panels[0].get_xlim())
    if len(panels) > 2:
        _counts(post.count_probs, panels[2])
    if ax is None:
        panels[0].figure.align_ylabels()
    return panels if ax is None else ax


def _chosen(columns: Any, names: Sequence[str]) -> list[int]:
    if columns is None:
        return list(range(min(len(names), _MOST_COLUMNS)))
    known: dict[Any, int] = {key: i for i, name in enumerate(names) for key in (i, name)}
    asked = np.ravel(np.asarray(columns, object)).tolist()
    if not asked or not all(key in known for key in asked):
        raise InputError(f"columns={columns!r} is not among {list(names)}. Give some of those.")
    return [known[key] for key in asked]


def _series(post: Posterior, ax: Any, level: float, columns: Any) -> None:
    timeline, size = post._timeline, post._solution.size
    y = np.asarray(post._solution.source.series.rows.y)[:size].reshape(size, -1)

    def place(positions: Indices) -> Floats:
        return canvas.coordinates(ax.xaxis, timeline.stamps, timeline.present[positions])

    changes = np.searchsorted(timeline.present, post.changes)
    sharp = changes if len(changes) <= canvas.COLUMNS // 3 else changes[:0]
    at = np.unique(np.concatenate([canvas.bins(size), sharp - 1, sharp, [size - 1]]))
    try:
        signal, names = post._signal(at, level)
        signal = signal.reshape(3, len(at), -1)
    except InputError:  # a family of the user's own may define no signal
        signal, names = None, timeline.columns or tuple(map(str, range(y.shape[1])))
    chosen, several = _chosen(columns, names), len(names) > 1
    coded = len(names) != y.shape[1]  # y holds categories, and the signal their probabilities
    for order, i in enumerate(chosen):
        colour = f"C{order}" if several else None
        if coded:
            rows = np.flatnonzero(y[:, 0] == i) if size <= canvas.COLUMNS else changes[:0]
            ax.plot(place(rows), np.full(len(rows), -0.04 * (order + 1)), "|", color=colour, ms=4)
        else:
            _observations(ax, place, y[:, i], colour)
        if signal is not None:
            label = canvas.literal(names[i]) if several else f"fit, with its {100 * level:g}% band"
            mean, low, high = signal[:, :, i]
            canvas.band(ax, place(at), mean, low, high, label, colour or canvas.FIT)
    if 0 < len(changes) <= _MOST_MARKED:
        style = {"color": canvas.CHANGE, "linewidth": 0.9, "linestyle": "--", "label": "change"}
        ax.vlines(place(changes), 0, 1, transform=ax.get_xaxis_transform(), **style)
    name = timeline.columns[0] if timeline.columns and not several else "y"
    ax.set_ylabel("probability" if coded else canvas.literal(name))
    ax.margins(x=0.01)
    _legend(ax)


def _legend(ax: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        ax.legend(frameon=False, ncols=4, fontsize="small", **above)


def _observations(ax: Any, place: Any, values: Floats, colour: str | None) -> None:
    """Each row as a dot, or where they are too many the range of each run of rows."""
    style = {"color": colour or canvas.DATA, "alpha": 0.35 if colour else 0.7, "linewidth": 0}
    starts = canvas.bins(len(values))
    if len(values) <= 4 * canvas.COLUMNS:
        size = float(np.clip(60 / np.sqrt(len(values)), 2, 7))
        ax.plot(place(np.arange(len(values))), values, ".", ms=size, **style)
    else:
        low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        ax.vlines(place(starts), low, high, **style | {"linewidth": 0.6, "alpha": 0.35})


def _changes(post: Posterior, ax: Any) -> None:
    timeline, probs = post._timeline, post._solution.change_probs
    run = -(-len(probs) // (canvas.COLUMNS // 2))
    starts = np.arange(0, len(probs), run)
    # A sum keeps a change visible whose probability is spread over rows that share a pixel.
    heights = np.add.reduceat(probs, starts)
    middles = np.minimum(starts + run // 2, len(probs) - 1)
    x = canvas.coordinates(ax.xaxis, timeline.stamps, timeline.present[middles])
    width = float(np.clip(350 / len(starts), 1, 8))
    ax.vlines(x, 0, heights, color=canvas.CHANGE, linewidth=width)
    ax.set_ylim(0, 1.05 * max(heights.max(), 0.1))
    ax.set_ylabel("P(change)" if run == 1 else f"changes per\n{run:,} rows")


def _counts(probs: Floats, ax: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    likely = np.flatnonzero(probs > 1e-3 * probs.max())
    first = 0 if likely[0] < 10 else likely[0] - 1
    shown = np.arange(first, min(likely[-1] + 2, len(probs)))
    ax.bar(shown, probs[shown], 0.7, color=canvas.FIT)
    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    ax.set_xlim(first - 0.7, max(shown[-1], first + 4) + 0.7)
    ax.set(xlabel="number of changes", ylabel="probability")


def draw_fitted(fitted: Fitted, ax: Any) -> Any:
    """The signal and its band, without the series."""
    ax, timeline = canvas.axes(ax, (8, 3.2)), fitted._timeline
    starts = canvas.bins(len(timeline.present))
    x = canvas.coordinates(ax.xaxis, timeline.stamps, timeline.present[starts])
    several = len(fitted._names) > 1
    for i in _chosen(None, fitted._names):
        mean, low, high = (part.reshape(len(part), -1)[timeline.present, i] for part in fitted)
        ends = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
        label = canvas.literal(fitted._names[i]) if several else None
        canvas.band(ax, x, mean[starts], *ends, label, f"C{i}" if several else canvas.FIT)
    ax.set_ylabel(f"fit, with its {100 * fitted.level:g}% band")
    _legend(ax)
    return ax
