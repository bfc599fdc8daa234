"""The next y under threshold switching, and the choice of its regime.

See Pole and Smith (1985), section 2.5.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp._display import text
from jaxcp._display.result import Result
from jaxcp._errors import require_choice
from jaxcp._marginals.marginal import Marginal
from jaxcp._marginals.mixtures import Laws, from_law
from jaxcp._numerics.host import Floats
from jaxcp._threshold.likelihood import Regime, RegimeMixture, joined


def student(regime: Regime, centre: Floats, spread: Floats) -> dict[str, Floats]:
    """The arguments of the t law of what is Normal(centre, variance x spread)."""
    shape, scale = regime.fit.shape, regime.fit.scale
    return {"df": 2 * shape, "loc": centre, "scale": np.sqrt(spread * scale / shape)}


class RegimePrediction(Result):
    """The predictive distributions of y at one new x and z.

    Attributes:
        regime_probs: The probability that z falls in regime 0, and in regime 1.
    """

    def __init__(
        self, terms: RegimeMixture, designs: list[Floats], shares: Floats, regime_probs: Floats
    ) -> None:
        self._terms, self._shares, self.regime_probs = terms, shares, regime_probs
        self._laws = []
        for regime, design in zip(terms.regimes, designs, strict=True):
            spread = regime.inflation + np.sum((design @ regime.fit.root + regime.lean) ** 2, -1)
            self._laws.append(student(regime, regime.fit.mean @ design + regime.shift, spread))

    def _mixed(self, name: str, below: Any, above: Any) -> Marginal:
        weights = np.concatenate([self._terms.weights * below, self._terms.weights * above])
        return from_law(name, Laws("t", joined(self._laws)), weights, self._terms.notes)

    @functools.cached_property
    def regimes(self) -> tuple[Marginal, Marginal]:
        """y if it comes from regime 0, and if from regime 1, averaged over the posterior of pi."""
        return self._mixed("y in regime 0", 1, 0), self._mixed("y in regime 1", 0, 1)

    @functools.cached_property
    def mixture(self) -> Marginal:
        """`regimes` weighted by `regime_probs`, as Pole and Smith have it."""
        return self._mixed("y", *self.regime_probs)

    @functools.cached_property
    def marginal(self) -> Marginal:
        """The posterior predictive, in which each value of pi chooses the regime for itself."""
        return self._mixed("y", 1 - self._shares, self._shares)

    @functools.cached_property
    def utility(self) -> float:
        """E log(density in regime 1 / density in regime 0), under `mixture`."""
        ends = np.union1d(*(regime._grid() for regime in self.regimes))
        nodes, weights = np.polynomial.legendre.leggauss(2)
        halves = np.diff(ends)[:, None] / 2
        points, weights = (
            (ends[:-1, None] + halves * (1 + nodes)).ravel(),
            (halves * weights).ravel(),
        )
        logs = np.array([self._log_density(j, points) for j in range(2)])
        return float(weights @ (self.regime_probs @ np.exp(logs) * (logs[1] - logs[0])))

    def _log_density(self, regime: int, points: Floats) -> Floats:
        """In logs throughout: one regime's density can underflow where the other's lies."""
        from scipy.special import gammaln, logsumexp

        df, loc, scale = (self._laws[regime][key] for key in ("df", "loc", "scale"))
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.sqrt(np.pi * df) * scale)
        constant = constant + np.log(self._terms.weights)
        tiles = np.array_split(points, min(len(points), 1 + len(points) * len(df) // 2**18))
        squares = (((tile[:, None] - loc) / scale) ** 2 / df for tile in tiles)
        return np.concatenate(
            [logsumexp(constant - (df + 1) / 2 * np.log1p(s), 1) for s in squares]
        )

    def choose(self, rule: str = "probability") -> int:
        """The regime that is more probable, or with "utility" has the higher expected log score."""
        require_choice("rule", rule, ("probability", "utility"))
        if rule == "utility":
            return int(self.utility > 0)
        return int(self.regime_probs[1] > self.regime_probs[0])

    def plot(self, ax: Any = None) -> Any:
        """Draw each regime's density and their mixture on matplotlib axes, and return them."""
        from jaxcp._threshold.plot import draw_prediction

        return draw_prediction(self, ax)

    def _title(self) -> str:
        return (
            f"Prediction of y: regime 1 with probability {text.probability(self.regime_probs[1])}"
        )

    def _columns(self) -> Mapping[str, Any]:
        parts = [*self.regimes, self.mixture]
        low, high = zip(*(part.interval(0.9) for part in parts), strict=True)
        return {
            "regime": ["0", "1", "mixture"],
            "probability": [*self.regime_probs, 1.0],
            "median": [part.median for part in parts],
            "5%": low,
            "95%": high,
        }
