"""A marginal posterior with its HPD set."""

from typing import Any

import numpy as np

from jaxcp._display import canvas
from jaxcp._errors import InputError
from jaxcp._marginals.marginal import Components, Discrete, Marginal
from jaxcp._marginals.outline import FARTHEST

_MOST_BARS = 150


def draw(marginal: Marginal, ax: Any, level: float) -> Any:
    """The density or the probabilities, shaded within the HPD set."""
    if isinstance(marginal, Components):
        return _intervals(marginal, ax, level)
    inside = marginal.hpd(level)
    ax = canvas.axes(ax)
    legend = f"{100 * level:g}% HPD set"
    if isinstance(marginal, Discrete):
        _probabilities(marginal, ax, inside, legend)
    else:
        _density(marginal, ax, inside, legend)
    ax.set_xlabel(canvas.literal(marginal.name))
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def _within(x: Any, ranges: list[tuple[Any, Any]]) -> Any:
    lows, highs = np.array(ranges).T
    nearest = np.searchsorted(lows, x, side="right") - 1
    return (nearest >= 0) & (x <= highs[nearest])


def _density(marginal: Marginal, ax: Any, inside: list[tuple[Any, Any]], legend: str) -> None:
    inside = np.clip(inside, -FARTHEST, FARTHEST).tolist()
    first, last = inside[0][0], inside[-1][1]
    low, high = np.clip(marginal.interval(0.999), -FARTHEST, FARTHEST)
    # Heavy tails would squeeze all that matters into a sliver.
    low, high = max(low, first - (last - first)), min(high, last + (last - first))
    x = np.union1d(np.linspace(min(low, first), max(high, last), 600), np.ravel(inside))
    density = marginal._outline(x)
    ax.plot(x, density, color=canvas.FIT, linewidth=1.5)
    shade = {"color": canvas.FIT, "alpha": 0.25, "linewidth": 0}
    ax.fill_between(x, density, where=_within(x, inside), label=legend, **shade)
    ax.set_ylabel("density")


def _probabilities(marginal: Discrete, ax: Any, inside: list[tuple[Any, Any]], legend: str) -> None:
    values, probs = marginal._values, marginal._probs
    low, high = marginal.interval(0.999)
    first = max(int(np.searchsorted(values, min(low, inside[0][0]))) - 2, 0)
    stop = int(np.searchsorted(values, max(high, inside[-1][1]))) + 3
    values, probs = values[first:stop], probs[first:stop]
    starts = canvas.bins(len(values))
    held = np.logical_or.reduceat(_within(values, inside), starts)
    values, probs = values[starts], np.maximum.reduceat(probs, starts)
    whole = values.dtype.kind in "iu"
    x = canvas.coordinates(ax.xaxis, marginal._stamps, values) if whole else values
    gaps = np.diff(np.unique(x))
    for chosen, colour, label in ((~held, canvas.DATA, None), (held, canvas.FIT, legend)):
        if 0 < len(gaps) < _MOST_BARS:
            ax.bar(x[chosen], probs[chosen], 0.8 * gaps.min(), color=colour, label=label)
        else:
            ax.vlines(x[chosen], 0, probs[chosen], color=colour, label=label)
    ax.set_ylabel("probability")


def _intervals(marginal: Components, ax: Any, level: float) -> Any:
    """One line for each component: its HPD set and its median."""
    parts = marginal._flat()
    if len(parts) > 100:
        raise InputError(f"{marginal.name} has {len(parts)} components. Plot one: [i].plot().")
    ax = canvas.axes(ax, (6.4, 1.2 + 0.3 * len(parts)))
    for row, part in enumerate(parts):
        lows, highs = np.array(part.hpd(level)).T
        ax.hlines(np.full(len(lows), row), lows, highs, color=canvas.FIT, alpha=0.4, linewidth=5)
        ax.plot(part.median, row, "o", color=canvas.FIT)
    ax.set_yticks(range(len(parts)), [canvas.literal(part.name) for part in parts])
    ax.set_ylim(len(parts) - 0.5, -0.5)
    ax.set_xlabel(f"median and {100 * level:g}% HPD set")
    return ax
