"""`Comparison`: which shape of hazard the lifetimes support."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcp._display import text
from jaxcp._display.rivals import Rivals
from jaxcp._errors import InputError
from jaxcp._hazard.result import Fit


class Comparison(Rivals):
    """The shapes' posterior probabilities. Index it by a name for that shape's `Fit`.

    `probs` maps each name to its probability, and `log_bayes_factors` to the log of its Bayes
    factor against the first shape. `diagnostics` names the kind of Bayes factor, and for each
    shape the method and the error of its logarithm.
    """

    def __init__(
        self,
        logs: dict[str, float],
        weights: dict[str, float],
        fit: Callable[[str], Fit],
        diagnostics: dict[str, Any],
        note: list[str],
    ) -> None:
        first = next(iter(logs.values()))
        factors = {name: float(value - first) for name, value in logs.items()}
        super().__init__(factors, weights, diagnostics)
        self._fit, self._note = fit, note
        self._fits: dict[str, Fit] = {}

    def _known(self, name: str) -> str:
        if name not in self.probs:
            raise InputError(f"There is no shape named {name!r}. Use one of {list(self.probs)}.")
        return name

    def __getitem__(self, name: str) -> Fit:
        if self._known(name) not in self._fits:
            self._fits[name] = self._fit(name)
        return self._fits[name]

    def summary(self) -> str:
        """The probability of each shape, as text."""
        return text.Text("\n".join([super().summary(), *self._note]))

    def bayes_factor(self, name: str, against: str) -> float:
        """The Bayes factor in favour of one shape against another."""
        first, second = (self.log_bayes_factors[self._known(n)] for n in (name, against))
        with np.errstate(over="ignore"):
            return float(np.exp(first - second))

    def _title(self) -> str:
        shown = ", ".join(f"{name} {text.probability(p)}" for name, p in self.probs.items())
        return f"Hazard shapes, by {self.diagnostics['bayes_factor']} Bayes factors: {shown}"

    def _columns(self) -> Mapping[str, Any]:
        return {
            "shape": list(self.probs),
            "prior": [self._weights[name] for name in self.probs],
            "log_bayes_factor": list(self.log_bayes_factors.values()),
            "error": list(self.diagnostics["error"].values()),
            "probability": list(self.probs.values()),
        }
