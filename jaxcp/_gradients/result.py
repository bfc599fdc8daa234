"""`Learned`: what `learn` returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp._display.result import Result
from jaxcp._display.text import Text
from jaxcp._models.contract import Model
from jaxcp._numerics.host import Floats


class Learned(Result):
    """A `model` and a prior on `changes` that are ready for `detect`.

    `losses` holds minus the mean log evidence of a series before each step, and `converged` says
    whether the gradient vanished.
    """

    def __init__(self, model: Model, changes: Any, losses: Floats, converged: bool) -> None:
        self.model, self.changes, self.losses, self.converged = model, changes, losses, converged

    def _title(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"Learned {self.model!r} with {self.changes!r}: {state} in {len(self.losses)} steps"

    def _columns(self) -> Mapping[str, Any]:
        return {"step": np.arange(len(self.losses)), "loss": self.losses}

    def summary(self) -> str:
        """The fitted priors, and the first and last loss."""
        return Text(f"{self._title()}\nloss {self.losses[0]:.6g} -> {self.losses[-1]:.6g}")

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        fitted = {"model": repr(self.model), "changes": repr(self.changes)}
        return super().to_dict() | fitted | {"converged": self.converged}

    def plot(self, ax: Any = None) -> Any:
        """Draw the losses, and return the axes."""
        from jaxcp._display.canvas import axes

        ax = axes(ax)
        ax.plot(self.losses)
        ax.set(xlabel="step", ylabel="minus the mean log evidence")
        return ax
