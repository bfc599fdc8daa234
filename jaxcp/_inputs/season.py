"""A fitted season: what was taken out of a series, and is put back into its results."""

from typing import NamedTuple

import numpy as np

from jaxcp._numerics.host import Floats

LEAST_FACTOR = 1e-3
_AT_ONCE = 1 << 16  # rows


class Cycle(NamedTuple):
    """One column's season s(t): a sum of waves. The column is signal + s, or signal x (1 + s)."""

    frequencies: Floats  # in cycles for each unit of time
    coefficients: Floats  # of the cosines, and then of the sines
    proportional: bool

    def parts(self, time: Floats) -> tuple[Floats, Floats]:
        """The factor on the signal, and what is then added to it."""
        pieces = np.array_split(time, -(-len(time) // _AT_ONCE) or 1)
        wave = np.concatenate([waves(self.frequencies, t) @ self.coefficients for t in pieces])
        if self.proportional:
            return np.maximum(1 + wave, LEAST_FACTOR), np.zeros(len(time))
        return np.ones(len(time)), wave


NO_CYCLE = Cycle(np.zeros(0), np.zeros(0), False)


class Season(NamedTuple):
    """The seasons of all columns."""

    periods: tuple[float, ...]  # in rows
    cycles: tuple[Cycle, ...]
    time: Floats  # of every row, in usual steps between rows
    observed: Floats  # y as it was given, in the rows that are present
    in_exposure: bool  # whether the model read the factor as an exposure, and y is untouched

    def parts(self, time: Floats) -> tuple[Floats, Floats]:
        """`Cycle.parts`, with y's shape."""
        factor, offset = np.stack([cycle.parts(time) for cycle in self.cycles], -1)
        shape = len(time), *self.observed.shape[1:]
        return factor.reshape(shape), offset.reshape(shape)


def waves(frequencies: Floats, time: Floats) -> Floats:
    """The cosines and sines, with a row for each time."""
    angles = 2 * np.pi * (time[:, None] * frequencies % 1)
    return np.concatenate([np.cos(angles), np.sin(angles)], 1)
