"""`compare`: which of several kinds of change the data support, if any.

P(model | y) is in proportion to its weight times its Bayes factor against no change. See Schoeman,
sections 2.7.4 and 3.3.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp import _checks
from jaxcp._checks import whole_number
from jaxcp._compare.result import NONE, Comparison
from jaxcp._detect import bayes_factors, float32, methods, validity
from jaxcp._detect.detect import infer
from jaxcp._detect.request import Request, plain_problem, precision, with_count
from jaxcp._engine import training
from jaxcp._engine.problem import Problem
from jaxcp._errors import InputError
from jaxcp._inputs import series
from jaxcp._inputs.timeline import Timeline
from jaxcp._models.adapters.by_position import EachPrior
from jaxcp._models.contract import Model
from jaxcp._numerics.host import log_sum
from jaxcp._numerics.launch import run
from jaxcp._posterior.posterior import Posterior
from jaxcp._priors.changes import Counts, change_prior
from jaxcp._priors.fractional import Fractional, ImaginarySample, Intrinsic, PosteriorMean
from jaxcp._solvers.refusals import exact_fit
from jaxcp._tracing import on_host

_NO_CHANGE = Counts((0,), (1.0,))
_KINDS_OF_CHANGE = ("vary", "direction", "proportional")


@on_host("jaxcp.log_evidence of each model")
def compare(
    y: Any,
    models: Mapping[str, Model],
    changes: Any = 1,
    null: Model | None = None,
    weights: Mapping[str, float] | None = None,
    *,
    candidates: Any = None,
    min_size: int | None = None,
    x: Any = None,
    trials: Any = None,
    exposure: Any = None,
    observed: Any = None,
    row_weights: Any = None,
    index: Any = None,
    bayes_factor: Any = None,
    method: Any = "auto",
    dtype: Any = "float64",
    seed: int = 0,
) -> Comparison:
    """Weigh several models of what changed against each other, and against no change.

    Args:
        y: The series. The arguments that are not listed here are as for `detect`; each model
            gets the columns that it takes.
        models: A name for each model of change.
        changes: The count of changes, or a prior on it. No change is counted once, as "none".
        null: The model without a change. It is needed if the models disagree on that.
        weights: Prior weights for "none" and each name. By default they are equal.
        row_weights: The known precisions that `detect` calls `weights`.
        bayes_factor: By default `Fractional()` if any prior is improper. All models share b,
            which follows from the largest of their minimal training samples.

    >>> import jaxcp
    >>> models = {"mean": jaxcp.Normal(vary="mean"), "both": jaxcp.Normal()}
    >>> compare([0.1, -0.2, 0.0, 0.2, 5.1, 4.8, 5.0, 5.2], models).best
    'mean'
    """
    _require_names(models)
    prior, shares = _some_change(changes), _checks.shares(weights, [NONE, *models])
    factor = bayes_factors.require_factor(bayes_factor, *models.values())
    dtype, seed = precision(dtype), whole_number("seed", seed)
    columns = {"x": x, "trials": trials, "exposure": exposure, "observed": observed}
    columns["weights"] = row_weights
    null = _usual_null(list(models.values())) if null is None else null
    read = _read(y, {**models} if null is None else {**models, NONE: null}, index, columns)
    requests = {
        name: Request(
            checked, _NO_CHANGE if name == NONE else prior, None, min_size, None, dtype, seed
        )
        for name, checked in read.items()
    }
    requests |= {name: requests[name]._replace(candidates=candidates) for name in models}
    posed = float32.standardised_alike(read) if dtype == "float32" else read
    problems = {name: plain_problem(requests[name]._replace(data=posed[name])) for name in read}
    kinds = {(p.model._proper, p.model._comparable) for p in problems.values()}
    if factor is None and kinds not in ({(True, True)}, {(False, True)}):
        factor = Fractional()
    notes: dict[str, Any] = {} if factor is None else {"bayes_factor": repr(factor)}
    if isinstance(factor, Fractional):
        fractions = notes["b"] = _common_fractions(factor, problems, prior)
        factor = Fractional(_ByCount(fractions))
    _require_one_null(problems, factor, prior.counts[0])
    logs = {NONE: 0.0}
    for name in models:
        timeline, baseline = read[name].timeline, problems.get(NONE, problems[name])
        logs[name], found = _log_factor(problems[name], baseline, factor, method, seed, timeline)
        notes.setdefault("models", {})[name] = found

    requests = {name: request._replace(bayes_factor=factor) for name, request in requests.items()}
    return Comparison(logs, shares, functools.partial(_posterior, requests, method), notes)


def _posterior(requests: dict[str, Request], method: Any, name: str) -> Posterior:
    return infer(requests[name], method, False)


@dataclasses.dataclass(frozen=True)
class _ByCount:
    """b as a function of the count. Unlike a closure, it can be pickled and saved."""

    fractions: dict[int, float]

    def __call__(self, count: int) -> float:
        return self.fractions.get(count, 1.0)


def _require_names(models: Any) -> None:
    named = isinstance(models, Mapping) and models and all(isinstance(n, str) for n in models)
    if not named or NONE in models:
        raise InputError(
            'models must map names other than "none" to models, as in '
            '{"mean": jaxcp.Normal(vary="mean")}. The model without a change goes in null=.'
        )
    for model in models.values():
        series.require_model(model)


def _some_change(changes: Any) -> Counts:
    """The prior on the count, given that it is not 0."""
    prior = change_prior(changes)
    pairs = zip(prior.counts, prior.weights, strict=True) if isinstance(prior, Counts) else ()
    kept = {count: weight for count, weight in pairs if count > 0 and weight > 0}
    if not kept or not isinstance(prior, Counts):
        raise InputError(
            f"compare cannot take changes={changes!r}. Give a count of at least 1, a range or a "
            "mapping of counts, or jaxcp.Epidemic()."
        )
    return prior._replace(counts=tuple(kept), weights=tuple(kept.values()))


def _usual_null(models: list[Model]) -> Model | None:
    """The model in which most changes, if all are one model under "auto" but for what changes.

    Their priors without a change may differ a little, and the user chose none of them.
    """
    if not all(hasattr(m, "vary") and getattr(m, "prior", None) == "auto" for m in models):
        return None
    common = {repr(m._replace(**dict.fromkeys(_KINDS_OF_CHANGE))) for m in models}
    order = {"both": 0, "variance": 2}
    return min(models, key=lambda m: order.get(vars(m)["vary"], 1)) if len(common) == 1 else None


def _read(
    y: Any, models: dict[str, Model], index: Any, columns: dict[str, Any]
) -> dict[str, series.Data]:
    taken = {name for model in models.values() for name in series.require_model(model)._takes}
    read = {}
    for name, model in models.items():
        # A column that no model takes is passed on, to be refused.
        own = {k: v for k, v in columns.items() if k in model._takes or k not in taken}
        read[name] = series.read(y, model, index, **own)
    if len({checked.timeline.present.tobytes() for checked in read.values()}) > 1:
        raise InputError(
            "Rows are missing in a column that only some models take, so the models would see "
            "different data. Mark those rows as missing in y too."
        )
    return read


def _common_fractions(
    factor: Fractional, problems: dict[str, Problem], prior: Counts
) -> dict[int, float]:
    size = int(next(iter(problems.values())).series.size)

    def training_size(count: int) -> int:
        return max(p.model._training_size(count * (n != NONE)) for n, p in problems.items())

    return {count: factor._power(count, training_size(count), size) for count in prior.counts}


def _no_change(problem: Problem, factor: Any, count: int) -> float:
    """The score of no change, as it is weighed against `count` changes."""

    def at(power: float) -> float:
        value = float(run(training.no_change, problem.without_prior, np.float64(power)))
        if value == np.inf:
            raise exact_fit()
        if not np.isfinite(value):
            raise InputError(
                "Without a change, y has no finite marginal likelihood under one of the models: it "
                'has too few rows or events, or b is too small. Use prior="auto", or a larger b.'
            )
        return value

    if isinstance(factor, Fractional):
        return at(1.0) - at(min(factor._power(count, 0, 1), 1.0))
    return at(2.0) - at(1.0) if isinstance(factor, PosteriorMean) else at(1.0)


def _require_one_null(problems: dict[str, Problem], factor: Any, count: int) -> None:
    """Refuse models that leave it open what their Bayes factors are against."""
    relative = isinstance(factor, Intrinsic | ImaginarySample)
    if NONE in problems and not relative:
        return
    scores = {name: _no_change(problem, factor, count) for name, problem in problems.items()}
    first, score = next(iter(scores.items()))
    tolerance = 1e-5 + 1e-10 * abs(score)
    if problems[first].series.float_type == np.float32:
        tolerance += 1e-3 + 1e-6 * abs(score) + 8 * float32.noise_of(problems[first])
    for name, problem in problems.items():
        if isinstance(problem.model, EachPrior):
            raise InputError(
                f"{name!r} has a list of priors, which does not say what no change is. Give null=, "
                "and an ordinary or a fractional Bayes factor."
            )
        if abs(scores[name] - score) > tolerance:
            remedy = "Give null=, the model without a change"
            raise InputError(
                f"{first!r} and {name!r} disagree on what no change is. {remedy}"
                f"{', and an ordinary or a fractional Bayes factor' * relative}."
            )


def _log_factor(
    problem: Problem, null: Problem, factor: Any, method: Any, seed: int, timeline: Timeline
) -> tuple[float, dict[int, Any]]:
    """The log Bayes factor of one model against `null`, and the diagnostics of each count."""
    log_weights, terms, notes = [], [], {}
    narrow, lift = problem.series.float_type == np.float32, 0.0
    if narrow:
        own, against = (float(run(training.no_change, p, np.float64(1))) for p in (problem, null))
        if own != against:  # or else their roundings cancel
            float32.warn_of_rounding((float32.noise_of(problem) + float32.noise_of(null)) / 4)
        if factor is None and (steady := float32.steadied(problem)[0]) is not problem:
            problem, null, lift = steady, steady, own - against
    for count in np.flatnonzero(problem.prior.counts > -np.inf).tolist():
        plain = given = with_count(problem, count, None)
        if factor is not None and not isinstance(factor, ImaginarySample):
            given = bayes_factors.with_factor(plain, factor, seed)
        solution = methods.solve(given, method, seed, False)
        if solution.log_total is None:
            raise InputError(
                f"compare needs the evidence, which {solution.method} does not give. Ask for fewer "
                'changes, give candidates=, or use method="exact".'
            )
        if solution.log_total == -np.inf:
            continue
        validity.report_lost(solution, timeline)
        if narrow:
            float32.report_rounding(solution)
        term = lift + solution.log_total - _no_change(null, factor, count)
        if isinstance(factor, Fractional):  # whose scores are against the model's own no change
            term += _no_change(problem, factor, count)
        elif isinstance(factor, ImaginarySample):
            term += bayes_factors.imaginary_terms(plain)[count]
        log_weights.append(problem.prior.counts[count])
        terms.append(term)
        notes[count] = {"method": solution.method, **solution.diagnostics}
    if not terms:
        validity.require_valid(solution)
    return log_sum(np.add(log_weights, terms)) - log_sum(np.array(log_weights)), notes
