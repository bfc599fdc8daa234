"""The picture of a sensitivity curve."""

from typing import Any

import numpy as np

from jaxcp._display import canvas
from jaxcp._numerics.host import Floats

_MOST_COUNTS = 5


def plot_sensitivity(name: str, values: Floats, change: Floats, counts: Floats, ax: Any) -> Any:
    """The probability of a change, and of the likeliest counts if several were allowed."""
    ax, order = canvas.axes(ax), np.argsort(values)
    style = {"marker": "o" if len(values) <= 12 else None, "clip_on": False}
    ax.plot(values[order], change[order], color=canvas.FIT, lw=2, label="any change", **style)
    peaks = counts[:, 1:].max(0, initial=0)
    if np.count_nonzero(peaks) > 1:
        likeliest = np.sort(np.argsort(-peaks)[:_MOST_COUNTS])
        for i, r in enumerate(likeliest[peaks[likeliest] > 0.01] + 1):
            ax.plot(values[order], counts[order, r], "--", color=f"C{i + 1}", label=f"exactly {r}")
        ax.legend(frameon=False)
    if values.min() > 0 and values.max() > 20 * values.min():
        ax.set_xscale("log")
    ax.set(xlabel=canvas.literal(name), ylabel="probability of a change", ylim=(0, 1))
    return ax
