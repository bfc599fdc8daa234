"""Joint posteriors: of two positions, and of a position and the shift there."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcp._checks import checked_level
from jaxcp._display import text
from jaxcp._display.result import Result, jsonable
from jaxcp._errors import InputError
from jaxcp._inputs.timeline import Timeline
from jaxcp._marginals.marginal import Marginal, provenance
from jaxcp._marginals.mixtures import distinct
from jaxcp._numerics.host import Indices
from jaxcp._posterior.parameters.ensembles import Ensemble
from jaxcp._posterior.parameters.quantity import Component, Quantity

_SHOWN = 10


class _Joint(Result):
    diagnostics: Mapping[str, Any]
    probs: Any

    def _rows(self, chosen: Any) -> Mapping[str, Any]:
        raise NotImplementedError

    def _columns(self) -> Mapping[str, Any]:
        return self._rows(np.arange(len(self.probs)))

    def summary(self) -> str:
        """The most probable positions, as text."""
        likeliest = self._rows(np.argsort(-self.probs, kind="stable")[:_SHOWN])
        return text.Text("\n".join([text.printable(self._title()), *text.columns(likeliest)]))

    def to_dict(self) -> dict[str, Any]:
        """The columns of `to_frame`, and `diagnostics`, as plain values."""
        return super().to_dict() | {"diagnostics": jsonable(self.diagnostics)}


class JointLocation(_Joint):
    """Where two changes are, given the count. Row i of `pairs` has probability `probs[i]`.

    The most probable pair comes first.
    """

    def __init__(self, ensemble: Ensemble, which: tuple[int, int], timeline: Timeline) -> None:
        pairs, probs = distinct(ensemble.changes[:, which], ensemble.weights)
        order = np.argsort(-probs, kind="stable")
        self.pairs, self.probs = timeline.present[pairs[order]], probs[order]
        self.diagnostics, self._which, self._timeline = ensemble.notes, which, timeline

    @property
    def mode(self) -> tuple[int, int]:
        """The most probable pair."""
        return int(self.pairs[0, 0]), int(self.pairs[0, 1])

    def pdf(self, first: ArrayLike, second: ArrayLike) -> Any:
        """The probability of each pair of indices or labels."""
        first, second = (
            self._timeline.indices("first", first),
            self._timeline.indices("second", second),
        )
        known = dict(zip(map(tuple, self.pairs.tolist()), self.probs.tolist(), strict=True))
        return np.vectorize(lambda *pair: known.get(pair, 0.0), [float])(first, second)[()]

    def hpd(self, level: float = 0.9) -> Indices:
        """The fewest pairs that together hold `level`."""
        return self.pairs[: np.searchsorted(np.cumsum(self.probs), checked_level(level)) + 1]

    def _title(self) -> str:
        first, second = self._which
        source = provenance(self.diagnostics)
        return f"Joint posterior of changes {first} and {second}: mode {self.mode}{source}"

    def _rows(self, chosen: Any) -> Mapping[str, Any]:
        columns: dict[str, Any] = {}
        for side, rows in zip(("first", "second"), self.pairs[chosen].T, strict=True):
            named = self._timeline.naming(rows)
            columns |= {side if key == "index" else f"{side}_{key}": named[key] for key in named}
        return columns | {"probability": self.probs[chosen]}

    def plot(self, ax: Any = None) -> Any:
        """Draw the probabilities as a map on matplotlib axes, and return them."""
        from jaxcp._posterior.plot_joint import draw_locations

        return draw_locations(self, ax)


class JointDifference(_Joint):
    """Where a change is and how large, given the count. `positions[i]` has `probs[i]`."""

    def __init__(
        self, name: str, quantity: Quantity, component: Component, timeline: Timeline
    ) -> None:
        self.name, self._quantity, self._component = name, quantity, component
        self._timeline = timeline
        at = timeline.present[quantity.ensemble.changes[:, quantity.question.segment]]
        self._order = np.argsort(at, kind="stable")
        self.positions, firsts = np.unique(at[self._order], return_index=True)
        self.probs = np.add.reduceat(quantity.ensemble.weights[self._order], firsts)
        self._edges = np.append(firsts, len(at))
        self.diagnostics = quantity.notes

    def _within(self, first: int, stop: int) -> Marginal:
        """The difference, given that the change is among `positions[first:stop]`."""
        rows = self._order[self._edges[first] : self._edges[stop]]
        return self._quantity.scalar(self.name, self._component, rows)

    def given(self, position: Any) -> Marginal:
        """The difference, given that the change is at this index or label."""
        position = self._timeline.indices("position", position)
        found = np.flatnonzero(self.positions == (position if np.ndim(position) == 0 else -1))
        if not len(found):
            raise InputError(f"position={position!r} has no probability. Give one of positions.")
        return self._within(found[0], found[0] + 1)

    def pdf(self, position: ArrayLike, difference: ArrayLike) -> Any:
        """The probability of each position, times the density of the difference given it."""
        at, x = np.broadcast_arrays(
            self._timeline.indices("position", position), np.asarray(difference, float)
        )
        density = np.zeros(at.shape)
        for i in np.flatnonzero(np.isin(self.positions, at)).tolist():
            here = at == self.positions[i]
            density[here] = self.probs[i] * self._within(i, i + 1).pdf(x[here])
        return density[()]

    def _title(self) -> str:
        return f"Joint posterior of the position and the {self.name}{provenance(self.diagnostics)}"

    def _rows(self, chosen: Any) -> Mapping[str, Any]:
        given = (self._within(i, i + 1) for i in chosen)
        figures = np.array([(marginal.median, *marginal.interval(0.9)) for marginal in given])
        columns = self._timeline.naming(self.positions[chosen])
        columns["probability"] = self.probs[chosen]
        return columns | dict(zip(("median", "5%", "95%"), figures.T, strict=True))

    def plot(self, ax: Any = None) -> Any:
        """Draw the joint density as a map on matplotlib axes, and return them."""
        from jaxcp._posterior.plot_joint import draw_difference

        return draw_difference(self, ax)
