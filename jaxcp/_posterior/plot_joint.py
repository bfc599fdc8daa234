"""Joint posteriors as maps."""

from typing import Any

import numpy as np

from jaxcp._display import canvas
from jaxcp._inputs.timeline import Timeline
from jaxcp._marginals.marginal import Discrete
from jaxcp._numerics.host import Floats, Indices
from jaxcp._posterior.joint import JointDifference, JointLocation

_CELLS = 120


def _cells(axis: Any, rows: Indices, probs: Floats, timeline: Timeline) -> tuple[Indices, Floats]:
    """Runs of rows over nearly all the probability: their edges as rows, and along `axis`."""
    order = np.argsort(rows, kind="stable")
    low, high = Discrete("", rows[order], probs[order]).interval(0.98)
    low, high = max(low - 2, 1), min(high + 2, timeline.length - 1)
    run = -(-(high + 1 - low) // _CELLS)
    edges = np.append(np.arange(low, high + 1, run), high + 1)
    inside = np.minimum(edges, timeline.length - 1)
    before, after = (canvas.coordinates(axis, timeline.stamps, at) for at in (inside - 1, inside))
    return edges, np.where(edges > inside, 1.5 * after - 0.5 * before, (before + after) / 2)


def _map(ax: Any, x: Floats, y: Floats, values: Floats, label: str) -> None:
    from matplotlib.colors import PowerNorm

    # On a linear scale one sharp peak would leave the rest of the map blank.
    mesh = ax.pcolormesh(x, y, values.T, cmap="Blues", norm=PowerNorm(0.5, 0), rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)


def draw_locations(joint: JointLocation, ax: Any) -> Any:
    """The probability of each pair of positions, or of each block of them."""
    ax, (first, second) = canvas.axes(ax, (5.8, 4.6)), joint.pairs.T
    across, x = _cells(ax.xaxis, first, joint.probs, joint._timeline)
    up, y = _cells(ax.yaxis, second, joint.probs, joint._timeline)
    probs = np.histogram2d(first, second, (across - 0.5, up - 0.5), weights=joint.probs)[0]
    _map(ax, x, y, probs, "probability of each cell")
    ax.set(xlabel=f"change {joint._which[0]}", ylabel=f"change {joint._which[1]}")
    return ax


def draw_difference(joint: JointDifference, ax: Any) -> Any:
    """The probability of each position, times the density of the difference there."""
    ax = canvas.axes(ax, (6.4, 4.2))
    edges, x = _cells(ax.xaxis, joint.positions, joint.probs, joint._timeline)
    low, high = joint._within(0, len(joint.positions)).interval(0.98)
    margin = 0.2 * (high - low) or 1.0
    y = np.linspace(low - margin, high + margin, 81)
    density = np.zeros((len(edges) - 1, len(y) - 1))
    firsts = np.searchsorted(joint.positions, edges).tolist()
    for column, first, stop in zip(density, firsts, firsts[1:], strict=False):
        if (share := joint.probs[first:stop].sum()) > 1e-6:
            column[:] = share * np.diff(joint._within(first, stop).cdf(y)) / np.diff(y)
    _map(ax, x, y, density, "probability × density")
    ax.set(xlabel="position of the change", ylabel=canvas.literal(joint.name))
    return ax
