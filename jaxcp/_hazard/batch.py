"""`fit_batch`: one hazard shape on many sets of lifetimes."""

import collections
import operator
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcp import _checks
from jaxcp._detect.request import precision
from jaxcp._display.result import Result, jsonable
from jaxcp._errors import InputError
from jaxcp._hazard.evidence import too_long
from jaxcp._hazard.grid.pure import GridEvidence, evidence
from jaxcp._hazard.grid.solve import solve
from jaxcp._hazard.inputs import Lifetimes, read_lifetimes
from jaxcp._hazard.result import Fit, vetted
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._hazard.rounding import require_rounding
from jaxcp._hazard.shapes import Shape, require_shape
from jaxcp._inputs.arrays import as_array
from jaxcp._numerics.backend import padded_length, tuning
from jaxcp._numerics.host import Floats, pad
from jaxcp._numerics.launch import in_threads
from jaxcp._tracing import on_host

OK = "ok"
MOST_IN_CHUNK = 256  # sets in one call of the kernel
RECHECKED = 0.01  # a set whose fixed grid is less sure than this gets the grid of `fit`


class Fits(Result):
    """One shape on many sets of lifetimes. `fits[i]` computes the whole `Fit` of one.

    Attributes:
        shape: The shape that was fitted.
        log_evidence: (B,). NaN under `prior="reference"`, which has none.
        count_probs: (B, R): the probability of each number of change times.
        resolution: (B,): the unit that each set's times are taken as rounded to, or 0.
        status: (B,) strings: "ok", or why that set has no answer. Its figures are then NaN.
    """

    def __init__(self, sets: list[Lifetimes | str], shape: Shape, seed: int) -> None:
        self._sets, self.shape, self._seed = sets, shape, seed
        self.log_evidence: Floats = np.full(len(sets), np.nan)
        self.count_probs: Floats = np.full((len(sets), len(shape._change_times()) + 1), np.nan)
        self.status: NDArray[Any] = np.array(
            [s if isinstance(s, str) else OK for s in sets], object
        )
        self.resolution: Floats = np.array(
            [np.nan if isinstance(s, str) else s.rounding.resolution for s in sets]
        )

    def __len__(self) -> int:
        return len(self._sets)

    def __getitem__(self, i: int) -> Fit:
        """One set's posterior. A set with no answer raises its `InputError`."""
        if isinstance(data := self._sets[operator.index(i)], str):
            raise InputError(data)
        return Fit(data, self.shape, solve(data.risk, self.shape), self._seed)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def _title(self) -> str:
        failed = np.count_nonzero(self.status != OK)
        title = f"{self.shape!r} hazards of {len(self):,} sets of lifetimes"
        return title + (f", {failed:,} with no answer" if failed else "")

    def _columns(self) -> Mapping[str, Any]:
        return {
            "set": np.arange(len(self)),
            "log_evidence": self.log_evidence,
            "resolution": self.resolution,
            "status": self.status,
        }

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        return super().to_dict() | jsonable(
            {"shape": repr(self.shape), "count_probs": self.count_probs}
        )


