"""From `detect`'s settings to a `Problem`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcp._api.data import Data, pad, series_of
from jaxcp._errors import InputError
from jaxcp._models.contract import Model, SegmentModel, Series
from jaxcp._numerics.launch import run
from jaxcp._priors import checks
from jaxcp._priors.changes import MAX_COUNT, Counts, Rate, Weights, is_count
from jaxcp._priors.fractional import Fractional
from jaxcp._recursions.problem import Problem, pose
from jaxcp._results.posterior import whole_number
from jaxcp._results.solution import Floats

IMPROPER_DEFAULT = Counts(tuple(range(5)), (1.0,) * 5)


class Request(NamedTuple):
    """Checked data, and the settings that say what to infer from them."""

    data: Data
    changes: Rate | Counts | None
    candidates: Any = None
    min_size: int | None = None
    bayes_factor: Any = None
    dtype: str = "float64"


def precision(dtype: Any) -> str:
    """Read `dtype=`."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float64", "float32"):
        raise InputError(f'dtype={dtype!r} is not supported. Use "float64" or "float32".')
    return name


def candidate_weights(candidates: Any, changes: Any, length: int) -> Floats:
    """Each row's weight as a candidate, 0 for a row that is none."""
    if candidates is None:
        return np.ones(length)
    weights = np.zeros(length)
    if isinstance(candidates, Mapping) and not isinstance(changes, Counts):
        raise InputError(
            "candidates can have weights only with a prior on the count. Give changes= as a "
            "number, a range or a mapping, or give Rate a probability for each row."
        )
    if not isinstance(candidates, Mapping) and np.ndim(candidates) != 1:
        candidates = sorted(candidates) if isinstance(candidates, set | frozenset) else [None]
    indices = (
        list(candidates) if isinstance(candidates, Mapping) else np.asarray(candidates).tolist()
    )
    for index in indices:
        if not is_count(index) or not 1 <= index < length:
            raise InputError(
                f"candidates holds {index!r}. Give a list of whole indices from 1 to {length - 1}: "
                "a change is the first row of the new segment."
            )
    given = list(candidates.values()) if isinstance(candidates, Mapping) else 1.0
    weights[indices] = checks.numbers(
        "candidates", given, lambda a: a >= 0, "weights of at least 0"
    )
    return weights


def require_rate_for_each_row(changes: Any, length: int) -> bool:
    """Whether `changes` has a rate for each row. If so, there must be `length` of them."""
    if not isinstance(changes, Rate) or not np.ndim(changes.probability):
        return False
    if len(changes.probability) != length:
        raise InputError(
            f"Rate has {len(changes.probability)} probabilities, but y has {length} rows. "
            "Give one for each row, or one number."
        )
    return True


def _posed(
    model: Model, series: Series, changes: Any, candidates: Array, min_size: Any
) -> tuple[SegmentModel, Weights]:
    problem = pose(model, series, changes, candidates, min_size)
    return problem.model, problem.prior


def _problem(request: Request) -> Problem:
    (model, rows, timeline), changes = request.data, request.changes
    series = series_of(rows)
    weights = candidate_weights(request.candidates, changes, timeline.length)
    weights = pad(weights[timeline.present], series.length)
    if require_rate_for_each_row(changes, timeline.length):
        changes = Rate(pad(changes.probability[timeline.present], series.length))  # type: ignore[union-attr]
    least = None if request.min_size is None else whole_number("min_size", request.min_size, 1)
    model, changes = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), (model, changes))
    family, prior = run(_posed, model, series, changes, weights, least)
    return Problem(family, series, prior)


def problem_of(request: Request) -> tuple[Problem, dict[str, Any]]:
    """The problem, and what the result must state of the defaults that went into it."""
    problem, factor = _problem(request), request.bayes_factor
    notes: dict[str, Any] = {}
    if factor is not None and not isinstance(factor, Fractional):
        raise InputError(f"bayes_factor={factor!r} is not known. Use jaxcp.Fractional(b).")
    if factor is None and problem.model._proper:
        return problem, notes
    numeric = factor is not None and isinstance(factor.b, float)
    if request.changes is None and not numeric:
        request = request._replace(changes=IMPROPER_DEFAULT)
        problem, notes["changes"] = _problem(request), "range(5)"
    if isinstance(request.changes, Rate) and not numeric:
        raise InputError(
            "A Rate under an improper prior or a fractional Bayes factor needs one b for all "
            'counts. Give bayes_factor=jaxcp.Fractional(b) with a number, or use prior="auto".'
        )
    if factor is None and np.count_nonzero(problem.prior.counts > -np.inf) == 1:
        return problem, notes
    factor = factor or Fractional()
    problem = with_fractions(problem, factor)
    return problem, notes | {
        "bayes_factor": repr(factor),
        "b": np.asarray(problem.fractions).tolist(),
    }


def with_fractions(problem: Problem, factor: Fractional) -> Problem:
    """The problem under a fractional Bayes factor."""
    model, prior, size = problem.model, problem.prior, int(problem.series.size)
    if isinstance(factor.b, float):
        if not (prior.layered or model._independent or model._proper):
            # A shared parameter ties the weights to the count, and b trains only so many changes.
            trained = (r for r in range(MAX_COUNT) if model._training_size(r) - 1 < factor.b * size)
            prior = prior._replace(counts=np.zeros(max(trained, default=0) + 1), layered=True)
        return problem._replace(prior=prior, fractions=np.array([factor.b]))
    asked = np.flatnonzero(prior.counts > -np.inf).tolist()
    fractions = np.full(len(prior.counts), 0.5)
    fractions[asked] = [factor._power(r, model._training_size(r), size) for r in asked]
    prior = prior._replace(counts=np.where(fractions <= 1, prior.counts, -np.inf))
    return problem._replace(prior=prior, fractions=np.minimum(fractions, 1))


def with_count(problem: Problem, count: int, factor: Fractional | None) -> Problem:
    """The same problem, given that there are `count` changes."""
    counts = np.where(np.arange(count + 1) == count, 0.0, -np.inf)
    zero = np.zeros(1)
    prior = problem.prior._replace(
        counts=counts, shifts=zero, shift_weights=zero, layered=True, by_count=True
    )
    given = problem._replace(prior=prior)
    return given if problem.fractions is None else with_fractions(given, factor or Fractional())
