"""The picture of a component analysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp._display import canvas
from jaxcp._numerics.host import Floats

_MOST = 25  # bars


def draw(labels: Sequence[Any], influence: Floats, signs: Floats, name: str, ax: Any) -> Any:
    """Horizontal bars, the most influential component first."""
    order = np.argsort(-influence, kind="stable")[:_MOST]
    ax = canvas.axes(ax, (6.4, 1.4 + 0.28 * len(order)))
    rows, rose = np.arange(len(order)), signs[order] >= 0
    for chosen, colour, label in ((rose, canvas.CHANGE, "rose"), (~rose, canvas.FIT, "fell")):
        if chosen.any():
            ax.barh(rows[chosen], influence[order][chosen], color=colour, label=label)
    ax.set_yticks(rows, [canvas.literal(labels[i]) for i in order])
    ax.set_ylim(len(order) - 0.4, -0.6)
    shown = f" (the largest {_MOST} of {len(labels)})" if len(labels) > _MOST else ""
    ax.set_xlabel(f"share of the change in the {name}{shown}")
    ax.legend(frameon=False, loc="lower right")
    return ax