@on_host("jax.vmap of jaxcp.hazard.log_evidence")
def fit_batch(
    times: Any,
    shape: Shape,
    observed: Any = None,
    *,
    entry: Any = None,
    seed: int = 0,
    resolution: float | str = "auto",
    rounding: str = "auto",
    dtype: Any = "float64",
) -> Fits:
    """The evidence for `shape` in each of many sets of lifetimes, and each set's `Fit` on demand.

    `times`, `observed` and `entry` have a row for each set: (B, n) arrays, or lists of sets of any
    lengths. The other arguments are those of `fit`. A set that `fit` would refuse does not stop the
    others: its `status` says why.

    >>> from jaxcp import hazard
    >>> hazard.fit_batch([[1, 2, 4, 7], [1, 2]], hazard.Step()).status[0]
    'ok'
    """
    require_shape("shape", shape)
    require_rounding(resolution, rounding)
    seed, settings = _checks.whole_number("seed", seed), (resolution, rounding, precision(dtype))
    columns = [_sets("times", times, None)]
    columns += [
        _sets(name, rows, len(columns[0]))
        for name, rows in (("observed", observed), ("entry", entry))
    ]
    sets: list[Lifetimes | str] = []
    for ends, flags, starts in zip(*columns, strict=True):
        try:
            sets.append(read_lifetimes(ends, flags, starts, None, [shape], *settings))
        except InputError as error:
            sets.append(str(error))
    fits, answered = (
        Fits(sets, shape, seed),
        {i: s.risk for i, s in enumerate(sets) if not isinstance(s, str)},
    )
    if shape.prior == "reference":
        fits.count_probs[list(answered)] = np.eye(fits.count_probs.shape[1])[-1]
    else:
        _weigh(answered, shape, fits)
    return fits


def _sets(name: str, values: Any, count: int | None) -> list[Any]:
    if values is None and count is not None:
        return [None] * count
    if isinstance(values, Mapping | str):
        raise InputError(
            f"{name} is a {type(values).__name__}. Give a list with one entry for each set."
        )
    rows = values if isinstance(values, list | tuple) else as_array(name, values)
    if (
        (isinstance(rows, np.ndarray) and rows.ndim not in (1, 2))
        or not len(rows)
        or np.isscalar(rows[0])
    ):
        raise InputError(
            f"{name} is not a batch. Give an array with a row for each set of lifetimes, or a list "
            "of sets. For one set, use jaxcp.hazard.fit."
        )
    if count is not None and len(rows) != count:
        raise InputError(f"{name} has {len(rows)} sets and times has {count}. Give one for each.")
    return list(rows)


def _evidences(sets: RiskSet, shape: Shape, *, most_events: int) -> GridEvidence:
    """On CPU one set at a time, whose tables then stay in cache."""
    if tuning().threads:
        return jax.lax.map(lambda data: evidence(data, shape, most_events), sets)
    return jax.vmap(lambda data: evidence(data, shape, most_events))(sets)


def _weigh(sets: dict[int, RiskSet], shape: Shape, fits: Fits) -> None:
    """Fill in the evidence of each set, in chunks whose sets have one padded size."""
    if not isinstance(shape.prior, str):  # in float64, whatever JAX made of the user's numbers
        shape = jax.tree.map(float, shape)
    groups, doubtful = collections.defaultdict(list), []
    for i, data in sets.items():
        if data.intervals is None and too_long(shape, len(data.knots)):
            doubtful.append(i)
        else:
            held = data.padded.intervals
            length, events = len(data.padded.knots), padded_length(int(data.events))
            groups[length, max(length, events), 0 if held is None else len(held.low)].append(i)
    chunks = []
    for (length, events, _), group in groups.items():
        size = int(np.clip(tuning().working_set // (32 * length), 1, MOST_IN_CHUNK))
        chunks += [(group[i : i + size], size, events) for i in range(0, len(group), size)]

    def one(chunk: tuple[list[int], int, int]) -> GridEvidence:
        members, size, events = chunk
        padded = [sets[i].padded for i in pad(np.array(members), size)]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
        return stacked.run(_evidences, stacked, shape, most_events=events, quick_compile=False)

    for (chunk, *_), found in zip(chunks, in_threads(one, chunks), strict=True):
        for row, i in enumerate(chunk):
            fits.log_evidence[i] = found.relative[row] + found.offset[row]
            fits.count_probs[i] = found.count_probs[row]
            if not (found.error[row] < RECHECKED and np.isfinite(fits.log_evidence[i])):
                doubtful.append(i)
    for i in doubtful:
        solved = vetted(solve(sets[i], shape), shape)
        fits.log_evidence[i], fits.count_probs[i] = solved.log_evidence, solved.count_probs
