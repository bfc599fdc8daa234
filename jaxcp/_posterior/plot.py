"""A posterior: the series with its fitted signal, the probability of a change, and the count."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._display import canvas
from jaxcp._errors import InputError
from jaxcp._inputs.timeline import Timeline
from jaxcp._numerics.host import Floats, Indices
from jaxcp._posterior.fitted import Fitted
from jaxcp._posterior.posterior import Posterior
from jaxcp._posterior.summary import observed

_MOST_COLUMNS = 6
_MOST_MARKED = 60  # more lines at changes than this would hide the series


def draw(post: Posterior, ax: Any, level: float, columns: Any) -> Any:
    """As many of the three panels as there are axes. A new figure may split the first."""
    timeline, size = post._timeline, post._solution.size
    y = observed(post._solution, timeline).reshape(size, -1)
    changes = np.searchsorted(timeline.present, post.changes)
    sharp = changes if len(changes) <= canvas.COLUMNS // 3 else changes[:0]
    at = np.unique(np.concatenate([canvas.bins(size), sharp - 1, sharp, [size - 1]]))
    try:
        signal, names = post._signal(at, level)
        signal = signal.reshape(3, len(at), -1)
    except InputError:  # a family of the user's own may define no signal
        signal, names = None, timeline.columns or tuple(map(str, range(y.shape[1])))
    series = _Series(timeline, y, changes, at, signal, names, level)
    if columns is None and len(names) > _MOST_COLUMNS and not series.coded:
        columns = _moved_first(post, names)
    groups = [chosen := _chosen(columns, names)]
    if ax is None and not series.coded and _differ_in_scale(y[:, chosen]):
        groups = [[i] for i in chosen]
    panels = canvas.panels(ax, (*_heights(len(groups), 2.9), 1.4, 1.2))
    for panel, group in zip(panels, groups, strict=False):
        series.draw(panel, group)
    _legend(panels[0])
    if len(panels) > len(groups):
        _changes(post, panels[len(groups)])
    if len(panels) > len(groups) + 1:
        _counts(post.count_probs, panels[-1])
    if ax is None:
        _share_time(panels[:-1])
        return panels[[0, -2, -1]]
    if len(panels) > 1:
        panels[1].set_xlim(panels[0].get_xlim())
    return ax


def _differ_in_scale(values: Floats) -> bool:
    """Whether one axis for all columns would flatten some of them to under half its height."""
    return bool(np.ptp(values) > 2 * np.ptp(values, 0).min())


def _heights(count: int, whole: float) -> list[float]:
    return [max(whole / count, 1.25)] * count


def _share_time(panels: Any) -> None:
    """Give a new column of panels one axis of time, labelled at its foot."""
    for panel in panels[1:]:
        panel.sharex(panels[0])
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False)
        panel.xaxis.offsetText.set_visible(False)
    panels[0].figure.align_ylabels()


def _name(ax: Any, name: str) -> None:
    """A column's name beside its axes, on up to three lines."""
    lines = textwrap.wrap(name, 16, max_lines=3, placeholder="...")
    ax.set_ylabel("\n".join(map(canvas.literal, lines)))


def _moved_first(post: Posterior, names: Sequence[str]) -> list[int]:
    """As many columns as are drawn, in their order. Those that moved are preferred."""
    entries = post._reported.entries(range(min(len(post.changes), _MOST_MARKED)))
    moved = {name for entry in entries for name in entry.get("columns", ())}
    return sorted(sorted(range(len(names)), key=lambda i: names[i] not in moved)[:_MOST_COLUMNS])


def _chosen(columns: Any, names: Sequence[str]) -> list[int]:
    if columns is None:
        return list(range(min(len(names), _MOST_COLUMNS)))
    known: dict[Any, int] = {key: i for i, name in enumerate(names) for key in (i, name)}
    asked = np.ravel(np.asarray(columns, object)).tolist()
    if not asked or not all(key in known for key in asked):
        raise InputError(f"columns={columns!r} is not among {list(names)}. Give some of those.")
    return [known[key] for key in asked]


class _Series(NamedTuple):
    """The rows that are present, and the signal with its band `at` some of them."""

    timeline: Timeline
    y: Floats
    changes: Indices
    at: Indices
    signal: Floats | None
    names: Sequence[str]
    level: float

    @property
    def coded(self) -> bool:
        """Whether y holds categories, and the signal their probabilities."""
        return len(self.names) != self.y.shape[1]

    def draw(self, ax: Any, chosen: list[int]) -> None:
        """Some columns on one axes."""
        timeline, y, changes = self[:3]

        def place(positions: Indices) -> Floats:
            return canvas.coordinates(ax.xaxis, timeline.stamps, timeline.present[positions])

        several = len(chosen) > 1 or self.coded
        for order, i in enumerate(chosen):
            colour = f"C{order}" if several else None
            if self.coded:
                rows = np.flatnonzero(y[:, 0] == i) if len(y) <= canvas.COLUMNS else changes[:0]
                below = np.full(len(rows), -0.04 * (order + 1))
                ax.plot(place(rows), below, "|", color=colour, ms=4)
            else:
                _observations(ax, place, y[:, i], colour)
            if self.signal is not None:
                alone = f"fit, with its {100 * self.level:g}% band"
                label = canvas.literal(self.names[i]) if several else alone
                mean, low, high = self.signal[:, :, i]
                canvas.band(ax, place(self.at), mean, low, high, label, colour or canvas.FIT)
        if 0 < len(changes) <= _MOST_MARKED:
            style = {"color": canvas.CHANGE, "linewidth": 0.9, "linestyle": "--", "label": "change"}
            ax.vlines(place(changes), 0, 1, transform=ax.get_xaxis_transform(), **style)
        if several:
            ax.set_ylabel("probability" if self.coded else "y")
        else:
            _name(ax, _column_name(timeline, self.names, chosen[0]))
        ax.margins(x=0.01)


def _column_name(timeline: Timeline, names: Sequence[str], i: int) -> str:
    if timeline.columns and len(timeline.columns) == len(names):
        return timeline.columns[i]
    return f"y[:, {i}]" if len(names) > 1 else "y"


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
    timeline = fitted._timeline
    parts = [part.reshape(len(part), -1)[timeline.present] for part in fitted]
    groups = [chosen := _chosen(None, fitted._names)]
    shares = parts[0].min() >= 0 and np.allclose(parts[0].sum(1), 1)  # of categories
    if ax is None and not shares and _differ_in_scale(np.concatenate(parts)[:, chosen]):
        groups = [[i] for i in chosen]
    panels = canvas.panels(None, _heights(len(groups), 3.2)) if ax is None else [canvas.axes(ax)]
    starts, band = canvas.bins(len(timeline.present)), f"fit, with its {100 * fitted.level:g}% band"
    for panel, group in zip(panels, groups, strict=True):
        x = canvas.coordinates(panel.xaxis, timeline.stamps, timeline.present[starts])
        for i in group:
            mean, low, high = (part[:, i] for part in parts)
            ends = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
            label = canvas.literal(fitted._names[i]) if len(group) > 1 else band
            canvas.band(
                panel, x, mean[starts], *ends, label, f"C{i}" if len(group) > 1 else canvas.FIT
            )
        _name(panel, band if len(group) > 1 else _column_name(timeline, fitted._names, group[0]))
    _legend(panels[0])
    if ax is None:
        _share_time(panels)
    return panels[0]
