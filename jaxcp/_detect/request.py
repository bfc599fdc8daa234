"""From `detect`'s settings to a `Problem`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcp import _checks
from jaxcp._checks import is_count, whole_number
from jaxcp._detect import bayes_factors
from jaxcp._engine.problem import Problem, pose
from jaxcp._errors import InputError
from jaxcp._inputs.series import Data, series_of
from jaxcp._models.adapters.by_position import require_count
from jaxcp._models.contract import Model, SegmentModel, Series
from jaxcp._numerics.host import Floats, pad
from jaxcp._numerics.launch import run_linear
from jaxcp._priors.changes import MAX_COUNT, Counts, Rate, SegmentationPrior, change_prior
from jaxcp._priors.fractional import Fractional, Intrinsic
from jaxcp._solvers import enumeration, intrinsic

IMPROPER_DEFAULT = Counts(tuple(range(5)), (1.0,) * 5)
_DEFAULT_LIST = 500_000  # segmentations


class Request(NamedTuple):
    """Checked data, and the settings that say what to infer from them."""

    data: Data
    changes: Rate | Counts | None
    candidates: Any = None
    min_size: int | None = None
    bayes_factor: Any = None
    dtype: str = "float64"
    seed: int = 0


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
    weights[indices] = _checks.numbers(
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
) -> tuple[SegmentModel, SegmentationPrior, Any]:
    problem = pose(model, series, changes, candidates, min_size)
    return problem.model, problem.prior, problem.series.rows.derived


def posing(request: Request) -> tuple[Model, Series, Any, Floats]:
    """What `pose` takes first: the model, the series, the prior and the candidates' weights."""
    (model, rows, timeline, explained), changes = request.data, request.changes
    series = series_of(rows, request.dtype)
    weights = candidate_weights(timeline.candidates(request.candidates), changes, timeline.length)
    weights = weights[timeline.present]
    if require_rate_for_each_row(changes, timeline.length):
        changes = Rate(pad(changes.probability[timeline.present], series.length))  # type: ignore[union-attr]
    if explained is not None:
        weights, changes = weights * explained.starts, changes or Rate(explained.rate)
    return model, series, changes, pad(weights, series.length)


def plain_problem(request: Request) -> Problem:
    """The problem, without a Bayes factor and with `changes=None` as a rate."""
    model, series, changes, weights = posing(request)
    least = None if request.min_size is None else whole_number("min_size", request.min_size, 1)
    model, changes = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), (model, changes))
    family, prior, derived = run_linear(_posed, model, series, changes, weights, least)
    return Problem(family, series._replace(rows=series.rows._replace(derived=derived)), prior)


def _with_default_counts(request: Request, factor: Any) -> Problem:
    """Up to four changes, or as many as can soon be listed if the recursions do not apply."""
    problem = plain_problem(request._replace(changes=IMPROPER_DEFAULT))
    model, prior = problem.model, problem.prior
    listed = not (model._independent or model._has_lattice(isinstance(factor, Fractional)))
    most = _DEFAULT_LIST
    if isinstance(factor, Intrinsic):
        listed, most = True, intrinsic.LIMIT // (10 * factor.samples * (model._sample_cost or 1))
    while listed and len(prior.counts) > 2 and enumeration.number_to_list(problem) > most:
        prior = prior._replace(counts=prior.counts[:-1])
        problem = problem._replace(prior=prior)
    return problem


def problem_of(request: Request) -> tuple[Problem, dict[str, Any]]:
    """The problem, and what the result must state of the defaults that went into it."""
    factor = bayes_factors.require_factor(request.bayes_factor, request.data.model)
    problem = plain_problem(request)
    notes: dict[str, Any] = {}
    if (most := problem.model._most_changes) is not None:
        if request.changes is None:
            request = request._replace(changes=change_prior(range(most + 1)))
            problem, notes["changes"] = plain_problem(request), f"range({most + 1})"
        counted = isinstance(request.changes, Counts)
        require_count(problem.model, len(problem.prior.counts) - 1 if counted else MAX_COUNT)
    if factor is None and problem.model._comparable:
        return problem, notes
    if not bayes_factors.serves_a_rate(factor, int(problem.series.size)):
        if isinstance(request.changes, Rate):
            raise InputError(
                "A Rate under an improper prior or a partial Bayes factor needs one b for all "
                'counts. Give bayes_factor=jaxcp.Fractional(b) with a number, use prior="auto", '
                "or give changes= as a range."
            )
        if request.changes is None:
            problem = _with_default_counts(request, factor or Fractional())
            notes["changes"] = f"range({len(problem.prior.counts)})"
    if factor is None and np.count_nonzero(problem.prior.counts > -np.inf) == 1:
        return problem, notes
    factor = factor or Fractional()
    problem = bayes_factors.with_factor(problem, factor, request.seed)
    notes["bayes_factor"] = repr(factor)
    if problem.fractions is not None:
        notes["b"] = np.asarray(problem.fractions).tolist()
    return problem, notes


def with_count(problem: Problem, count: int, factor: Any) -> Problem:
    """The same problem, given that there are `count` changes."""
    require_count(problem.model, count)
    counts = np.where(np.arange(count + 1) == count, 0.0, -np.inf)
    zero = np.zeros(1)
    prior = problem.prior._replace(
        counts=counts, shifts=zero, shift_weights=zero, layered=True, by_count=True
    )
    given = problem._replace(prior=prior)
    if problem.fractions is None:
        return given
    return bayes_factors.with_fractions(given, factor or Fractional())
