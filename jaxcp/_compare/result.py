"""`Comparison` and `Sensitivity`: what `compare` and `sensitivity` return."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcp._display import text
from jaxcp._display.result import Result
from jaxcp._display.rivals import Rivals
from jaxcp._errors import InputError
from jaxcp._numerics.host import Floats
from jaxcp._posterior.posterior import Posterior

NONE = "none"


class Comparison(Rivals):
    """What changed, if anything. Index it by a name for that model's `Posterior`.

    `probs` maps "none" and each name to its posterior probability, and `log_bayes_factors` to
    the log of its Bayes factor against no change.
    """

    def __init__(
        self,
        log_bayes_factors: dict[str, float],
        weights: dict[str, float],
        posterior: Callable[[str], Posterior],
        diagnostics: dict[str, Any],
    ) -> None:
        super().__init__(log_bayes_factors, weights, diagnostics)
        self._posterior = posterior
        self._solved: dict[str, Posterior] = {}

    def __getitem__(self, name: str) -> Posterior:
        names = [known for known in self.probs if known != NONE]
        if name not in names:
            raise InputError(f"There is no model of change named {name!r}. Use one of {names}.")
        if name not in self._solved:
            self._solved[name] = self._posterior(name)
        return self._solved[name]

    def _title(self) -> str:
        shown = ", ".join(f"{name} {text.probability(p)}" for name, p in self.probs.items())
        factor = self.diagnostics.get("bayes_factor")
        return f"What changed{f', by {factor}' if factor else ''}: {shown}"

    def _columns(self) -> Mapping[str, Any]:
        return {
            "model": list(self.probs),
            "prior": [self._weights[name] for name in self.probs],
            "log_bayes_factor": list(self.log_bayes_factors.values()),
            "probability": list(self.probs.values()),
        }


class Sensitivity(Result):
    """The posterior at each of `values` of the setting called `name`.

    `change_probs` and `count_probs` are those of a `Posterior`, with a row for each value.
    """

    def __init__(
        self, name: str, values: Floats, change_probs: Floats, count_probs: Floats
    ) -> None:
        self.name, self.values = name, values
        self.change_probs, self.count_probs = change_probs, count_probs

    @property
    def prob_change(self) -> Floats:
        """P(at least one change), at each value."""
        return np.minimum(self.count_probs[:, 1:].sum(1), 1)

    def _title(self) -> str:
        low, high = (text.probability(float(f(self.prob_change))) for f in (np.min, np.max))
        span = f"{self.values.min():.3g} to {self.values.max():.3g}"
        return f"Sensitivity to {self.name} from {span}: P(a change) from {low} to {high}"

    def _columns(self) -> Mapping[str, Any]:
        return {
            "value": self.values,
            "prob_change": self.prob_change,
            "likeliest_count": self.count_probs.argmax(1),
            "likeliest_index": self.change_probs.argmax(1),
        }

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        return super().to_dict() | {"name": self.name, "count_probs": self.count_probs.tolist()}

    def plot(self, ax: Any = None) -> Any:
        """Draw the probability of a change against the values, and return the axes."""
        from jaxcp._compare.plot import plot_sensitivity

        return plot_sensitivity(self.name, self.values, self.prob_change, self.count_probs, ax)
