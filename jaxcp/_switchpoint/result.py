"""`Switchpoint`: what `switchpoint` returns."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp._checks import checked_level
from jaxcp._detect.float32 import warn_of_rounding
from jaxcp._display import text
from jaxcp._display.result import FORMAT, Result, jsonable
from jaxcp._inputs.timeline import Timeline
from jaxcp._marginals.marginal import Components, Discrete, Marginal, Tabulated
from jaxcp._marginals.mixtures import DRAWS, distinct, from_law
from jaxcp._numerics.host import Floats
from jaxcp._numerics.laws import Law
from jaxcp._numerics.quadrature.simpson import blocks
from jaxcp._posterior.fitted import Fitted
from jaxcp._switchpoint.solve import BendPosterior, Given

_NODES = 1024  # places of the switchpoint over which a slope is averaged
_GRID = 512  # past so many distinct x, the band is interpolated


class Switchpoint(Result):
    """The posterior of lines that meet at unknown x.

    `count_probs[k]` is the probability of k switchpoints, and `prob_change` that of any.
    `locations` and `slopes` are those of the likeliest number; `fitted` averages over all numbers.
    If at most one was asked for, `location` and the slopes take it as given that there is one.
    """

    def __init__(
        self,
        bends: BendPosterior,
        x: Floats,
        y: Floats,
        timeline: Timeline,
        prior: str,
        seed: int,
        weights: Floats,
    ) -> None:
        self._bends, self._x, self._y, self._timeline = bends, x, y, timeline
        self._prior, self._seed, self._weights = prior, seed, weights
        with np.errstate(divide="ignore"):
            log_odds = (
                bends.log_factor + np.log(weights[1]) - np.log(weights[0])
                if len(weights) == 2
                else 0.0
            )
        self.count_probs: Floats = np.exp(-np.logaddexp(0, [log_odds, -log_odds]))
        self.prob_change = float(self.count_probs[1])
        self.method = "exact"
        self.diagnostics: dict[str, Any] = {
            "log_bayes_factor": bends.log_factor,
            "range": bends.range,
            "cells": len(bends.cells.piece),
        }
        if prior == "reference":
            self.diagnostics["bayes_factor"] = f"Fractional(4/{bends.size})"
        if len(weights) == 2:
            self._report_rounding(1.0, self.prob_change)

    def _report_rounding(self, shown: float, chance: float) -> None:
        """In float32. One switchpoint has this `chance`, and its place counts so much."""
        if self._bends.errors is not None:
            place, factor = self._bends.errors
            moved = chance * (1 - chance) * math.expm1(min(factor, 50))
            self.diagnostics["rounding_error"] = error = min(max(shown * place, moved), 1.0)
            warn_of_rounding(error)

    @functools.cached_property
    def location(self) -> Marginal:
        """The x at which the lines meet."""
        bends = self._bends
        piece, offset = bends.cells.quantiles((np.arange(_NODES) + 0.5) / _NODES)
        places = bends.lows[piece] + offset * bends.line.unit
        values, weights = distinct(places[:, None], np.ones(_NODES))
        if weights.max() > _NODES / 8:  # float64 has too few numbers there to hold a density
            return Discrete("switchpoint", values[:, 0], weights)
        return Tabulated(
            "switchpoint", *bends.cells.table(bends.lows, bends.highs, bends.line.unit)
        )

    @functools.cached_property
    def locations(self) -> list[Marginal]:
        """The x of each switchpoint, in ascending order, given the likeliest number of them."""
        return [self.location] if self.prob_change > 0.5 else []

    def _shown(self) -> list[Marginal]:
        """The densities that the picture has."""
        return [self.location]

    @functools.cached_property
    def _nodes(self) -> tuple[Given, Floats]:
        """A midpoint rule over the switchpoint's quantiles, finer in the tails, and its weights."""
        shares = np.sin(np.linspace(0, np.pi / 2, 2 * _NODES + 1)) ** 2
        return self._bends.given(shares[1::2]), np.diff(shares[::2])

    def _slope(self, name: str, share: Any, with_line: bool) -> Marginal:
        """The law of `share` x the bend, plus the slope of the straight line if asked."""
        (given, weights), line, freedom = self._nodes, self._bends.line, self._bends.freedom
        spread = share**2 * given.spread + with_line / line.scatter
        arguments: dict[str, Any] = {
            "df": np.full(len(weights), float(freedom)),
            "loc": (with_line * line.slope + line.noise * share * given.bend) / line.unit,
            "scale": np.sqrt(spread * given.squares / freedom) * (line.noise / line.unit),
        }
        return from_law(name, Law("t", arguments), weights, {"nodes": _NODES})

    @functools.cached_property
    def slopes(self) -> Components:
        """The two slopes. Index it by 0 and 1, or by "before" and "after"."""
        shares = -self._nodes[0].after, self._nodes[0].before
        return Components(
            "slope", 2, lambda i, name: self._slope(name, shares[i], True), ("before", "after")
        )

    @functools.cached_property
    def slope_change(self) -> Marginal:
        """The slope after the switchpoint minus that before it."""
        return self._slope("change in slope", 1.0, False)

    def _grid(self, places: Floats) -> Floats:
        """Ascending x that resolve a signal whose corners are like `places`."""
        x = np.unique(self._x)
        if len(x) <= _GRID:
            return x
        corners = np.quantile(places, np.linspace(1e-4, 1 - 1e-4, _GRID // 2))
        after = np.clip(np.searchsorted(x, corners), 1, len(x) - 1)
        even, ranked = np.linspace(x[0], x[-1], _GRID // 2), x[:: len(x) // _GRID * 4]
        return np.unique(np.concatenate([even, ranked, x[after - 1], x[after]]))

    def _band(self, level: float) -> tuple[Floats, Floats]:
        """Ascending x that resolve the signal, and its mean, low and high at each."""
        bends, line, random = self._bends, self._bends.line, np.random.default_rng(self._seed)
        x = self._grid(line.origin + line.unit * (self._nodes[0].place + line.centre))
        shares = (np.arange(DRAWS) + 0.5) / DRAWS
        bent = shares < self.prob_change
        given = bends.given(np.divide(shares, self.prob_change, np.full(DRAWS, 0.5), where=bent))
        chi = random.chisquare(np.where(bent, bends.freedom, bends.size - 2))
        noise = np.sqrt(np.where(bent, given.squares, bends.total) / chi)
        lift, tilt, turn = noise * random.normal(size=(3, DRAWS))
        lift, tilt = lift / math.sqrt(bends.size), tilt / math.sqrt(line.scatter)
        expected = bent * given.bend
        bend = expected + bent * np.sqrt(given.spread) * turn
        along, values = line.along(x), np.empty((3, len(x)))
        for part in blocks(len(x), 32):
            u = along[part, None]
            hinge = np.maximum(u - given.place, 0) - given.lift - given.after * u
            values[0, part] = hinge @ expected / DRAWS
            tails = [(1 - level) / 2, (1 + level) / 2]
            values[1:, part] = np.quantile(lift + tilt * u + bend * hinge, tails, axis=1)
        return x, line.level + line.slope * along + line.noise * values

    def fitted(self, level: float = 0.9) -> Fitted:
        """The expected value of each row, with a band for it, over all numbers of switchpoints."""
        grid, values = self._band(checked_level(level))
        full = np.full((3, self._timeline.length), np.nan)
        full[:, self._timeline.present] = [np.interp(self._x, grid, row) for row in values]
        return Fitted(full[0], full[1], full[2], float(level), DRAWS, self._timeline, ("0",))

    def plot(self, ax: Any = None, level: float = 0.9) -> Any:
        """Draw the data with the fitted band, and under it the density of the switchpoint.

        `ax` is two matplotlib axes, or one for the first panel alone. They are returned.
        """
        from jaxcp._switchpoint.plot import draw

        return draw(self, ax, checked_level(level))

    @functools.cached_property
    def _figures(self) -> dict[str, dict[str, Any]]:
        keys = "location", "slope_before", "slope_after", "slope_change"
        parts = self.location, *self.slopes, self.slope_change
        return {key: part._figures() for key, part in zip(keys, parts, strict=True)}

    def _columns(self) -> Mapping[str, Any]:
        rows = list(self._figures.values())
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        about = {"prior": self._prior, "method": self.method, "diagnostics": self.diagnostics}
        chances = {"prob_change": self.prob_change, "count_probs": self.count_probs.tolist()}
        return jsonable({"format": FORMAT} | chances | self._reported() | about)

    def _reported(self) -> dict[str, Any]:
        return self._figures

    def _setting(self) -> str:
        size, length = self._bends.size, self._timeline.length
        missing = f" and {length - size:,} missing" if size < length else ""
        return f"prior={self._prior!r}, {size:,} observations{missing}"

    def _opening(self) -> list[str]:
        lines = [f"Two lines that meet, {self._setting()}"]
        if "bayes_factor" in self.diagnostics:
            lines.append(f"Bayes factor: {self.diagnostics['bayes_factor']}")
        chance = text.probability(self.prob_change)
        return [*lines, f"P(a switchpoint): {chance}", "", "If there is one:"]

    def summary(self) -> str:
        """The probabilities of switchpoints, their places and the slopes, as text."""
        rows = [resolved(figures) for figures in self._figures.values()]
        return text.Text("\n".join(self._opening() + text.table(list(self._columns()), rows)))

    def _title(self) -> str:
        low, high = self.location.interval(0.9)
        shown = resolved({"median": self.location.median, "5%": low, "95%": high})
        chance = text.probability(self.prob_change)
        return "Switchpoint with probability {}: median {}, 90% in {} to {}".format(chance, *shown)


def resolved(figures: Mapping[str, Any]) -> list[str]:
    """Figures as text, with enough digits to tell the ends of their interval apart."""
    width, size = figures["95%"] - figures["5%"], abs(figures["median"])
    digits = int(np.clip(math.log10(size / width) + 3, 4, 15)) if width and size else 15
    return [
        text.cell(value) if key in ("name", "std") else f"{value:.{digits}g}"
        for key, value in figures.items()
    ]
