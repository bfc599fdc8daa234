"""Pictures of a fitted hazard."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcp._display import canvas
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._marginals.marginal import Discrete

if TYPE_CHECKING:
    from jaxcp._hazard.result import Fit, Joint

_POINTS = 240
_MOST_BINS = 30
_LEVELS = (0.95, 0.8, 0.5)
_COLOURS = (canvas.CHANGE, "#2a8f6a", "#7b4fb3", "#b38f1f")


def _at_latest(fit: "Fit") -> RiskSet:
    """The risk set with each rounded event at the end of its interval."""
    rows = fit._data.rows
    if rows.latest is None:
        return fit._data.risk
    return RiskSet.of(
        rows._replace(exit=np.where(rows.observed, rows.latest, rows.exit), latest=None)
    )


def _kaplan_meier(data: RiskSet, instant: int) -> Any:
    """The product-limit estimate just after each knot, if `instant` lifetimes end at 0."""
    before = np.concatenate([[data.at_risk[0] + instant], data.at_risk[:-1]])
    return np.cumprod(1 - data.events_at / np.maximum(before, np.maximum(data.events_at, 1)))


def plot_fit(fit: "Fit", ax: Any, level: float) -> Any:
    """The hazard over crude rates, the survival over Kaplan-Meier's, and the change times."""
    taus = [name for name in fit.parameters if name.startswith("tau")]
    panels = canvas.panels(ax, [2.6, 2.4, 1.5][: 2 + bool(taus)])
    end = _at_latest(fit).knots[-1]
    t = np.linspace(0, end, _POINTS + 1)
    t[0] = t[1] / 4  # a burn-in's hazard is infinite at 0
    label = f"posterior mean, {100 * level:g}% band"
    _hazard(fit, panels[0], t, level, label)
    if len(panels) > 1:
        _survival(fit, panels[1], t, level, label)
    if len(panels) > 2:
        for index, name in enumerate(taus):
            tau, colour = fit.parameter(name), _COLOURS[index % len(_COLOURS)]
            if isinstance(tau, Discrete):
                times = fit._data.risk.event_times
                panels[2].vlines(times, 0, tau.pdf(times), colour, label=name)
                continue
            edges = np.linspace(*tau.interval(0.9999), 401)
            heights = (
                np.diff(tau.cdf(edges)) / np.diff(edges)
                if fit.method == "grid"
                else tau.pdf(edges[1:])
            )
            panels[2].stairs(
                heights,
                edges,
                fill=True,
                facecolor=(colour, 0.4),
                edgecolor=colour,
                lw=1,
                label=name,
            )
        panels[2].set(ylabel="change time", yticks=[])
        panels[2].legend(frameon=False)
    for panel in panels:
        panel.set_xlim(0, end)
    panels[-1].set_xlabel("time")
    return panels


def _hazard(fit: "Fit", ax: Any, t: Any, level: float, label: str) -> None:
    data, curve = _at_latest(fit), fit.hazard(t, level)
    bins = int(np.clip(np.sqrt(data.events) * 1.5, 1, _MOST_BINS))
    inner = data.knots[np.searchsorted(data.events_by, np.arange(1, bins) * data.events / bins)]
    edges = np.unique([0, *inner, data.knots[-1]])
    gap = data.gap(edges)
    events = np.diff(data.events_by[gap[1:]], prepend=0)
    exposure = np.diff(data.exposures(edges, gap)[0]) - events * fit._data.rounding.resolution / 2
    crude = events / np.where(exposure > 0, exposure, np.nan)
    ax.stairs(crude, edges, baseline=None, color=canvas.DATA, label="events / time at risk")
    canvas.band(ax, t, curve.mean, curve.low, curve.high, label)
    # The ends of a bathtub can be a hundred times its floor, which a linear axis would flatten.
    if curve.mean.max() > 20 * curve.mean.min() > 0:
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], curve.mean.min() / 10))
    else:
        ax.set_ylim(bottom=0)
    ax.set(ylabel="hazard", title=canvas.literal(fit._title()))
    ax.title.set_fontsize("medium")
    ax.legend(frameon=False)


def _survival(fit: "Fit", ax: Any, t: Any, level: float, label: str) -> None:
    data = _at_latest(fit)
    shown = np.append(canvas.bins(len(data.knots)), len(data.knots) - 1)
    # Under late entry, Kaplan-Meier's curve starts from survival to the first entry.
    start = data.knots[np.argmax(data.at_risk > 0)]
    shown = np.unique([data.gap(start), *shown[data.knots[shown] >= start]])
    instant = np.sum(fit._data.rows.exit == 0) * (fit._data.rows.latest is None)
    estimate = _kaplan_meier(data, instant)[shown] * fit.survival(start)
    name = "Kaplan-Meier" + (", from the first entry" if start else "")
    ax.step(data.knots[shown], estimate, where="post", color=canvas.DATA, label=name)
    mean, low, high = fit.survival(t, level)
    canvas.band(ax, t, mean, low, high, label)
    ax.set(ylabel="survival", ylim=(0, 1.02))
    ax.legend(frameon=False)


def plot_joint(joint: "Joint", ax: Any) -> Any:
    """The smallest regions that hold each of `_LEVELS`."""
    ax = canvas.axes(ax, (5.2, 4.2))
    masses = joint.density * np.outer(np.gradient(joint.tau1), np.gradient(joint.tau2))
    order = np.argsort(-joint.density, axis=None)
    held = np.cumsum(masses.ravel()[order]) / masses.sum()
    heights, kept = np.unique(
        joint.density.ravel()[order[np.searchsorted(held, _LEVELS)]], return_index=True
    )
    colours = [(canvas.FIT, alpha) for alpha in np.array([0.2, 0.5, 0.9])[kept]]
    regions = ax.contourf(
        joint.tau1, joint.tau2, joint.density.T, [*heights, 2 * joint.density.max()], colors=colours
    )
    ax.legend(
        regions.legend_elements()[0],
        [f"{_LEVELS[i]:.0%}" for i in kept],
        frameon=False,
        loc="lower right",
    )
    for axis, (nodes, limit) in enumerate([(joint.tau1, ax.set_xlim), (joint.tau2, ax.set_ylim)]):
        running = np.cumsum(masses.sum(1 - axis)) / masses.sum()
        limit(*nodes[np.searchsorted(running, [0.0005, 0.9995])])
    ax.set(xlabel="tau1", ylabel="tau2")
    return ax
