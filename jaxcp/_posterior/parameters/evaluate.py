"""Answering a question about a parameter: from laws where there are some, and else from draws."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp._engine.parameters import conditionals
from jaxcp._errors import InputError
from jaxcp._marginals.mixtures import DRAWS, stratified
from jaxcp._numerics.laws import Law
from jaxcp._posterior.parameters.closed_form import Closed, affordable, gathered, pieces
from jaxcp._posterior.parameters.ensembles import Ensemble
from jaxcp._posterior.parameters.quantity import DrawnQuantity, Quantity, Question
from jaxcp._solvers.solution import Solution


def is_shared(solution: Solution, name: str) -> bool:
    """Whether `name` is one value for all segments."""
    trace = solution.trace()
    return name in solution.source.model._shared or bool(trace and name in trace.hyperparameters)


def is_sampled(solution: Solution, name: str) -> bool:
    """Whether the posterior of `name` is known only through a sampler's draws."""
    trace = solution.trace()
    return trace is not None and (bool(trace.parameters) or name in trace.hyperparameters)


def _drawn(
    solution: Solution, ensemble: Ensemble, question: Question, seed: int, others: Sequence[str]
) -> Quantity:
    kind, name, segment = question
    trace, random = solution.trace(), np.random.default_rng(seed)
    hyperparameters = trace.hyperparameters if trace else {}
    if name in hyperparameters:
        return DrawnQuantity(question, ensemble, hyperparameters[name][ensemble.kept][:, None])
    if trace and trace.parameters:
        values, rows = trace.parameters, ensemble.kept
    else:
        draws = 4 * DRAWS if ensemble.changes.shape[1] * solution.width <= 256 else DRAWS
        changes = ensemble.changes[stratified(ensemble.weights, draws, random)]
        ensemble = Ensemble(changes, np.full(draws, 1 / draws), ensemble.draws)
        values, rows = solution.draw_parameters(changes, int(random.integers(2**31))), None
    if name not in values:
        names = ", ".join(map(repr, dict.fromkeys([*others, *values, *hyperparameters])))
        remedy = f"Use one of {names}." if names else "It has none: define draw_parameters on it."
        raise InputError(f"The model has no parameter {name!r}. {remedy}")
    chosen = values[name][:, segment : segment + 1 + (kind != "parameter")]
    return DrawnQuantity(question, ensemble, chosen if rows is None else chosen[rows])


def evaluate(solution: Solution, ensemble: Ensemble, question: Question, seed: int) -> Quantity:
    """The quantity, in closed form where the family has one.

    The result's own `ensemble` and `question` may be reduced to the changes that matter.
    """
    kind, name, segment = question
    if kind != "parameter" and is_shared(solution, name):
        raise InputError(
            f"All segments share {name!r}, so it has no {kind}. Use parameter({name!r}), or a "
            "model in which it varies."
        )
    if is_sampled(solution, name):
        return _drawn(solution, ensemble, question, seed, ())
    if solution.source.model._independent:
        first, stop = max(segment - 1, 0), segment + 1 + (kind != "parameter")
        ensemble = ensemble.between(first, stop, solution.size)
        question = Question(kind, name, segment := segment - first)
    try:
        sample = next(pieces(conditionals, solution, ensemble.changes))
    except InputError:  # the family has no closed forms
        sample = None
    coupled = sample is not None and name in (sample.differences or ())
    stepped = coupled and kind == "difference"
    if sample is None or not (stepped or name in sample.laws):
        return _drawn(solution, ensemble, question, seed, list(sample.laws) if sample else ())

    def chosen(piece: Any) -> Law:
        return (piece.differences if stepped else piece.laws)[name]

    ensemble = affordable(ensemble, chosen(sample), seed)
    size = len(ensemble.weights)
    sides = gathered(
        iter([sample]) if size <= 128 else pieces(conditionals, solution, ensemble.changes),
        chosen,
        [np.full(size, segment + i) for i in range(1 if stepped or kind == "parameter" else 2)],
    )
    drawn = functools.partial(_drawn, solution, ensemble, question, seed, ())
    return Closed(question, ensemble, sides, drawn, coupled)
