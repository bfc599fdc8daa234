"""A parameter, or its difference or ratio across a change, over an ensemble of segmentations."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._errors import InputError
from jaxcp._models.contract import Conditional
from jaxcp._numerics.launch import run
from jaxcp._recursions.parameters import conditionals
from jaxcp._results import contrasts
from jaxcp._results.ensembles import Ensemble
from jaxcp._results.marginal import Components, Marginal
from jaxcp._results.mixtures import DRAWS, NEGLIGIBLE, Laws, from_law, stratified
from jaxcp._results.sampled import Sampled, from_draws
from jaxcp._results.solution import Floats, Indices, Solution, batches

_MOST_NUMBERS = 4e6  # segmentations x mixture terms x components, held at once

Component = tuple[int, ...]


class Question(NamedTuple):
    """What is asked. For a difference or a ratio, `segment` is the one before the change."""

    kind: str  # "parameter", "difference" or "ratio"
    name: str
    segment: int


class Quantity(abc.ABC):
    """A quantity of some `shape`, given each segmentation of `ensemble`."""

    question: Question
    ensemble: Ensemble
    shape: tuple[int, ...]
    notes: dict[str, Any]  # the diagnostics of its marginals

    @abc.abstractmethod
    def scalar(self, title: str, component: Component, rows: Any = slice(None)) -> Marginal:
        """One component, averaged over some rows of the ensemble."""

    def marginal(
        self, title: str, labels: Sequence[Any] | None = None, component: Component = ()
    ) -> Marginal:
        """The average over the whole ensemble."""
        if len(component) == len(self.shape):
            return self.scalar(title, component)
        return Components(
            title,
            self.shape[len(component)],
            lambda i, part: self.marginal(part, labels, (*component, i)),
            labels,
        )


class Drawn(Quantity):
    """From joint draws: `values` has the shape (draws, segments asked, *parameter)."""

    def __init__(self, question: Question, ensemble: Ensemble, values: Floats) -> None:
        self.question, self.ensemble, self.shape = question, ensemble, values.shape[2:]
        self._values, self.notes = (
            values,
            {"draws": min(len(values), ensemble.draws or len(values))},
        )

    def scalar(self, title: str, component: Component, rows: Any = slice(None)) -> Marginal:
        values = self._values[(rows, slice(None), *component)]
        before, after = values[:, 0], values[:, -1]
        notes = {"draws": min(len(values), self.notes["draws"])}
        if self.question.kind != "ratio":
            drawn = before if self.question.kind == "parameter" else after - before
            return from_draws(title, drawn, notes)
        if np.any(before == 0):
            raise InputError(f"The {title} divides by a value that can be 0. Use difference.")
        marginal = from_draws(title, after / before, notes)
        return _without_moments(marginal) if before.min() < 0 < before.max() else marginal


def _without_moments(ratio: Marginal) -> Marginal:
    if isinstance(ratio, Sampled):
        ratio._known = np.nan, np.nan
        ratio._heavy = "the value before the change may be on either side of zero"
    return ratio


class Closed(Quantity):
    """From the family's laws, whose arguments have the shape (segmentations, terms, *parameter).

    There is one law, or one for each side of the change. `drawn` serves where they do not.
    """

    def __init__(
        self,
        question: Question,
        ensemble: Ensemble,
        laws: list[Laws],
        terms: Floats,
        drawn: Callable[[], Quantity] | None = None,
        coupled: bool = False,
    ) -> None:
        self.question, self.ensemble = question, ensemble
        self.shape = next(iter(laws[0].arguments.values())).shape[2:]
        self._laws, self._terms, self._coupled = laws, terms, coupled
        self._draw, self.notes = drawn, ensemble.notes
        self._drawn: Quantity | None = None

    def scalar(self, title: str, component: Component, rows: Any = slice(None)) -> Marginal:
        weights = (self.ensemble.weights[rows, None] * self._terms[rows]).ravel()
        used = weights > 0  # the arguments of the other terms may be anything
        at = (rows, slice(None), *component)
        laws = [
            Laws(law.name, {key: value[at].ravel()[used] for key, value in law.arguments.items()})
            for law in self._laws
        ]
        weights, notes = weights[used] / weights.sum(), self.notes
        if not all(
            np.isfinite(law.arguments.get(key, 0)).all() for law in laws for key in ("loc", "scale")
        ):
            raise InputError(
                f"The {title} has no posterior: a segment has too few rows for an improper prior. "
                'Give other changes, or use prior="auto".'
            )
        if len(laws) == 1:
            return from_law(title, laws[0], weights, notes)
        before, after = laws
        if self.question.kind == "difference":
            return contrasts.difference(title, before, after, weights, notes)
        exact = None if self._coupled else contrasts.ratio(title, before, after, weights, notes)
        if exact is not None:
            return exact
        assert self._draw is not None
        self._drawn = self._drawn or self._draw()
        marginal = self._drawn.scalar(title, component)
        # Where zero is out of reach, the moments leave out as much as any mixture's do.
        near = 0 if before.known else np.minimum(before("cdf", 0), before("sf", 0)) @ weights
        return _without_moments(marginal) if near > NEGLIGIBLE else marginal


def conditionals_of(
    kernel: Callable[..., Any], solution: Solution, changes: Indices, *arguments: Any
) -> Iterator[Conditional | None]:
    """`kernel`'s `Conditional` for each piece of `changes`, which may run past its end."""
    for piece, hasty in batches(solution, changes):
        yield run(kernel, solution.source, piece, *arguments, hasty=hasty)


