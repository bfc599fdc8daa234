"""Families in which a segment's place matters: a prior for each, and parameters that return."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._models.adapters.whole_segmentation import WholeSegmentation
from jaxcp._models.contract import Conditional, Model, Row, SegmentModel, Series, Statistics
from jaxcp._numerics.laws import Law
from jaxcp._numerics.trees import cast, select, take
from jaxcp._priors.changes import Counts


def bind(model: Model, series: Series, changes: Any) -> SegmentModel:
    """`model._bind`, but also for a list of priors and for `Epidemic`."""
    priors = getattr(model, "prior", None)
    returning = isinstance(changes, Counts) and changes.returning
    if isinstance(priors, list | tuple) and not isinstance(model, SegmentModel):
        if not isinstance(changes, Counts) or changes.counts != (len(priors) - 1,):
            raise InputError(
                f"prior lists {len(priors)} prior(s), one for each segment, so the count must be "
                f"fixed to match. Give changes={len(priors) - 1}, or one prior for all segments."
            )
        families = [model._replace(prior=prior)._bind(series) for prior in priors]
        return _each(model, cast(families, series.rows.y.dtype))
    family = model._bind(series)
    if returning and couples_neighbours(family):
        raise InputError(
            f"Epidemic joins the first segment to the last, which {model!r} cannot do: its "
            "segments depend on their neighbours. Use independent errors, or changes=[0, 2]."
        )
    return Returning(family) if returning else family


def require_count(family: SegmentModel, count: int) -> None:
    """Refuse a count for which the family has no arrangement."""
    most = family._most_changes
    if most is not None and count > most:
        allowed = "one change" if most == 1 else f"{most} changes"
        raise InputError(
            f"With these settings the model allows at most {allowed}. Ask for "
            f"changes={most} or changes=range({most + 1})."
        )
    while isinstance(family, WholeSegmentation):
        if isinstance(family, Returning) and count == 1:
            raise InputError(f"Epidemic has no change or two, not {count}. Ask for one of those.")
        if isinstance(family, EachPrior) and count != (listed := len(family.families) - 1):
            raise InputError(f"The list of priors fixes the count at {listed}. Ask for that count.")
        family = family.base


def couples_neighbours(family: SegmentModel) -> bool:
    """Whether the statistics of runs of rows mean nothing unless the runs are adjacent."""
    return family._lagged and not family._commutative


def _each(model: Model, families: list[SegmentModel]) -> SegmentModel:
    first = families[0]
    forms = [(jax.tree.structure(f), [a.shape for a in jax.tree.leaves(f)]) for f in families]
    if any(form != forms[0] for form in forms):
        raise InputError("The priors in the list differ in form. Give priors of one kind and size.")
    if not first._takes_prior_list:
        raise InputError(
            f"With these settings {type(model).__name__} cannot take a list of priors. Give one "
            "prior for all segments."
        )
    return EachPrior(first, tuple(families))


class EachPrior(WholeSegmentation):
    """Segment j is of `families[j]`. `base`, the first, holds the prior on what they share."""

    families: tuple[SegmentModel, ...]

    def _log_joint(self, segments: Sequence[Statistics], power: ArrayLike) -> Array:
        if len(segments) != len(self.families):  # no change, which a Bayes factor divides by
            return self.base._log_joint(segments, power)
        return self.base._joint_each(self.families, segments, power)

    def _stacked(self, slots: int) -> SegmentModel:
        padded = (self.families + (self.base,) * slots)[:slots]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *padded)

    def _conditional(self, segments: Statistics, used: Array) -> Conditional:
        stacked = self._stacked(len(used))
        if not self.base._independent:
            return self.base._conditional_each(stacked, segments, used)

        return Conditional(_each_alone(stacked, segments, used, "_conditional"))

    def _predictive(self, segments: Statistics, used: Array, row: Row) -> Conditional | None:
        if not self.base._independent:
            return None
        laws = _each_alone(self._stacked(len(used)), segments, used, "_predictive", row)
        return Conditional(laws) if laws else None

    def _draw(self, key: Array, segments: Statistics, used: Array) -> dict[str, Array]:
        stacked = self._stacked(len(used))
        if not self.base._independent:
            return self.base._draw_each(key, stacked, segments, used)

        def alone(key: Array, family: SegmentModel, segment: Statistics, used: Array) -> Any:
            return take(family._draw(key, take(segment, None), used[None]), 0)

        return jax.vmap(alone)(jax.random.split(key, len(used)), stacked, segments, used)


def _each_alone(
    stacked: SegmentModel, segments: Statistics, used: Array, method: str, *arguments: Any
) -> dict[str, Law]:
    """The laws that `method` gives each segment under its own family, unless they are mixtures."""

    def alone(family: SegmentModel, segment: Statistics, used: Array) -> dict[str, Law]:
        found = getattr(family, method)(take(segment, None), used[None], *arguments)
        return {} if found is None or found.log_weights is not None else take(found.laws, 0)

    return jax.vmap(alone)(stacked, segments, used)


class Returning(WholeSegmentation):
    """The third segment has the parameters of the first, so `base` sees them as one.

    This is the epidemic change of Schoeman (4.2.45) to (4.2.47).
    """

    @property
    def _most_changes(self) -> int:
        return 2

    def _training_size(self, count: int) -> int:
        return self.base._training_size(min(count, 1))

    def _log_joint(self, segments: Sequence[Statistics], power: ArrayLike) -> Array:
        if len(segments) == 3:
            segments = [self.merge(segments[0], segments[2]), segments[1]]
        return self.base._log_joint(segments, power)

    def _joined(self, segments: Statistics, used: Array) -> tuple[Statistics, Array, Array]:
        """The segments and flags that `base` sees, and which of them each slot takes."""
        slot = jnp.arange(len(used))
        if len(used) < 3:
            return segments, used, slot
        first = self.merge(take(segments, 0), take(segments, 2))
        joined = select(slot != 2, select(slot != 0, segments, first), self.empty(first))
        return joined, used & (slot != 2), jnp.where(slot == 2, 0, slot)

    def _conditional(self, segments: Statistics, used: Array) -> Conditional:
        segments, used, source = self._joined(segments, used)
        return _dealt(self.base._conditional(segments, used), source)

    def _predictive(self, segments: Statistics, used: Array, row: Row) -> Conditional | None:
        segments, used, source = self._joined(segments, used)
        found = self.base._predictive(segments, used, row)
        return None if found is None else _dealt(found, source)

    def _draw(self, key: Array, segments: Statistics, used: Array) -> dict[str, Array]:
        segments, used, source = self._joined(segments, used)
        return take(self.base._draw(key, segments, used), source)


def _dealt(found: Conditional, source: Array) -> Conditional:
    lead = () if found.log_weights is None else (slice(None),)
    steps = found.differences and {
        name: _there_and_back(step, lead) for name, step in found.differences.items()
    }
    return found._replace(laws=take(found.laws, (*lead, source)), differences=steps)


def _there_and_back(steps: Law, lead: tuple[slice, ...]) -> Law:
    """The laws of the steps, with the second made the negative of the first."""
    there, back = (*lead, slice(0, 1)), (*lead, slice(1, 2))
    given = steps.arguments
    if steps.name not in ("norm", "t"):
        raise InputError(
            "Under Epidemic this model has no closed form for its parameters. Use sample()."
        )
    mirrored = given | {"loc": -given["loc"]}
    return Law(steps.name, {k: v.at[back].set(mirrored[k][there]) for k, v in given.items()})
