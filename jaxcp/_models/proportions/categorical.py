"""`Multinomial` and `Markov`: labels whose probabilities change.

With counts c in a segment, a Dirichlet(a) prior, and B(a) = prod Gamma(a[j]) / Gamma(sum a),

    m = B(a + c) / B(a) x the number of ways in which each row can arise.

This is Schoeman (4.1.21). A Markov chain has one such factor for the steps out of each label, as in
(4.1.33).
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcp._checks import require_prior
from jaxcp._errors import InputError
from jaxcp._models.contract import Conditional, Model, Row, Rule, SegmentModel, Series
from jaxcp._models.proportions.binomial import concentration
from jaxcp._numerics.laws import law
from jaxcp._numerics.special import lgamma
from jaxcp._numerics.trees import static

MAX_CELLS = 4096  # probabilities in one segment


class _Labelled(Model):
    """A model of labels, which reach the family as their positions among `categories`."""

    categories: Any = static(default=None)
    prior: Any = "auto"
    _labelled: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_prior(type(self).__name__, self.prior, "auto", "reference", "Dirichlet")
        if self.categories is None:
            return
        listed = np.array(self.categories, dtype=object)
        if listed.ndim != 1 or not 0 < len(set(listed)) == len(listed):
            raise InputError(
                f"categories={self.categories!r} is not a list of distinct labels. Give each "
                "label once, as in ['a', 'b'] or range(3)."
            )
        plain = (label.item() if isinstance(label, np.generic) else label for label in listed)
        vars(self).update(categories=tuple(plain))

    def _rules(self, rows: Row) -> list[Rule]:
        count = self._count()
        among = f"a label's code must be a whole number from 0 to {count - 1}. Check categories."
        return [Rule("y", (rows.y >= 0) & (rows.y < count) & (rows.y % 1 == 0), among)]

    def _count(self) -> int:
        if self.categories is None:
            raise InputError(
                f"{type(self).__name__} cannot see all the labels here. List them in categories=."
            )
        return len(self.categories)

    def _require_few(self, cells: int) -> None:
        if cells > MAX_CELLS:
            raise InputError(
                f"y has so many categories that a segment of {type(self).__name__} has {cells:,} "
                f"probabilities, and the limit is {MAX_CELLS:,}. Group the rare labels. For "
                "measurements use Normal."
            )

    def _dirichlet(self, totals: Array) -> tuple[Array, bool, bool]:
        """The fields of a `DirichletProbabilities`."""
        if self.prior == "reference":
            return jnp.zeros_like(totals), False, False
        if self.prior == "auto":
            # If only one label were possible, a constant series could not speak against a change.
            return concentration(totals), True, totals.shape[-1] == 1
        given = self.prior.concentration
        if given.shape not in (totals.shape, totals.shape[-1:]):
            raise InputError(
                f"The prior's concentration has shape {given.shape}, but y has "
                f"{totals.shape[-1]} categories. Give one entry for each, in their order."
            )
        return jnp.broadcast_to(given, totals.shape), True, False


class Multinomial(_Labelled):
    """Independent labels (n,), or counts (n, c) with a column for each category.

    `categories` lists the labels, by default those in `y`, sorted. `prior` is "auto" (uniform,
    but for more weight on the commonest category), "reference" (Dirichlet(0)) or a
    `numpyro.distributions.Dirichlet`.
    """

    _vector: ClassVar[bool] = True

    def _rules(self, rows: Row) -> list[Rule]:
        if rows.y.ndim == 1:
            return super()._rules(rows)
        whole = "Multinomial needs whole counts of at least 0. Give counts, not proportions."
        return [Rule("y", (rows.y >= 0) & (rows.y % 1 == 0), whole)]

    def _bind(self, series: Series) -> SegmentModel:
        y = series.rows.y
        self._require_few(self._count() if y.ndim == 1 else y.shape[1])
        if y.ndim == 1:
            totals = jnp.zeros(self._count(), y.dtype)
            totals = totals.at[y.astype(jnp.int32)].add(series.present.astype(y.dtype))
            return Labels(*self._dirichlet(totals))
        if self.categories is not None and len(self.categories) != y.shape[1]:
            raise InputError(
                f"y has {y.shape[1]} columns, but there are {len(self.categories)} categories. "
                "Give a column of counts for each."
            )
        return Tallies(*self._dirichlet(series.average(y)))


class Markov(_Labelled):
    """A first-order chain of labels, given the first. The step into a row belongs to that row.

    `categories` is as for `Multinomial`. Each row of the transition matrix has its own prior:
    "auto", "reference", or a `numpyro.distributions.Dirichlet` of shape (c,) or (c, c).
    """

    def _bind(self, series: Series) -> SegmentModel:
        count, y = self._count(), series.rows.y
        self._require_few(count**2)
        codes = y.astype(jnp.int32)
        totals = jnp.zeros((count, count), y.dtype)
        totals = totals.at[codes[:-1], codes[1:]].add(series.present[1:].astype(y.dtype))
        return Transitions(*self._dirichlet(totals))


class CategoryCounts(NamedTuple):
    """The likelihood exp(constant) x the product of p^counts."""

    counts: Array
    constant: Array


class DirichletProbabilities(SegmentModel):
    """`CategoryCounts` under a Dirichlet prior on the last axis, which is 0 unless `proper`."""

    concentration: Array
    proper: bool = static()
    unseen: bool = (
        static()
    )  # whether the prior keeps a weight of 1 for a category that is not listed
    _commutative: ClassVar[bool] = True

    @property
    def _proper(self) -> bool:
        return self.proper

    def _lost_because(self, fractional: bool) -> str:
        return "a segment lacks one of the categories"

    def _completed(self, shapes: Array) -> Array:
        return jnp.concatenate([shapes, jnp.ones_like(shapes)], -1) if self.unseen else shapes

    def _posterior(self, segments: CategoryCounts) -> tuple[Array, Array]:
        """Each segment's concentration, and its sum over the categories."""
        updated = self.concentration[None] + segments.counts
        return updated, jnp.sum(self._completed(updated), -1, keepdims=True)

    def log_marginal(self, statistics: CategoryCounts, power: ArrayLike = 1.0) -> Array:
        updated = self.concentration + power * statistics.counts
        constant = power * statistics.constant
        if self.proper:
            before, after = self._completed(self.concentration), self._completed(updated)
            return _log_beta(after) - _log_beta(before) + constant
        value = _log_beta(jnp.where(updated > 0, updated, 1)) + constant
        return jnp.where(jnp.all(updated > 0), value, -jnp.inf)

    def _conditional(self, segments: CategoryCounts, used: Array) -> Conditional:
        updated, total = self._posterior(segments)
        rest = jnp.maximum(total - updated, 1e-30)  # a lone category is certain: no Beta says so
        return Conditional({"probability": law("beta", a=updated, b=rest)})

    def _draw(self, key: Array, segments: CategoryCounts, used: Array) -> dict[str, Array]:
        updated, _ = self._posterior(segments)
        shapes = self._completed(jnp.where(updated > 0, updated, 1))
        drawn = jax.random.dirichlet(key, shapes, dtype=shapes.dtype)
        return {"probability": drawn[..., : updated.shape[-1]]}

    def _predictive(self, segments: CategoryCounts, used: Array, row: Row) -> Conditional:
        """The chance of each category for one more item."""
        chances = jnp.divide(*self._posterior(segments))
        if self._lagged:
            chances = chances[:, row.previous.y.astype(jnp.int32)]
        return Conditional({"y": law("bernoulli", p=chances)})

    def _indicator(self, code: Array) -> Array:
        return (jnp.arange(self.concentration.shape[-1]) == code).astype(code.dtype)


