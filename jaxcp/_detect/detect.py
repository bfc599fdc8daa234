"""`detect`: the posterior over the changes in one series."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax

from jaxcp._checks import whole_number
from jaxcp._default.automatic import Automatic, explain
from jaxcp._default.kinds import default_model
from jaxcp._detect import float32, methods, order, resident, sampling, validity
from jaxcp._detect.request import Request, plain_problem, precision, problem_of, with_count
from jaxcp._engine.problem import Problem
from jaxcp._inputs import series
from jaxcp._models.contract import Model, SegmentModel
from jaxcp._posterior.posterior import Posterior
from jaxcp._priors.changes import change_prior
from jaxcp._seasons.adjust import with_season
from jaxcp._seasons.clock import is_automatic, require_season
from jaxcp._solvers.solution import Solution
from jaxcp._tracing import on_host


@on_host()
def detect(
    y: Any,
    model: Model | None = None,
    *,
    changes: Any = None,
    candidates: Any = None,
    min_size: int | None = None,
    x: Any = None,
    trials: Any = None,
    exposure: Any = None,
    observed: Any = None,
    weights: Any = None,
    index: Any = None,
    season: Any = "auto",
    bayes_factor: Any = None,
    method: Any = "auto",
    dtype: Any = "float64",
    seed: int = 0,
    progress: bool | None = None,
) -> Posterior:
    """Infer whether `y` changed, how many times and where.

    Args:
        y: The series, (n,) or (n, p). A row with NaN here or in one of its columns is missing.
        model: What a segment is, such as `Normal()`. By default it is chosen from the data.
        changes: The prior on segmentations: a count, a range of counts, a mapping from counts to
            weights, or a `Rate`. By default any number, at a rate of 1/n, or without a
            `model` at the rate that the series suggests.
        candidates: The indices or labels at which a segment may start, or a mapping from them to
            weights.
        min_size: The fewest observations in a segment.
        x: Regressors, for the models that take them; likewise `trials`, `exposure`, `observed`.
        weights: Known precisions, for measurements: row i has its segment's variance over
            `weights[i]`. Give the size of the sample behind a mean, or 1 / error².
        index: A label for each row, such as dates. By default a pandas index.
        season: What repeats, and is taken out first: a period in rows, with dates "day", "week"
            or "year", a list of those, or None. "auto" looks for one if no model is named.
        bayes_factor: How to compare counts under an improper prior; by default `Fractional()`.
        method: How to infer. The result's `method` names what ran.
        dtype: "float64", or "float32" for speed and for TPUs.
        seed: Fixes the result of any method that draws.
        progress: Whether long work shows a progress bar; by default only on a terminal.

    Raises:
        InputError: The data or a setting cannot be used.

    >>> import jaxcp
    >>> jaxcp.detect([0.1, -0.2, 0.0, 0.2, 5.1, 4.8, 5.0, 5.2], jaxcp.Normal()).changes
    array([4])
    """
    columns = {"x": x, "trials": trials, "exposure": exposure, "observed": observed}
    columns["weights"] = weights
    dtype, seed = precision(dtype), whole_number("seed", seed)
    found = checked(y, model, dtype, index, season, **columns)
    request = Request(found, change_prior(changes), candidates, min_size, bayes_factor, dtype, seed)
    post = infer(request, method, progress)
    order.point_to_switchpoint(found, post)
    return post


def checked(
    y: Any, model: Model | None, dtype: str, index: Any, season: Any = "auto", **columns: Any
) -> series.Data:
    """The data under `model`, or else under the default for them, without their season."""
    held = resident.read(y, model, dtype, index, columns) if stays(model, season) else None
    return settled([held or as_read(y, model, index, season, **columns)], model, dtype, season)[0]


def stays(model: Model | None, season: Any) -> bool:
    """Whether data may stay on their device: the host chooses the default, and fits seasons."""
    named = model is not None and not isinstance(model, Automatic)
    return named and (season is None or is_automatic(season))


def as_read(y: Any, model: Model | None, index: Any, season: Any, **columns: Any) -> series.Data:
    """The first half of `checked`."""
    require_season(season)
    return series.read(y, default_model(y, columns) if model is None else model, index, **columns)


def settled(
    each: Sequence[series.Data], model: Model | None, dtype: str, season: Any
) -> list[series.Data]:
    """The second half, for several series: the default chooses for many in far less time each."""
    automatic = [data for data in each if isinstance(data.model, Automatic)]
    explained, found = iter(explain(automatic, season, dtype, may_be_counts=model is None)), []
    stated = season is not None and not is_automatic(season)
    for data in each:
        if isinstance(data.model, Automatic):
            found.append(next(explained))
        else:
            found.append(with_season(data, season) if stated else data)
        if dtype == "float32":
            float32.centred(found[-1])  # refuses what float32 cannot hold
    return found


class _Original:
    """The problem in float64 and the user's units, made on the first call."""

    def __init__(self, request: Request, solved: Problem) -> None:
        self._request, self._prior = request._replace(dtype="float64"), solved.prior

    @functools.cached_property
    def _problem(self) -> Problem:
        explained = self._request.data.explained
        if explained is None or explained.described is None:
            return problem_of(self._request)[0]
        described = explained.described
        model, rows = described() if callable(described) else described
        if isinstance(model, SegmentModel):
            return Problem(model, series.series_of(rows), self._prior)
        return plain_problem(Request(series.Data(model, rows, self._request.data.timeline), None))

    def __call__(self) -> Problem:
        return self._problem


@dataclasses.dataclass(frozen=True)
class _Solver:
    """How a problem is solved. It is data and no closure, so that a posterior can be stored."""

    problem: Problem
    request: Request
    method: Any
    pinned: bool
    original: _Original | None

    def solve(self, problem: Problem, progress: bool | None) -> Solution:
        solution = methods.solve(problem, self.method, self.request.seed, progress, self.pinned)
        validity.require_valid(solution)
        solution.original = self.original
        return solution

    def __call__(self, count: int) -> Solution:
        """The posterior given the count."""
        count = min(count, int(self.problem.series.size))
        return self.solve(with_count(self.problem, count, self.request.bayes_factor), False)


def infer(request: Request, method: Any, progress: bool | None) -> Posterior:
    """The posterior for checked data."""
    model, explained, question = request.data.model, request.data.explained, (request, method)
    shown = model if explained is None else explained.shown
    request = sampling.prepared(request, method)
    narrow = request.dtype == "float32" and request.data.model is model
    posed, gain = float32.standardised(request.data) if narrow else (request.data, 0.0)
    problem, notes = problem_of(request._replace(data=posed))
    if narrow and not (sampling.named(method) or sampling.only_sampled(problem)):
        problem, more = float32.steadied(problem)
        gain += more

    pinned = bool(jax.tree.leaves(shown)) or not problem.model._proper
    apart = narrow or (explained is not None and explained.described is not None)
    solver = _Solver(
        problem, request, method, pinned, _Original(request, problem) if apart else None
    )
    solution = solver.solve(problem, progress)
    solution.diagnostics.update(notes)
    if narrow:
        float32.report_rounding(solution)
    if explained is not None:
        solution.diagnostics.update(explained.notes)
        gain -= explained.log_jacobian
    if gain and solution.log_total is not None:
        solution.log_total -= gain
    validity.report_lost(solution, request.data.timeline)
    return Posterior(solution, request.data.timeline, shown, solver, request.seed, question)
