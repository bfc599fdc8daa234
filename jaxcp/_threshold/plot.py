"""Threshold switching: the rows by regime, the posterior of pi, and predictions."""

from typing import Any

import numpy as np

from jaxcp._display import canvas
from jaxcp._marginals.marginal import Components
from jaxcp._threshold.prediction import RegimePrediction
from jaxcp._threshold.result import ThresholdPosterior
from jaxcp._threshold.splits import Cuts, Wedges

_MOST_POINTS = 5000
_COLOURS = canvas.FIT, canvas.CHANGE


def draw(fit: ThresholdPosterior, ax: Any) -> Any:
    """The rows, against one z or in the plane of the first two, above the posterior of pi."""
    panels = canvas.panels(ax, (3.4, 2.2))
    _rows(fit, panels[0])
    if len(panels) > 1:
        fit.location.plot(panels[1])
        if isinstance(fit._cells, Wedges):
            panels[1].set_xlabel("angle of pi, in radians")
    return panels


def _rows(fit: ThresholdPosterior, ax: Any) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    source, location = fit._source, fit.location
    shown = canvas.bins(len(source.present), _MOST_POINTS)
    z, above = source.z[source.present[shown]], fit.regime_probs[source.present[shown], 1]
    planar = z.shape[1] > 1
    shades = LinearSegmentedColormap.from_list("regimes", [_COLOURS[0], "#c4c4c4", _COLOURS[1]])
    height, size = z[:, 1] if planar else fit._design.y[shown], 18 if len(z) < 500 else 5
    ax.scatter(z[:, 0], height, size, above, cmap=shades, vmin=0, vmax=1, linewidths=0, zorder=3)
    for regime, colour in enumerate(_COLOURS):
        ax.scatter([], [], 18, colour, label=f"regime {regime}")
    if isinstance(fit._cells, Cuts):
        span = location.interval(0.9)
        ax.axvspan(*span, color=canvas.DATA, alpha=0.25, linewidth=0, label="90% interval")
    if isinstance(fit._cells, Cuts | Wedges) and not isinstance(location, Components):
        middle, style = location.median, {"color": canvas.DATA, "linewidth": 1}
        if planar:
            ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
            ax.axline((0, 0), (-np.sin(middle), np.cos(middle)), label="g = 0", **style)
        else:
            ax.axvline(middle, **style)
    ax.set_xlabel(canvas.literal(source.z_names[0]))
    ax.set_ylabel(canvas.literal(source.z_names[1] if planar else source.y_name))
    ax.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))


def draw_prediction(prediction: RegimePrediction, ax: Any) -> Any:
    """Each regime's predictive density, and their mixture."""
    ax = canvas.axes(ax)
    spans = [np.linspace(*regime.interval(0.995), 200) for regime in prediction.regimes]
    y = np.unique(spans)
    for j, (regime, colour) in enumerate(zip(prediction.regimes, _COLOURS, strict=True)):
        label = f"regime {j}, probability {prediction.regime_probs[j]:.2f}"
        ax.plot(y, regime.pdf(y), color=colour, linewidth=1.5, label=label)
    shade = {"color": canvas.DATA, "alpha": 0.3, "linewidth": 0}
    ax.fill_between(y, prediction.mixture.pdf(y), label="mixture", **shade)
    ax.set(xlabel="y", ylabel="density", ylim=(0, None))
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
