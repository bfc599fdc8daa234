"""Pictures of a comparison of models and of a sensitivity curve."""

from typing import Any

import numpy as np

from jaxcp._plots import canvas
from jaxcp._results import text
from jaxcp._results.solution import Floats

_MOST_COUNTS = 5


def plot_comparison(probs: dict[str, float], weights: dict[str, float], ax: Any) -> Any:
    """A bar for each model's posterior probability, and a tick at its prior one."""
    ax = canvas.axes(ax, (6.4, 1.2 + 0.4 * len(probs)))
    rows = np.arange(len(probs))
    ax.barh(rows, list(probs.values()), color=canvas.FIT, height=0.6)
    ax.plot([weights[name] for name in probs], rows, "|", color=canvas.CHANGE, ms=22, mew=2)
    ax.set_yticks(rows, [f"{canvas.literal(n)}  {text.probability(p)}" for n, p in probs.items()])
    ax.set(xlim=(0, 1), ylim=(len(probs) - 0.5, -0.5))
    ax.set_xlabel("posterior probability (the tick is the prior)")
    return ax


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
