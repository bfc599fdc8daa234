"""`Pruned`, and the slots that a capacity gives."""

import dataclasses

from jaxcp._checks import is_count
from jaxcp._engine.problem import Problem
from jaxcp._errors import InputError
from jaxcp._numerics.backend import tuning

CAPACITY = 128


@dataclasses.dataclass(frozen=True)
class Pruned:
    """`method="pruned"` with settings: the recursion in linear time and memory.

    `capacity` sets how many possible starts of the current segment are carried along, and how
    finely they are spaced. A larger one takes longer, and with one for each row it is exact.
    """

    capacity: int = CAPACITY

    def __post_init__(self) -> None:
        if not is_count(self.capacity) or self.capacity < 2:
            raise InputError(
                f"capacity={self.capacity!r} is out of range. Give a whole number from 2 up."
            )


def slots_for(chain: Problem, capacity: int) -> int:
    """How many blocks of starts are held: a power of two, and no more than the rows need.

    Under a count that is below the truth, a start can lose for long and win in the end. The cells
    are few then, so all are held.
    """
    starts = min(capacity * (32 if chain.prior.layered else 8), chain.series.length)
    return max(4, 1 << (-(-starts // tuning().tile) - 1).bit_length())
