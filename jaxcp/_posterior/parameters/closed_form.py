"""A quantity from the family's closed-form laws, given each segmentation of an ensemble."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcp._errors import InputError
from jaxcp._marginals import contrasts
from jaxcp._marginals.marginal import Marginal
from jaxcp._marginals.mixtures import DRAWS, NEGLIGIBLE, Laws, from_law
from jaxcp._models.contract import Conditional
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.launch import run
from jaxcp._numerics.laws import Law
from jaxcp._posterior.parameters.ensembles import Ensemble
from jaxcp._posterior.parameters.quantity import Component, Quantity, Question, without_moments
from jaxcp._solvers.solution import Solution, batches

_MOST_NUMBERS = 4e6  # segmentations x mixture terms x components, held at once


class SegmentLaws(NamedTuple):
    """One segment's laws and their weights, all of shape (segmentations, terms, *parameter)."""

    laws: Laws
    weights: Floats
    own: bool = False  # whether its term is chosen independently of the other segments'


class Closed(Quantity):
    """It has one side, or one on each side of the change.

    `drawn` serves a ratio that the laws cannot, as when the sides are `coupled`.
    """

    def __init__(
        self,
        question: Question,
        ensemble: Ensemble,
        sides: list[SegmentLaws],
        drawn: Callable[[], Quantity] | None = None,
        coupled: bool = False,
    ) -> None:
        self.question, self.ensemble, self.notes = question, ensemble, ensemble.notes
        self.shape = sides[0].weights.shape[2:]
        self._sides, self._drawn, self._coupled = sides, drawn, coupled

    @functools.cached_property
    def _from_draws(self) -> Quantity:
        assert self._drawn is not None
        return self._drawn()

    def _terms(self, component: Component, rows: Any) -> tuple[list[Laws], Floats]:
        """Each side's laws, aligned in one flat mixture."""
        at = (rows, slice(None), *component)
        laws = [side.laws.take(at) for side in self._sides]
        weights = self.ensemble.weights[rows, None] * self._sides[0].weights[at]
        if len(laws) == 2 and self._sides[1].own:
            first, second = np.indices((weights.shape[1],) * 2).reshape(2, -1)
            laws = [laws[0].take((..., first)), laws[1].take((..., second))]
            weights = weights[:, first] * self._sides[1].weights[at][:, second]
        used = weights > 0  # the arguments of the other terms may be anything
        return [law.take(used) for law in laws], weights[used] / weights[used].sum()

    def scalar(self, title: str, component: Component, rows: Any = slice(None)) -> Marginal:
        laws, weights = self._terms(component, rows)
        if not len(weights) or not all(law.valid for law in laws):
            raise InputError(
                f"The {title} has no posterior: a segment has too few rows or events for an "
                'improper prior. Give other changes, or use prior="auto".'
            )
        if len(laws) == 1:
            return from_law(title, laws[0], weights, self.notes)
        before, after = laws
        if self.question.kind == "difference":
            return contrasts.difference(title, before, after, weights, self.notes)
        exact = (
            None if self._coupled else contrasts.ratio(title, before, after, weights, self.notes)
        )
        if exact is not None:
            return exact
        marginal = self._from_draws.scalar(title, component)
        # Where zero is out of reach, the moments leave out no more than any mixture's do.
        near = 0 if before.known else np.minimum(before("cdf", 0), before("sf", 0)) @ weights
        return without_moments(marginal) if near > NEGLIGIBLE else marginal


def pieces(
    kernel: Callable[..., Any], solution: Solution, changes: Indices, *arguments: Any
) -> Iterator[Any]:
    """`kernel`'s `Conditional` for each piece of `changes`. The last may run past their end."""
    problem = solution.source.without_prior
    for piece, quick_compile in batches(solution, changes):
        yield run(kernel, problem, piece, *arguments, quick_compile=quick_compile)


def _side(law: Law, log_weights: Any, segments: Indices) -> SegmentLaws:
    """The given segment of each segmentation, out of all that a `Conditional` holds."""
    rows = np.arange(len(segments))
    arguments: dict[str, Any] = {
        key: (value[:, None] if log_weights is None else value)[rows, :, segments]
        for key, value in law.arguments.items()
    }
    shape = next(iter(arguments.values())).shape
    if log_weights is None:
        return SegmentLaws(Laws(law.name, arguments), np.ones(shape))
    own = log_weights.ndim > 2
    weights = np.exp(log_weights[rows, :, segments] if own else log_weights[rows])
    weights = weights.reshape(weights.shape + (1,) * (len(shape) - weights.ndim))
    return SegmentLaws(Laws(law.name, arguments), np.broadcast_to(weights, shape), own)


def gathered(
    found: Iterator[Conditional], choose: Callable[[Any], Law], segments: list[Indices]
) -> list[SegmentLaws]:
    """The law that `choose` picks, for each list that names a segment of every segmentation."""
    parts: list[list[SegmentLaws]] = [[] for _ in segments]
    done = 0
    for piece in found:
        law = choose(piece)
        rows = len(next(iter(law.arguments.values())))
        for part, asked in zip(parts, segments, strict=True):
            part.append(_side(law, piece.log_weights, asked[done : done + rows]))
        done += rows

    def joined(part: list[SegmentLaws]) -> SegmentLaws:
        (name, first), _, own = part[0]
        arguments = {key: np.concatenate([s.laws.arguments[key] for s in part]) for key in first}
        return SegmentLaws(Laws(name, arguments), np.concatenate([s.weights for s in part]), own)

    return [joined(part) for part in parts]


def affordable(ensemble: Ensemble, sample: Law, seed: int) -> Ensemble:
    """`ensemble`, or draws from it if its laws, of which `sample` holds some, would fill memory."""
    each = next(iter(sample.arguments.values()))[0].size // (ensemble.changes.shape[1] + 1)
    if len(ensemble.weights) <= DRAWS or len(ensemble.weights) * each <= _MOST_NUMBERS:
        return ensemble
    return ensemble.thinned(np.random.default_rng(seed))
