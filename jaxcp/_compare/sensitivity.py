"""`sensitivity`: how the probability of a change depends on b, or on a number in the prior."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcp import _checks
from jaxcp._compare.result import Sensitivity
from jaxcp._detect import bayes_factors, float32
from jaxcp._detect.detect import detect
from jaxcp._detect.request import Request, plain_problem, precision, problem_of
from jaxcp._engine import direct, mixture
from jaxcp._engine.problem import ChangeProbs, Problem
from jaxcp._errors import InputError
from jaxcp._inputs import series as data
from jaxcp._models.contract import Model, SegmentModel, Series
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.host import Floats
from jaxcp._numerics.launch import run
from jaxcp._priors.changes import Counts, SegmentationPrior, change_prior
from jaxcp._priors.fractional import Fractional, Intrinsic
from jaxcp._priors.hierarchical import Hierarchical
from jaxcp._tracing import on_host

_POINTS = 40
_LONGEST_MAPPED = 4096  # rows; past this the recursions of one value fill the machine


@on_host()
def sensitivity(
    y: Any,
    model: Model | Callable[[float], Model],
    values: Any = None,
    *,
    name: str | None = None,
    changes: Any = range(2),
    candidates: Any = None,
    min_size: int | None = None,
    x: Any = None,
    trials: Any = None,
    exposure: Any = None,
    observed: Any = None,
    weights: Any = None,
    index: Any = None,
    bayes_factor: Any = None,
    dtype: Any = "float64",
    seed: int = 0,
) -> Sensitivity:
    """The posterior at each of many values of one setting, all computed in one mapped call.

    Args:
        y: The series. The arguments that are not listed here are as for `detect`.
        model: A model, to vary the b of a fractional Bayes factor. Or a function from a value to
            a model, to vary any number in its prior.
        values: The values. For b, by default 40 from the minimal training sample's share to 1/2.
        name: What to call the setting; by default "b", or the function's argument.

    >>> import jaxcp
    >>> curve = sensitivity([1, 0, 2, 1, 6, 8, 5, 9], jaxcp.Poisson("reference"), [0.25, 0.9])
    >>> curve.prob_change.round(2)
    array([0.99, 0.62])
    """
    columns = {"x": x, "trials": trials, "exposure": exposure, "observed": observed}
    columns["weights"] = weights
    dtype = precision(dtype)
    varies_b = isinstance(model, Model | type) or not callable(model)
    build: Any = (lambda _: model) if varies_b else model
    if varies_b and bayes_factor is not None:
        raise InputError(
            "Given a model, sensitivity varies the b of Fractional. Leave out bayes_factor, or "
            "give a function from a value to a model."
        )

    def request(model: Model, factor: Any) -> Request:
        checked = data.read(y, model, index, **columns)
        checked = float32.standardised(checked)[0] if dtype == "float32" else checked
        return Request(checked, change_prior(changes), candidates, min_size, factor, dtype, seed)

    if values is None and varies_b:
        values = _usual_fractions(plain_problem(request(build(None), None)))
    values = _checks.numbers(
        "values", values, lambda a: a.ndim == 1 and len(a), "a list of numbers"
    )
    settings = [(build(v), Fractional(v) if varies_b else bayes_factor) for v in values.tolist()]
    first = request(*settings[0])
    timeline, mapped = first.data.timeline, None
    if isinstance(first.changes, Counts) and not isinstance(bayes_factor, Intrinsic):
        if varies_b:
            plain = plain_problem(first)
            mapped = _mapped(
                [bayes_factors.with_fractions(plain, factor) for _, factor in settings]
            )
        elif all(_is_conjugate(model) for model, _ in settings):
            mapped = _mapped([problem_of(request(*setting))[0] for setting in settings])
    one = functools.partial(detect, y, changes=changes, candidates=candidates, min_size=min_size)
    rows = []
    for i, (model, factor) in enumerate(settings):
        if mapped and np.isfinite(mapped.log_total[i]) and mapped.change_probs[i].any():
            spread = timeline.spread(mapped.change_probs[i, : len(timeline.present)])
            rows.append((spread, mapped.count_probs[i]))
        else:  # `detect` has the other methods, and says why nothing fits
            post = one(model, index=index, bayes_factor=factor, dtype=dtype, seed=seed, **columns)
            rows.append((post.change_probs, post.count_probs))
    slots = max(len(counts) for _, counts in rows)
    counts = np.array([np.pad(counts, (0, slots - len(counts))) for _, counts in rows])
    label = name or ("b" if varies_b else _argument(build))
    return Sensitivity(label, values, np.array([probs for probs, _ in rows]), counts)


def _is_conjugate(model: Model) -> bool:
    return not isinstance(getattr(model, "prior", None), Hierarchical)


def _argument(function: Any) -> str:
    code = getattr(function, "__code__", None)
    return code.co_varnames[0] if code and code.co_argcount else "value"


def _usual_fractions(problem: Problem) -> Floats:
    least = problem.model._training_size(max(len(problem.prior.counts) - 1, 1))
    lowest = min(least / int(problem.series.size), 1.0)
    return np.geomspace(lowest, max(0.5, (1 + lowest) / 2 * (lowest > 0.25)), _POINTS)


def _solve_each(
    series: Series, stacked: tuple[SegmentModel, SegmentationPrior, Array | None], *, batch: int
) -> ChangeProbs:
    def one(parts: tuple[SegmentModel, SegmentationPrior, Array | None]) -> ChangeProbs:
        problem = Problem(parts[0], series, *parts[1:])
        few = problem.at_most_one_change
        return direct.one_change(problem) if few else mixture.marginals(problem)

    return lax.map(one, stacked, batch_size=batch)


def _mapped(problems: list[Problem]) -> Any:
    """Stacked `ChangeProbs`, or None unless the problems have one form that a kernel solves."""
    problems = [float32.steadied(problem)[0] for problem in problems]
    first = problems[0]
    parts = [(problem.model, problem.prior, problem.fractions) for problem in problems]
    forms = [
        (jax.tree.structure(p), [np.shape(leaf) for leaf in jax.tree.leaves(p)]) for p in parts
    ]
    recursive = first.model._independent and first.series.length <= _LONGEST_MAPPED
    if (
        any(form != forms[0] for form in forms)
        or first.series.rows.derived is not None
        or not (first.at_most_one_change or (recursive and first.model._proper))
    ):
        return None
    batch = 8 if 8 * np.size(first.series.rows.y) <= tuning().working_set else 1
    parts += parts[-1:] * (-len(parts) % batch)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
    found = run(_solve_each, first.series, stacked, batch=batch)
    if first.series.float_type == np.float32:
        ends = ((problems[i], found.change_probs[i]) for i in (0, -1))
        float32.warn_of_rounding(max(float32.rounding_error(p, np.nan_to_num(q)) for p, q in ends))
    return found