def gathered(
    pieces: Iterator[Any], choose: Callable[[Any], list[tuple[Any, Any]]], size: int
) -> tuple[list[Laws], Floats]:
    """The laws that `choose` picks, each with a segment for every row, and their terms' weights."""
    found, terms, done = [], [], 0
    for piece in pieces:
        mixed, picked = piece.log_weights is not None, []
        for law, segments in choose(piece):
            arguments = {}
            for key, value in law.arguments.items():
                value = value if mixed else value[:, None]
                rows = np.arange(min(len(value), size - done))
                arguments[key] = value[rows, :, np.broadcast_to(segments, size)[done + rows]]
            picked.append(Laws(law.name, arguments))
        found.append(picked)
        terms.append(np.exp(piece.log_weights[rows]) if mixed else np.ones((len(rows), 1)))
        done += len(rows)
    laws = [
        Laws(
            same[0].name,
            {k: np.concatenate([s.arguments[k] for s in same]) for k in same[0].arguments},
        )
        for same in zip(*found, strict=True)
    ]
    return laws, np.concatenate(terms)


def affordable(ensemble: Ensemble, first: Conditional, name: str, seed: int) -> Ensemble:
    """`ensemble`, or draws from it if its laws, of which `first` shows some, would fill memory."""
    argument = next(iter(first.laws[name].arguments.values()))
    each = argument[0].size // (ensemble.changes.shape[1] + 1)
    if len(ensemble.weights) <= DRAWS or len(ensemble.weights) * each <= _MOST_NUMBERS:
        return ensemble
    return ensemble.thinned(np.random.default_rng(seed))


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
        return Drawn(question, ensemble, hyperparameters[name][ensemble.kept][:, None])
    if trace and trace.parameters:
        values, rows = trace.parameters, ensemble.kept
    else:
        draws = 4 * DRAWS if ensemble.changes.shape[1] * solution.width <= 256 else DRAWS
        changes = ensemble.changes[stratified(ensemble.weights, draws, random)]
        ensemble = Ensemble(changes, np.full(draws, 1 / draws), ensemble.draws)
        values, rows = solution.draw_parameters(changes, int(random.integers(2**31))), None
    if name not in values:
        names = ", ".join(map(repr, dict.fromkeys([*others, *values, *hyperparameters])))
        remedy = f"Use one of {names}." if names else "It defines none: use a built-in family."
        raise InputError(f"The model has no parameter {name!r}. {remedy}")
    chosen = values[name][:, segment : segment + 1 + (kind != "parameter")]
    return Drawn(question, ensemble, chosen if rows is None else chosen[rows])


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
        sample = next(conditionals_of(conditionals, solution, ensemble.changes))
    except InputError:  # the family has no closed forms
        sample = None
    if sample is None or name not in sample.laws:
        return _drawn(solution, ensemble, question, seed, list(sample.laws) if sample else ())
    ensemble = affordable(ensemble, sample, name, seed)
    coupled = name in (sample.differences or ())

    def choose(piece: Any) -> list[tuple[Any, Any]]:
        if kind == "difference" and coupled:
            return [(piece.differences[name], segment)]
        return [(piece.laws[name], segment + i) for i in range(1 + (kind != "parameter"))]

    size = len(ensemble.weights)
    pieces = (
        iter([sample]) if size <= 128 else conditionals_of(conditionals, solution, ensemble.changes)
    )
    laws, terms = gathered(pieces, choose, size)
    return Closed(
        question,
        ensemble,
        laws,
        terms,
        lambda: _drawn(solution, ensemble, question, seed, ()),
        coupled,
    )
