"""A parameter, or its difference or ratio across a change, over an ensemble of segmentations."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._errors import InputError
from jaxcp._marginals.marginal import Components, Marginal
from jaxcp._marginals.sampled import Sampled, from_draws
from jaxcp._numerics.host import Floats
from jaxcp._posterior.parameters.ensembles import Ensemble

Component = tuple[int, ...]


class Question(NamedTuple):
    """What is asked. For a difference or a ratio, `segment` is the one before the change."""

    kind: str  # "parameter", "difference" or "ratio"
    name: str
    segment: int


class Quantity(abc.ABC):
    """A quantity of some `shape`, given each segmentation of `ensemble`."""

    question: Question
    ensemble: Ensemble
    shape: tuple[int, ...]
    notes: dict[str, Any]  # the diagnostics of its marginals

    @abc.abstractmethod
    def scalar(self, title: str, component: Component, rows: Any = slice(None)) -> Marginal:
        """One component, averaged over some rows of the ensemble."""

    def marginal(
        self, title: str, labels: Sequence[Any] | None = None, component: Component = ()
    ) -> Marginal:
        """The average over the whole ensemble."""
        if len(component) == len(self.shape):
            return self.scalar(title, component)
        return Components(
            title,
            self.shape[len(component)],
            lambda i, part: self.marginal(part, labels, (*component, i)),
            labels,
        )


class DrawnQuantity(Quantity):
    """From joint draws: `values` has the shape (draws, segments asked, *parameter)."""

    def __init__(self, question: Question, ensemble: Ensemble, values: Floats) -> None:
        self.question, self.ensemble, self.shape = question, ensemble, values.shape[2:]
        self._values, self.notes = (
            values,
            {"draws": min(len(values), ensemble.draws or len(values))},
        )

    def scalar(self, title: str, component: Component, rows: Any = slice(None)) -> Marginal:
        values = self._values[(rows, slice(None), *component)]
        before, after = values[:, 0], values[:, -1]
        notes = {"draws": min(len(values), self.notes["draws"])}
        if self.question.kind != "ratio":
            drawn = before if self.question.kind == "parameter" else after - before
            return from_draws(title, drawn, notes)
        if np.any(before == 0):
            raise InputError(f"The {title} divides by a value that can be 0. Use difference.")
        marginal = from_draws(title, after / before, notes)
        return without_moments(marginal) if before.min() < 0 < before.max() else marginal


def without_moments(ratio: Marginal) -> Marginal:
    """A sampled `ratio`, marked as having no moments however tame its draws look."""
    if isinstance(ratio, Sampled):
        ratio._known = np.nan, np.nan
        ratio._heavy = "the value before the change may be on either side of zero"
    return ratio