class Tallies(DirichletProbabilities):
    """The multinomial likelihood of rows of counts."""

    def statistics(self, row: Row) -> CategoryCounts:
        return CategoryCounts(row.y, lgamma(jnp.sum(row.y) + 1) - jnp.sum(lgamma(row.y + 1)))

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["probability"] * jnp.sum(row.y)


class Labels(DirichletProbabilities):
    """The likelihood of independent labels. Its signal is each category's probability."""

    @property
    def _min_size(self) -> int:
        return 1 if self.proper else self.concentration.shape[-1]

    def statistics(self, row: Row) -> CategoryCounts:
        return CategoryCounts(self._indicator(row.y), jnp.zeros_like(row.y))

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["probability"]


class Transitions(DirichletProbabilities):
    """The likelihood of a Markov chain: `counts[i, j]` steps from i to j."""

    _lagged: ClassVar[bool] = True

    @property
    def _min_size(self) -> int:
        return 1 if self.proper else self.concentration.shape[-1] ** 2

    def _lost_because(self, fractional: bool) -> str:
        return "a segment lacks one of the transitions"

    def statistics(self, row: Row) -> CategoryCounts:
        step = jnp.outer(self._indicator(row.previous.y), self._indicator(row.y))
        return CategoryCounts(jnp.where(row.first, 0, step), jnp.zeros_like(row.y))

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return self._indicator(row.previous.y) @ parameters["probability"]


def _log_beta(shapes: Array) -> Array:
    return jnp.sum(lgamma(shapes)) - jnp.sum(lgamma(jnp.sum(shapes, -1)))
