"""The settings of the samplers, for `method=`."""

import dataclasses

from jaxcp._checks import is_count
from jaxcp._errors import InputError
from jaxcp._priors.changes import MAX_COUNT


@dataclasses.dataclass(frozen=True)
class _Settings:
    draws: int | None = None
    warmup: int | None = None
    chains: int = 4
    capacity: int | None = None

    def __post_init__(self) -> None:
        limits = {
            "draws": (20, 10**7),
            "warmup": (0, 10**7),
            "chains": (1, 1024),
            "capacity": (1, MAX_COUNT),
        }
        for name, (least, most) in limits.items():
            value = getattr(self, name)
            if value is None and name != "chains":
                continue
            if not is_count(value) or not least <= value <= most:
                raise InputError(
                    f"{type(self).__name__}'s {name}={value!r} is out of range. "
                    f"Give a whole number from {least} to {most:,}."
                )


class ReversibleJump(_Settings):
    """Sample by births, deaths and shifts of changes.

    Args:
        draws: Draws kept from each chain, with many moves between two of them. By default the
            chains run until the Monte Carlo error of every probability is below 0.004, or for
            32,000 draws.
        warmup: Draws discarded first; by default 1,000.
        chains: The number of chains.
        capacity: The most changes that the state holds. By default it grows as needed.
    """


class Gibbs(_Settings):
    """Sample the whole segmentation in one block, and the parameters given it, by turns.

    Args:
        draws: Draws kept from each chain. By default the chains run until the Monte Carlo error
            of every probability is below 0.004, or for 4,000 draws.
        warmup: Draws discarded first; by default 100.
        chains: The number of chains.
        capacity: The most changes that the state holds. By default it grows as needed.
    """
