"""The picture of an `EventPosterior`."""

from typing import Any

import numpy as np

from jaxcp._display import canvas

_POINTS = 300
_BINS = 100


def draw(posterior: Any, ax: Any, level: float) -> Any:
    """The rate above a rug of the events, and the expected number of changes in each bin."""
    panels, knots = canvas.panels(ax, (2.8, 1.5)), posterior._knots

    def along(panel: Any, since: Any) -> Any:
        return canvas.coordinates(panel.xaxis, posterior._clock.label(since), np.arange(len(since)))

    top, grid = panels[0], np.linspace(0, knots[-1], _POINTS)
    x = along(top, grid)
    low, high = posterior._band(grid, level)
    canvas.band(top, x, posterior._mean(grid), low, high, f"mean and {level:.0%} band")
    events = np.interp(knots[1:-1][canvas.bins(len(knots) - 2)], grid, x) if len(knots) > 2 else []
    rug = top.get_xaxis_transform()
    top.vlines(events, 0, 0.04, transform=rug, color=canvas.DATA, linewidth=0.6, label="events")
    for time in np.interp(posterior._estimate, grid, x):
        top.axvline(time, color=canvas.CHANGE, linewidth=1, linestyle="--")
    top.set(ylabel="rate", xlim=(x[0], x[-1]), ylim=(0, None))
    top.legend(frameon=False)
    if len(panels) > 1:
        times = posterior._times
        numbers, edges = np.histogram(times[times < knots[-1]], _BINS, (0, knots[-1]))
        panels[1].stairs(
            numbers / len(times), along(panels[1], edges), fill=True, color=canvas.CHANGE
        )
        panels[1].set(ylabel="changes in bin", xlabel="time", xlim=(x[0], x[-1]))
    return panels
