"""`Rivals`: named hypotheses with their posterior probabilities, and its picture."""

from typing import Any

import numpy as np

from jaxcp._display import text
from jaxcp._display.result import Result, jsonable
from jaxcp._numerics.host import log_sum


class Rivals(Result):
    """The posterior probabilities of named rivals, from their weights and Bayes factors."""

    def __init__(
        self,
        log_bayes_factors: dict[str, float],
        weights: dict[str, float],
        diagnostics: dict[str, Any],
    ) -> None:
        self.log_bayes_factors, self.diagnostics = log_bayes_factors, diagnostics
        self._weights = weights
        with np.errstate(divide="ignore"):
            logs = np.log([weights[name] for name in log_bayes_factors])
        logs += list(log_bayes_factors.values())
        self.probs: dict[str, float] = dict(
            zip(log_bayes_factors, np.exp(logs - log_sum(logs)).tolist(), strict=True)
        )

    @property
    def best(self) -> str:
        """The most probable name."""
        return max(self.probs, key=self.probs.__getitem__)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        return super().to_dict() | {"diagnostics": jsonable(self.diagnostics)}

    def plot(self, ax: Any = None) -> Any:
        """Draw the probabilities as bars, and return the axes."""
        return plot_comparison(self.probs, self._weights, ax)


def plot_comparison(probs: dict[str, float], weights: dict[str, float], ax: Any) -> Any:
    """A bar for each model's posterior probability, and a tick at its prior one."""
    from jaxcp._display import canvas

    ax = canvas.axes(ax, (6.4, 1.2 + 0.4 * len(probs)))
    rows = np.arange(len(probs))
    ax.barh(rows, list(probs.values()), color=canvas.FIT, height=0.6)
    ax.plot([weights[name] for name in probs], rows, "|", color=canvas.CHANGE, ms=22, mew=2)
    ax.set_yticks(rows, [f"{canvas.literal(n)}  {text.probability(p)}" for n, p in probs.items()])
    ax.set(xlim=(0, 1), ylim=(len(probs) - 0.5, -0.5))
    ax.set_xlabel("posterior probability (the tick is the prior)")
    return ax
