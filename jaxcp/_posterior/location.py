"""`Location`: where one change is, by index or by label."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcp._inputs.timeline import Timeline, plain
from jaxcp._marginals.hypotheses import Verdict
from jaxcp._marginals.marginal import Discrete
from jaxcp._numerics.host import Floats, Indices
from jaxcp._posterior.estimate import territory


class Location(Discrete):
    """`change_probs` normalised over the territory of change j. Numbers are indices."""

    def __init__(self, change_probs: Floats, changes: Indices, j: int, timeline: Timeline) -> None:
        start, stop = territory(changes, j, len(change_probs))
        super().__init__(f"change {j}", np.arange(start, stop), change_probs[start:stop])
        self._timeline, self._stamps = timeline, timeline.stamps

    def label_interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """`interval`, as labels."""
        low, high = self._timeline.labels(np.array(self.interval(level)))
        return low, high

    def _index(self, x: Any) -> Any:
        """`x` with its labels as indices. A label between two rows lies between their indices."""
        if isinstance(x, tuple | list):
            return type(x)(map(self._index, x))
        if self._stamps is None or np.asarray(x).dtype.kind in "biuf" or isinstance(x, range | set):
            return x
        if np.ndim(x):
            return [self._index(label) for label in x]
        index, found = self._timeline.search("x", x)
        return index if found else index - 0.5

    def pdf(self, x: ArrayLike) -> Any:
        return super().pdf(self._index(x))

    def cdf(self, x: ArrayLike) -> Any:
        return super().cdf(self._index(x))

    def test(self, hypothesis: Any, level: float = 0.95) -> Verdict:
        return super().test(self._index(hypothesis), level)

    def _title(self) -> str:
        if self._stamps is None:
            return super()._title()
        return "{} ({} to {})".format(super()._title(), *map(plain, self.label_interval()))
