"""Holbert's three tests of a hypothesis about one quantity (1973, chapter V)."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp._display.result import FORMAT, Result, jsonable
from jaxcp._errors import InputError


@dataclasses.dataclass(frozen=True, repr=False)
class Verdict(Result):
    """What the posterior of `name` says of the hypothesis that it lies in a set.

    `rejected` is whether the set misses the HPD set at `level`. `probability` and `odds` are the
    set's own. `density_ratio` is the greatest density in the set over the greatest anywhere.
    """

    name: str
    level: float
    rejected: bool
    probability: float
    density_ratio: float

    @property
    def odds(self) -> float:
        """The posterior odds on the hypothesis."""
        return self.probability / (1 - self.probability) if self.probability < 1 else np.inf

    def _title(self) -> str:
        return (
            f"Test of {self.name}: {'' if self.rejected else 'not '}rejected at "
            f"{100 * self.level:g}%, probability {self.probability:.4g}, odds {self.odds:.4g}, "
            f"density ratio {self.density_ratio:.4g}"
        )

    def _columns(self) -> Mapping[str, Any]:
        return {key: [value] for key, value in (vars(self) | {"odds": self.odds}).items()}

    def to_dict(self) -> dict[str, Any]:
        return jsonable({"format": FORMAT, **vars(self), "odds": self.odds})


def ranges_of(hypothesis: Any) -> list[tuple[float, float]]:
    """A value, a (low, high) tuple or a list of those, as ascending ranges that do not overlap."""
    several = isinstance(hypothesis, list | set | frozenset | range) or (
        isinstance(hypothesis, np.ndarray) and hypothesis.ndim > 0
    )
    try:
        pairs = [
            p if isinstance(p, tuple) else (p, p) for p in (hypothesis if several else [hypothesis])
        ]
        ranges = sorted((float(low), float(high)) for low, high in pairs)
    except (TypeError, ValueError):
        ranges = []
    if not ranges or not all(a <= b and a < np.inf and b > -np.inf for a, b in ranges):
        raise InputError(
            f"hypothesis={hypothesis!r} is not a set of values. Give a number, a tuple "
            "(low, high), or a list of those."
        )
    merged = [ranges[0]]
    for low, high in ranges[1:]:
        if low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        else:
            merged.append((low, high))
    return merged
