"""Preparing data for float32, which has seven digits and a narrow range."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._detect import sampling
from jaxcp._detect.rounding import score_noise
from jaxcp._engine.problem import Problem, row_statistics
from jaxcp._errors import InputError, warn
from jaxcp._inputs.series import Data
from jaxcp._models.adapters.base import Steadied
from jaxcp._models.contract import SegmentModel, Series
from jaxcp._models.proportions import float32 as proportions
from jaxcp._models.proportions.binomial import BetaProbability
from jaxcp._models.proportions.categorical import DirichletProbabilities
from jaxcp._models.rates import float32 as rates
from jaxcp._models.rates.poisson import GammaRate
from jaxcp._numerics.host import Floats
from jaxcp._numerics.launch import run
from jaxcp._numerics.resident import Resident
from jaxcp._solvers.exact import ExactSolution
from jaxcp._solvers.solution import Solution

# Squares, and their sums, must stay within the range of the type.
LIMITS = {"float32": (1e-13, 1e15), "float64": (1e-100, 1e100)}
_SHORT = 1024  # rows, up to which rescaling gains nothing
_LARGE_ERROR = 0.02


def centred(data: Data) -> Data:
    """The same problem with the offsets of y and x taken out in float64, where the model allows."""
    y = data.rows.y
    held = isinstance(y, Resident)
    offset = y.centre if held else y.mean(0)
    model = data.model._moved(offset)
    if model is not None:
        data = data._replace(
            model=model, rows=data.rows._replace(y=y.moved(offset) if held else y - offset)
        )
    if (x := data.rows.x) is not None:
        if getattr(data.model, "intercept", False) and not jax.tree.leaves(data.model):
            data = data._replace(rows=data.rows._replace(x=x - x.mean(0)))
        elif np.any((x.std(0) > 0) & (np.abs(x.mean(0)) > 1e4 * x.std(0))):
            raise InputError('x is too far from 0 for float32. Centre it, or use dtype="float64".')
    low, high = LIMITS["float32"]
    for name in ("y", "x", "time", "exposure", "weights"):
        values = getattr(data.rows, name)
        if values is None or isinstance(values, Resident):  # which the device has checked
            continue
        size = np.abs(values).max(0)
        if np.any(size > high) or (np.any((size > 0) & (size < low)) and np.ptp(y, 0).max() > 0):
            raise InputError(
                f"{name} is outside the range of float32, {low:g} to {high:g} in size. "
                'Rescale it, or use dtype="float64".'
            )
    return data


def standardised(data: Data) -> tuple[Data, float]:
    """The centred data in units that keep the scores small, and what that adds to the evidence.

    With a noise of about a quarter, a row's log density is about 0. Only a prior without numbers
    is the same in all units.
    """
    data = centred(data)
    y, model = data.rows.y, data.model
    if len(y) <= _SHORT or y.ndim > 1 or jax.tree.leaves(model) or model._moved(0.0) is None:
        return data, 0.0
    held = isinstance(y, Resident)
    noise = (y.step if held else np.median(np.abs(np.diff(y)))) / 0.954  # as for unit noise
    factor = 0.242 / noise if noise > (0 if held else 1e-6 * np.ptp(y)) else 1.0
    rows = data.rows._replace(y=y.moved(0.0, factor) if held else y * factor)
    return data._replace(rows=rows), -len(y) * float(np.log(factor))


def standardised_alike(read: dict[str, Data]) -> dict[str, Data]:
    """One series under several models, in units that they share so that their evidences compare."""
    found = {name: standardised(data) for name, data in read.items()}
    if len({gain for _, gain in found.values()}) == 1:
        return {name: data for name, (data, _) in found.items()}
    return {name: centred(data) for name, data in read.items()}


def _has_deviance(problem: Problem) -> bool:
    family = problem.model
    counts = isinstance(family, GammaRate | BetaProbability | DirichletProbabilities)
    narrow = problem.series.float_type == np.float32
    return narrow and counts and family._proper and family._independent


def _as_deviance(family: SegmentModel, series: Series) -> tuple[SegmentModel, Array]:
    whole = jax.tree.map(lambda leaf: jnp.sum(leaf, 0), row_statistics(family, series))
    if isinstance(family, GammaRate):
        return rates.as_deviance(family, whole)
    return proportions.as_deviance(family, whole)


def steadied(problem: Problem) -> tuple[Problem, float]:
    """The problem with scores that cancel less, if there are such, and what they add to it."""
    if not _has_deviance(problem):
        return problem, 0.0
    family, left_out = run(_as_deviance, problem.model, problem.series)
    return problem._replace(model=family), -float(left_out)


def steadied_in_kernel(problem: Problem) -> tuple[Problem, Array | float]:
    """`steadied`, as a pure function."""
    if not _has_deviance(problem):
        return problem, 0.0
    family, left_out = _as_deviance(problem.model, problem.series)
    return problem._replace(model=family), -left_out


def noise_of(problem: Problem, segment: tuple[int, int] = (0, 0)) -> float:
    """The rounding error of a score, in nats."""
    return float(np.nan_to_num(run(score_noise, problem, np.array(segment, np.int32))))


def _longest_segment(probs: Floats) -> tuple[int, int]:
    """The longest stretch that holds under a tenth of a change."""
    held = np.cumsum(probs, dtype=np.float64)
    stops = np.searchsorted(held, held + 0.1)
    start = int(np.argmax(stops - np.arange(len(held))))
    return start, int(stops[start])


def rounding_error(problem: Problem, probs: Floats) -> float:
    """The error that the rounding of the scores leaves in these `change_probs`."""
    error = noise_of(problem, _longest_segment(probs)) / 2 / np.sqrt(max(float(probs.sum()), 1))
    if isinstance(problem.model, Steadied):
        # A deviance is about 0 for the whole series, so its rounding shows only in a part of it.
        size = np.asarray(max(int(np.argmax(probs)), 1), np.asarray(problem.series.size).dtype)
        noise = noise_of(problem._replace(series=problem.series._replace(size=size)))
        error += 4 * float(np.max(probs * (1 - probs))) * float(np.expm1(min(noise, 50)))
    return float(error)


def warn_of_rounding(error: float) -> bool:
    """Warn if an error in a probability is large, and say whether it was."""
    if large := not error <= _LARGE_ERROR:
        shown = f"{error:.1g}" if error < 1 else "1"
        warn(f'In float32 these probabilities may be off by {shown}. Use dtype="float64".')
    return large


def report_rounding(solution: Solution) -> None:
    """Estimate the error that float32 leaves in a probability, and warn if it is large."""
    if sampling.only_sampled(solution.problem):  # whose chains ran in float64
        return
    error = rounding_error(solution.problem, solution.change_probs)
    if isinstance(solution, ExactSolution) and solution.method == "exact":
        # The two sweeps round their running totals at each change, and not alike.
        spacing = np.spacing(np.float32(abs(solution.log_total or 0)))
        error += float(spacing * np.sqrt(solution.change_probs.sum()))
    solution.diagnostics["rounding_error"] = min(error, 1.0)
    warn_of_rounding(error)
