"""`switchpoint` with any number of knots: the posterior of that number, and the result.

    y = a + b x + the sum over j of t[j] max(x - g[j], 0) + normal noise.

This extends Schoeman's section 3.6 from one knot g to several.
"""

import functools
import math
from typing import Any

import numpy as np

from jaxcp._display import text
from jaxcp._errors import InputError, warn
from jaxcp._marginals.marginal import Components, Marginal
from jaxcp._marginals.mixtures import DRAWS
from jaxcp._marginals.sampled import from_draws
from jaxcp._numerics.host import Floats, log_sum
from jaxcp._numerics.joined_lines import JoinedLines
from jaxcp._switchpoint import tempering
from jaxcp._switchpoint.result import Switchpoint, resolved
from jaxcp._switchpoint.solve import straightened

MAX_KNOTS = 12
_CHAINS = 96, 384, 1536  # on each island, until the errors are small
_SMALL, _LARGE = 0.01, 0.03  # Monte Carlo errors in a probability: the aim, and a warning
_PLACES = 1 / 3  # an error in a knot's distribution function counts so much
_CANCELLED = 1e-11  # of the sum of squares around one line, in the running sums


class Switchpoints(Switchpoint):
    """The posterior of any number of lines that meet. Up to one switchpoint it is exact."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        order, line = np.argsort(self._x, kind="stable"), self._bends.line
        x, random = self._x[order], np.random.default_rng(self._seed)
        _, rest, rounding = straightened(x, self._y[order])
        self._lines = lines = JoinedLines((x - line.origin) / line.unit, rest)
        floor = len(x) * rounding**2 + _CANCELLED * lines.total
        self._plain = tempering.BendLikelihood(len(x), 0, lines.total, floor, lines.total)
        self._knots: dict[int, tempering.Knots] = {}
        doubtful = [count for count in np.flatnonzero(self._weights).tolist() if count > 1]
        aim = _SMALL * (1 + (len(self._weights) > 4))  # more knots cost more to resolve
        for chains in _CHAINS:
            for count in doubtful:
                likelihood = self._plain._replace(bends=count)
                self._knots[count] = tempering.sample(lines, likelihood, chains, random)
            errors = self._weigh()
            doubtful = [count for count, error in errors.items() if error > aim]
        self.prob_change = float(min(self.count_probs[1:].sum(), 1))
        error = max(errors.values(), default=0.0)
        self.method = "smc" if self._knots else "exact"
        self.diagnostics = {"range": self._bends.range, "mc_error": error}
        if len(self._weights) > 1:
            self._report_rounding(self._count == 1, float(self.count_probs[1]))
        if error > _LARGE:
            warn(
                f"The probabilities of these switchpoints may be off by {error:.1g}. Ask for "
                "fewer, or compare the results of several seeds."
            )

    def _weigh(self) -> dict[int, float]:
        """Set `count_probs`, and give each sampled count's part in the errors of the answer."""
        logs = {0: 0.0, 1: self._bends.log_factor}
        logs |= {count: knots.log_factor for count, knots in self._knots.items()}
        terms = np.array(
            [math.log(w) + logs[count] if w else -np.inf for count, w in enumerate(self._weights)]
        )
        self.count_probs = probs = np.exp(terms - log_sum(terms))
        self._count = int(np.argmax(probs))

        def error(count: int, knots: tempering.Knots) -> float:
            nudge = 2 * knots.factor_error * (np.arange(len(terms)) == count)
            high, low = (math.exp(t[count] - log_sum(t)) for t in (terms + nudge, terms - nudge))
            return max((high - low) / 4, _PLACES * knots.place_error * (count == self._count))

        return {count: error(count, knots) for count, knots in self._knots.items()}

    def _drawn(self, count: int, draws: int) -> tuple[Floats, Floats]:
        """The ends and the knots, from 0 to 1, and the heights there around the straight line."""
        bends, random = self._bends, np.random.default_rng((self._seed, count))
        likelihood = self._plain
        knots: Floats = np.zeros((0, draws))
        if count == 1:
            knots = bends.given((np.arange(draws) + 0.5) / draws).place[None] + bends.line.centre
        elif count:
            knots, likelihood = self._knots[count][:2]
            knots = knots[:, random.integers(knots.shape[1], size=draws)]
        residuals = self._lines.residuals(knots, self._lines.edges(knots))
        if count == 1:
            likelihood = likelihood._replace(bends=1, least=float(residuals.min()))
        nodes = np.vstack([np.zeros(draws), knots, np.ones(draws)])
        fitted, noise = self._lines.heights(knots, random.normal(size=(count + 2, draws)))
        lift, tilt = random.normal(size=(2, draws))
        straight = (
            lift / bends.size**0.5 + tilt * (nodes - bends.line.centre) / bends.line.scatter**0.5
        )
        # The prior shrinks the bends towards the straight line, and leaves that line free.
        kept = likelihood.ratio / (1 + likelihood.ratio)
        sigma = np.sqrt(likelihood.squares(residuals) / random.chisquare(bends.size - 2, draws))
        return nodes, kept * fitted + sigma * (kept**0.5 * noise + (1 - kept) ** 0.5 * straight)

    def _require_one(self, name: str, instead: str) -> None:
        if self._count > 1:
            raise InputError(f"{name} is for one switchpoint, not {self._count}. Use {instead}.")

    @functools.cached_property
    def location(self) -> Marginal:
        self._require_one("location", "locations")
        return super().location

    @functools.cached_property
    def slope_change(self) -> Marginal:
        self._require_one("slope_change", "slopes")
        return super().slope_change

    @functools.cached_property
    def locations(self) -> list[Marginal]:
        if self._count < 2:
            return [self.location] * self._count
        line, knots = self._bends.line, self._knots[self._count]
        notes = {"mc_error": knots.place_error}
        places = line.origin + line.unit * knots.draws
        return [from_draws(f"switchpoint {j}", row, notes) for j, row in enumerate(places)]

    @functools.cached_property
    def slopes(self) -> Components:
        if self._count == 1:
            return super().slopes
        line, (nodes, heights) = self._bends.line, self._drawn(self._count, 4 * DRAWS)
        turns = np.diff(heights, axis=0) / np.diff(nodes, axis=0)
        slopes = (line.slope + line.noise * turns) / line.unit
        return Components("slope", len(slopes), lambda j, name: from_draws(name, slopes[j]))

    def _band(self, level: float) -> tuple[Floats, Floats]:
        line, shares = self._bends.line, (np.arange(DRAWS) + 0.5) / DRAWS
        counts = np.searchsorted(np.cumsum(self.count_probs)[:-1], shares)
        drawn = [
            self._drawn(*pair) for pair in zip(*np.unique(counts, return_counts=True), strict=True)
        ]
        x = self._grid(line.origin + line.unit * np.concatenate([n.ravel() for n, _ in drawn]))
        u = (x - line.origin) / line.unit
        signals = np.array(
            [np.interp(u, *one) for n, h in drawn for one in zip(n.T, h.T, strict=True)]
        )
        band = np.quantile(signals, [(1 - level) / 2, (1 + level) / 2], axis=0)
        values = np.vstack([signals.mean(0), band])
        return x, line.level + line.slope * line.along(x) + line.noise * values

    def _shown(self) -> list[Marginal]:
        return self.locations

    @functools.cached_property
    def _figures(self) -> dict[str, dict[str, Any]]:
        parts = {f"location_{j}": part for j, part in enumerate(self.locations)}
        parts |= {f"slope_{j}": part for j, part in enumerate(self.slopes)}
        return {key: part._figures() for key, part in parts.items()}

    def _reported(self) -> dict[str, Any]:
        figures = list(self._figures.values())
        return {"locations": figures[: self._count], "slopes": figures[self._count :]}

    def _opening(self) -> list[str]:
        likely = np.flatnonzero(self.count_probs > 0.001)
        counts = ", ".join(f"{k}: {text.probability(self.count_probs[k])}" for k in likely)
        given = f"If there {'is' if self._count == 1 else 'are'} {self._count}:"
        return [
            f"Lines that meet, {self._setting()}",
            f"P(number of switchpoints)  {counts}",
            "",
            given,
        ]

    def _title(self) -> str:
        places = ", ".join(_median(part) for part in self.locations)
        chance = text.probability(self.count_probs[self._count])
        return (
            f"{self._count} switchpoint(s) with probability {chance}{places and f': near {places}'}"
        )


def _median(marginal: Marginal) -> str:
    figures = marginal._figures()
    return resolved({key: figures[key] for key in ("median", "5%", "95%")})[0]
