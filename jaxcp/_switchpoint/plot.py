"""Lines that meet, and where."""

from typing import Any

import numpy as np

from jaxcp._display import canvas, text
from jaxcp._marginals.marginal import Discrete, Marginal
from jaxcp._switchpoint.result import Switchpoint

_MOST_POINTS = 20_000


def draw(result: Switchpoint, ax: Any, level: float) -> Any:
    """The data with the fitted band, above the density of the switchpoint."""
    panels = canvas.panels(ax, (3.4, 1.6))
    top = panels[0]
    shown = canvas.bins(len(result._x), _MOST_POINTS)
    size = float(np.clip(60 / np.sqrt(len(shown)), 1, 5))
    top.plot(result._x[shown], result._y[shown], ".", color=canvas.DATA, markersize=1.5 * size)
    x, values = result._band(level)
    canvas.band(top, x, values[0], values[1], values[2], label=f"fit, with a {100 * level:g}% band")
    for j, location in enumerate(result.locations):
        label = None if j else "switchpoint"
        top.axvline(location.median, color=canvas.CHANGE, linewidth=1, label=label)
    top.set_title(f"P(a switchpoint): {text.probability(result.prob_change)}", loc="left")
    top.set_ylabel("y")
    top.legend(frameon=False)
    panels[-1].set_xlabel("x")
    for bottom in panels[1:]:
        bottom.sharex(top)
        for location in result._shown():
            _density(location, bottom)
        bottom.set_ylim(bottom=0)
        bottom.set_ylabel("density")
    return panels


def _density(location: Marginal, ax: Any) -> None:
    if isinstance(location, Discrete):
        ax.axvline(location.mode, color=canvas.CHANGE)
    else:
        grid = location._grid()
        starts = canvas.bins(len(grid), _MOST_POINTS)
        at = np.concatenate([grid[:1], grid[starts], grid[-1:]])
        heights = np.pad(np.maximum.reduceat(location.pdf(grid), starts), 1)
        ax.fill_between(at, heights, color=canvas.CHANGE, alpha=0.25, linewidth=0)
        ax.plot(at, heights, color=canvas.CHANGE, linewidth=1.2)
