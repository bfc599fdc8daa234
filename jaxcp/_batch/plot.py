"""The change probabilities of a batch, as an image."""

from typing import Any

import numpy as np

from jaxcp._display import canvas

_PIXELS = 1000


def plot_batch(change_probs: Any, ax: Any) -> Any:
    """One row for each series. A pixel shows the largest probability that it covers."""
    count, length = len(change_probs), max(map(len, change_probs))
    down, across = -(-count // _PIXELS), -(-length // _PIXELS)
    image = np.full((-(-count // down), -(-length // across)), np.nan)
    for i, probs in enumerate(change_probs):
        if len(probs):
            peaks = np.fmax.reduceat(probs, np.arange(0, len(probs), across))
            image[i // down, : len(peaks)] = np.fmax(image[i // down, : len(peaks)], peaks)
    ax = canvas.axes(ax)
    extent = (-0.5, image.shape[1] * across - 0.5, len(image) * down - 0.5, -0.5)
    shown = ax.imshow(image, cmap="Blues", vmin=0, vmax=1, aspect="auto", extent=extent)
    ax.figure.colorbar(shown, ax=ax, label="P(change)")
    ax.set(xlabel="index", ylabel="series")
    return ax
