"""Refining a product of axes until it resolves the posterior, and measuring what error is left."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcp._hazard.grid.panels import NEGLIGIBLE, PanelAxis
from jaxcp._numerics.host import Floats

TOLERANCE = 1e-3
COARSE, FINE = 1e-2, 3e-4  # the roughness that a panel may keep
EASY = 300.0  # events: a posterior as wide as theirs cannot slip between the first nodes
COOLING = 4.0
MOST_PANELS = {"tau": 512, "rate": 128, "beta": 128}
MOST_KINKS = 256
MOST_ROUNDS = 40

Axes = dict[str, PanelAxis]
Limits = dict[str, tuple[float, float]]  # for each axis, the most roughness and mass in a panel


class Integral(NamedTuple):
    """One evaluation of a grid."""

    log_total: float
    views: dict[str, list[Floats]]  # for each axis, normalised masses (its nodes, another axis)
    detail: Any


# Takes the axes, a power for the whole integrand, and whether every view is needed.
Integrand = Callable[[Axes, float, bool], Integral]


class RefinedGrid(NamedTuple):
    """The final grid. `error` bounds that of the log evidence and of each marginal's CDF."""

    axes: Axes
    integral: Integral
    error: float


def _improved(axes: Axes, integral: Integral, limits: Limits) -> tuple[Axes, bool]:
    """The axes with rough panels and `heavy` ones split, and whether there were any."""
    better, changed = dict(axes), False
    for name, axis in axes.items():
        roughness, heavy = limits[name]
        rough = np.max([axis.roughness(view) for view in integral.views[name]], axis=0)
        mass = axis.totals(integral.views[name][0].sum(1))
        rough = np.where(axis.splittable(), rough + roughness * (mass > heavy), 0)
        room = max(MOST_PANELS[name.rstrip("12")] - len(axis.low), 0)
        worst = np.argsort(-rough)[: min(room, np.sum(rough > roughness))]
        if len(worst):
            better[name], changed = axis.cut(axis.middles()[worst]), True
    return better, changed


def _occupied(axis: PanelAxis, views: list[Floats]) -> PanelAxis:
    """The panels with mass, and their neighbours."""
    held = np.pad(np.max([axis.totals(view.sum(1)) for view in views], axis=0) > NEGLIGIBLE, 1)
    return axis.only(held[:-2] | held[1:-1] | held[2:])


def _settled(
    integrand: Integrand, axes: Axes, heat: float, limits: Limits
) -> tuple[Axes, Integral]:
    for _ in range(MOST_ROUNDS):
        integral = integrand(axes, heat, True)
        better, changed = _improved(axes, integral, limits)
        if not changed:
            return axes, integral
        axes = better
    return axes, integrand(axes, heat, True)


def _error(integrand: Integrand, axes: Axes, integral: Integral) -> float:
    """The largest change when every panel takes a rule of lower order."""
    lower = {name: dataclasses.replace(axis, order=axis.order - 1) for name, axis in axes.items()}
    check = integrand(lower, 1.0, False)
    changes = [abs(check.log_total - integral.log_total)]
    for name, views in check.views.items():
        for coarse, fine in zip(views, integral.views[name], strict=False):
            moved = lower[name].totals(coarse.sum(1)) - axes[name].totals(fine.sum(1))
            changes.append(np.abs(np.cumsum(moved)).max())
    return float(max(changes))


def first_heat(events: float, easy: float = EASY) -> float:
    """The power of the integrand at which refinement starts."""
    return min(1.0, easy / max(events, 1.0))


def refine(
    integrand: Integrand,
    axes: Axes,
    heat: float,
    roughness: float,
    tolerance: float = TOLERANCE,
    smooth: tuple[str, ...] = (),
) -> RefinedGrid:
    """Follow the posterior as the integrand's power rises from `heat` to 1.

    With many events the posterior is far narrower than the first grid, whose best node says
    little about where the peak is. A low power widens every peak, and what is negligible at one
    power stays so at the higher ones. An error is not blamed on the `smooth` axes.
    """
    while heat < 1:
        axes, integral = _settled(integrand, axes, heat, dict.fromkeys(axes, (COARSE, np.inf)))
        axes = {name: _occupied(axis, integral.views[name]) for name, axis in axes.items()}
        heat = min(1.0, heat * COOLING)
    # An order between two times or two rates is an edge that no roughness shows. Panels that each
    # hold little of the mass resolve it.
    for tightening, heavy in ((1, np.inf), (10, np.inf), (100, 1 / 16), (100, 1 / 64)):
        limits = dict.fromkeys(axes, (roughness / tightening, heavy))
        limits |= dict.fromkeys(smooth, (roughness / min(tightening, 3), np.inf))
        axes, integral = _settled(integrand, axes, 1.0, limits)
        if "tau" in axes:
            kept = {name: _occupied(axis, integral.views[name]) for name, axis in axes.items()}
            if 0 < len(kinks := kept["tau"].inner_kinks()) <= MOST_KINKS:
                # Panels as narrow as the gaps between many events need fewer nodes.
                narrow = len(kinks) > 2 * len(kept["tau"].low)
                order = kept["tau"].order - narrow
                axes = kept | {"tau": dataclasses.replace(kept["tau"].cut(kinks), order=order)}
                integral = integrand(axes, 1.0, True)
        error = _error(integrand, axes, integral)
        if error < (tolerance if heavy > 1 else 5 * TOLERANCE):
            break
    return RefinedGrid(axes, integral, error)


def report(refined: RefinedGrid) -> dict[str, Any]:
    """The diagnostics of a grid."""
    nodes = {name: len(axis.nodes) for name, axis in refined.axes.items()}
    return {"quadrature_error": refined.error, "nodes": nodes}
