"""Component analysis: which columns, or which coefficients, drove a change.

A component's influence is |its mean change| / that change's standard deviation, as a share of the
sum over the components. See Schoeman, sections 2.4 and 3.5.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp._display.result import Result
from jaxcp._errors import InputError
from jaxcp._marginals.marginal import Components
from jaxcp._numerics.host import Floats


class Influence(Result):
    """Each component's part in one change, from the posterior of after minus before.

    Attributes:
        labels: The columns' names, or positions.
        difference: The posterior mean of each difference.
        std: Its posterior standard deviation.
        standardised: `difference` over `std`; 0 for a component that is constant.
        influence: The size of `standardised`, as a share of the sum over the components.
        prob_increase: The probability that the component rose.
        prob_moved: Under `Normal(sparse=True)`, the probability that it moved at all; else None.
    """

    def __init__(
        self, differences: Components, name: str, labels: list[Any], moved: Floats | None = None
    ) -> None:
        self._name, self.labels, self.prob_moved = name, labels, moved
        if np.ndim(differences.mean) > 1:
            raise InputError(f"The {name} are a matrix. Use difference({name!r}), and index it.")
        self.difference: Floats = differences.mean
        self.std: Floats = differences.std
        if not np.all(np.isfinite(self.std)):
            raise InputError(
                f"The difference in the {name} has no finite variance: a segment may be too short. "
                'Raise min_size, name the changes with given=, or use prior="auto".'
            )
        moves = self.std > 0
        self.standardised: Floats = np.where(moves, self.difference, 0) / np.where(
            moves, self.std, 1
        )
        sizes = np.abs(self.standardised)
        self.influence: Floats = sizes / (sizes.sum() or 1)
        self.prob_increase: Floats = 1 - differences.cdf(0.0)

    def _title(self) -> str:
        most = int(np.argmax(self.influence))
        return (
            f"Influence of {len(self.labels)} components of the {self._name}: "
            f"most from {self.labels[most]}, {self.influence[most]:.0%}"
        )

    def _columns(self) -> Mapping[str, Any]:
        names: tuple[str, ...] = ("influence", "difference", "std", "standardised", "prob_increase")
        names += ("prob_moved",) * (self.prob_moved is not None)
        return {"component": self.labels} | {name: getattr(self, name) for name in names}

    def plot(self, ax: Any = None) -> Any:
        """Draw each component's influence, marked by whether it rose or fell. Returns the axes."""
        from jaxcp._posterior.plot_influence import draw

        return draw(self.labels, self.influence, self.standardised, self._name, ax)


def analyse(differences: Components, name: str, labels: Any = None, moved: Any = None) -> Influence:
    """The influence of each component of `differences`, which is after minus before of `name`."""
    named = labels is not None and len(labels) == len(differences)
    return Influence(differences, name, list(labels if named else range(len(differences))), moved)
