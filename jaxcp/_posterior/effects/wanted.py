"""Which jumps a user asks for: only rises, only falls, or only those of some size."""

from typing import Any, NamedTuple

import numpy as np

from jaxcp import _checks
from jaxcp._errors import InputError, require_choice
from jaxcp._posterior.effects.describe import Effect


class Wanted(NamedTuple):
    """The conditions on a jump, and the probability that a change needs of meeting them."""

    direction: str | None = None
    min_jump: float | None = None
    min_percent: float | None = None
    min_probability: float | None = None

    @property
    def sized(self) -> bool:
        """Whether there is any condition on the jump."""
        return any(condition is not None for condition in self[:3])

    @property
    def bar(self) -> float:
        """The probability that a change needs, to be listed."""
        return 0.5 if self.min_probability is None else self.min_probability

    def share(self, effect: Effect | None) -> float:
        """P(the jump meets the conditions), in the column where that is likeliest."""
        if effect is None:
            return 0.0
        jump = effect.jump
        size = {"up": jump, "down": -jump, None: np.abs(jump)}[self.direction]
        relative = np.abs(effect.level[:, 0]) * (self.min_percent or 0) / 100
        meets = (size > 0) & (size >= np.maximum(self.min_jump or 0, relative))
        return float(meets.mean(0).max())

    def __str__(self) -> str:
        sizes = (self.min_jump, ""), (self.min_percent, "%")
        least = " and ".join(f"{size:g}{unit}" for size, unit in sizes if size is not None)
        noun = {"up": "rise", "down": "fall", None: "jump" if least else "change"}[self.direction]
        return f"{noun} of at least {least}" if least else noun


def wanted(direction: Any, min_jump: Any, min_percent: Any, min_probability: Any) -> Wanted:
    """The checked arguments of `changes_table`."""
    if direction is not None:
        require_choice("direction", direction, ("up", "down"))
    least = _number("min_probability", min_probability)
    if least is not None and least > 1:
        raise InputError(f"min_probability={min_probability!r} is above 1. Give one from 0 to 1.")
    sizes = _number("min_jump", min_jump), _number("min_percent", min_percent)
    return Wanted(direction, *sizes, least)


def _number(name: str, value: Any) -> float | None:
    if value is None:
        return None
    requirement = "one number of at least 0"
    return float(_checks.numbers(name, value, lambda a: (a >= 0) & (a.ndim == 0), requirement))
