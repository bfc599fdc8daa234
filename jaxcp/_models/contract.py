"""The segment contract: all that an algorithm knows of a model."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._errors import InputError, require_choice
from jaxcp._numerics.laws import Law
from jaxcp._numerics.quadrature.branch_and_bound import Lattice
from jaxcp._numerics.trees import Frozen, add, repeat, select, take

Statistics = Any  # a pytree of floating-point arrays, for one segment
COLUMNS = ("x", "trials", "exposure", "observed", "weights")  # what a row may hold beside y


class Row(NamedTuple):
    """One observation, or with a leading axis several. What was not given is None."""

    y: Any
    x: Any = None  # always a vector
    trials: Any = None
    exposure: Any = None
    observed: Any = None
    time: Any = None  # since the first row, for a model that is `_timed`
    weights: Any = None
    previous: Any = None  # the Row before, for a model that is `_lagged`; at the start, this Row
    first: Any = None  # whether no row came before, for a model that is `_lagged`
    derived: Any = None  # what the model's `_annotated` worked out for this row


class Series(NamedTuple):
    """Rows without gaps: the first `size` are data, and the rest is finite padding."""

    rows: Row
    size: Any

    @property
    def length(self) -> int:
        """The number of rows, padding included."""
        return len(self.rows.y)

    @property
    def float_type(self) -> Any:
        """The precision in which the series is solved."""
        return self.rows.y.dtype

    @property
    def present(self) -> Array:
        """Which rows are data."""
        return jnp.arange(self.length) < self.size

    def average(self, values: Array) -> Array:
        """The mean over the data of `values`, whose leading axis is the rows."""
        mask = self.present.reshape((-1,) + (1,) * (values.ndim - 1))
        return jnp.sum(jnp.where(mask, values, 0), 0) / jnp.maximum(self.size, 1).astype(
            values.dtype
        )


class Rule(NamedTuple):
    """A condition on the data. The host names the first row that breaks it."""

    argument: str
    holds: Any  # a flag for each row, or for each entry of each row
    requirement: str  # completes "y[3] is -1, but ...", and names the remedy


class Conditional(NamedTuple):
    """The posterior of the parameters given one segmentation.

    Each law has the shape (segments, *parameter). If `log_weights` is given, the posterior is a
    mixture with those normalised weights, and each law has that axis first. Within a component
    the segments are independent, except where `differences` gives the law of after minus before,
    with the shape (segments - 1, *parameter), or the family lists the name in `_shared`.
    """

    laws: dict[str, Law]
    differences: dict[str, Law] | None = None
    log_weights: Array | None = None


class Assumptions(NamedTuple):
    """What a model says of the rows in a segment, against which `summary` checks them."""

    degree: int = 0  # of a polynomial in time that covers its signal
    correlated: bool = False  # whether its noise may be
    takes_errors: bool = False  # whether `errors=` would let it be
    successes: Any = math.inf  # a count's variance is mean x (1 + mean / successes)


class Model(Frozen):
    """What a user asks for. `_bind` turns it into a family whose prior has numbers."""

    _takes: ClassVar[tuple[str, ...]] = ()  # which of `COLUMNS` it reads
    _needs: ClassVar[tuple[str, ...]] = ()  # which of them must be given
    _timed: ClassVar[bool] = False  # whether it reads `Row.time`
    _recalls: ClassVar[bool] = False  # whether `Row.derived` is `_ahead` of the row before
    _vector: ClassVar[bool] = False  # whether y may have several columns
    _labelled: ClassVar[bool] = False  # whether y may hold labels, listed in a field `categories`
    _ranked: ClassVar[bool] = False  # whether it reads only the order of the values
    _sparse: ClassVar[bool] = False  # whether few of y's columns move, which "moved" then names

    def _assumptions(self) -> Assumptions:
        """Those that the residuals can show to be wrong."""
        return Assumptions(3 if self._timed else 0, self._recalls)

    def _rules(self, rows: Row) -> list[Rule]:
        """The support of the data, written with operators that NumPy and JAX arrays share."""
        return []

    def _annotated(self, series: Series) -> Series:
        """The series with `Row.derived` filled in, before `_bind`. Pure.

        A stream has no whole series, and so takes such a model only if it `_recalls`.
        """
        return series

    def _bind(self, series: Series) -> "SegmentModel":
        """The family for this series, with an "auto" prior scaled from it. Pure."""
        raise NotImplementedError

    def _moved(self, offset: Any) -> "Model | None":
        """The same model for y - offset, if there is one. float32 needs centred data."""
        return None


class SegmentModel(Model):
    """A family: statistics that merge, and the marginal likelihood of a segment from them.

    Subclass it as a dataclass whose fields are the prior's numbers, and write `statistics` and
    `log_marginal` for one row and one segment with `jax.numpy`. Override `merge` and `empty`
    unless the statistics are sums. `draw_parameters`, `expected_value` and `draw_observation` add
    `parameter`, `fitted` and `predict` to the result.

    The class statement says what a row holds beside one number `y`, as in
    `class Mine(SegmentModel, needs=["x"], reads=["exposure"], multivariate=True)`.
    """

    def __init_subclass__(
        cls, needs: Sequence[str] = (), reads: Sequence[str] = (), multivariate: bool = False
    ) -> None:
        """`needs` names columns that must be given, and `reads` those that may be left out."""
        super().__init_subclass__()
        needs, reads = ([names] if isinstance(names, str) else names for names in (needs, reads))
        for name in (*needs, *reads):
            require_choice("A family's column", name, COLUMNS)
        if needs or reads:
            cls._needs, cls._takes = (*cls._needs, *needs), (*cls._takes, *needs, *reads)
        if multivariate:
            cls._vector = True

    def statistics(self, row: Row) -> Statistics:
        """The statistics of one observation, from `row.y` and its other columns."""
        raise NotImplementedError(f"{type(self).__name__} must define statistics(row).")

    def empty(self, like: Statistics) -> Statistics:
        """The statistics of no observation, with the shapes and dtypes of `like`."""
        return jax.tree.map(jnp.zeros_like, like)

    def merge(self, left: Statistics, right: Statistics) -> Statistics:
        """The statistics of two adjacent segments together. It must be associative."""
        return add(left, right)

    def log_marginal(self, statistics: Statistics, power: ArrayLike = 1.0) -> Array:
        """log of the integral of prior x likelihood^power over one segment's parameters.

        Under an improper prior it is +inf for an exact fit, and else -inf where it diverges.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_marginal(statistics).")

    def draw_parameters(self, key: Array, statistics: Statistics) -> dict[str, Array]:
        """One draw from the posterior of a segment's parameters, by name."""
        return {}

    def expected_value(self, parameters: dict[str, Array], row: Row) -> Array:
        """The expected value of `row.y` in a segment that has these parameters."""
        raise InputError(
            f"{type(self).__name__} has no signal to fit. Define draw_parameters and "
            "expected_value on it, or use a built-in family."
        )

    def draw_observation(self, key: Array, parameters: dict[str, Array], row: Row) -> Array:
        """One draw of `row.y` in a segment that has these parameters. Give counts as integers."""
        raise InputError(
            f"{type(self).__name__} has no predictive distribution. Define draw_parameters and "
            "draw_observation on it, or use a built-in family."
        )

    def _bind(self, series: Series) -> "SegmentModel":
        return self

    # The rest is for built-in families, by capability. Every default suits independent segments
    # under a proper prior.

    # Lags.

    _lagged: ClassVar[bool] = False  # whether `statistics` reads `Row.previous`

    # Speed. The recursions add the two terms, and keep the first in a table: lgamma is costly.

    _commutative: ClassVar[bool] = False  # whether `merge` may ignore the order
    _cost: ClassVar[float] = 1.0  # of scoring a segment, in units of plain Normal's

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        """The part of `log_marginal` that depends on the number of rows alone."""
        return jnp.zeros_like(size)

    def _data_term(self, statistics: Statistics, power: ArrayLike) -> Array:
        """The rest of `log_marginal`."""
        return self.log_marginal(statistics, power)

    def _level_shift(self) -> tuple[Array, Array, Array, Array] | None:
        """The prior's mean, precision, shape and scale, if only a normal mean changes under them.

        Large batches of this commonest case take a shorter way to one change.
        """
        return None

    # Improper priors.

    @property
    def _proper(self) -> bool:
        """Whether the prior integrates to one."""
        return True

    @property
    def _comparable(self) -> bool:
        """Whether the prior is improper at most in what all counts share, so that they compare."""
        return self._proper

    @property
    def _min_size(self) -> int:
        """The fewest rows that give a segment a finite marginal likelihood."""
        return 1

    def _training_size(self, count: int) -> int:
        """The size of a minimal training sample for `count` changes."""
        return (count + 1) * self._min_size

    def _lost_because(self, fractional: bool) -> str | None:
        """Why positions may be lost, if that deserves a warning. It completes "because ..."."""
        return None

    # An intrinsic Bayes factor merges rows that lie apart. A family whose rows depend on their
    # neighbours cannot, and must score such samples itself.

    @property
    def _sample_cost(self) -> int | None:
        """The cost of `_log_sample` in plain samples, if the family defines it."""
        return None

    def _log_sample(self, rows: Row, positions: Array, owners: Array, parts: int) -> Array:
        """log m of the rows at ascending `positions`, each in the segment that `owners` names."""
        raise NotImplementedError

    # Shared parameters. Such a family overrides `_contribution` and `_pooled`. If its segments
    # cannot be pooled by addition, it clears `_pools` and overrides `_log_joint` itself.

    _shared: ClassVar[tuple[str, ...]] = ()  # the parameters that all segments have in common
    _pools: ClassVar[bool] = True
    _scores_padded: ClassVar[bool] = False  # whether it defines `_log_padded`

    @property
    def _most_changes(self) -> int | None:
        """The most changes that the family is defined for, if there is a limit."""
        return None

    @property
    def _independent(self) -> bool:
        """Whether a segmentation's marginal likelihood is the product of its segments'."""
        return not self._shared

    def _contribution(self, statistics: Statistics, power: ArrayLike) -> Any:
        """What one segment adds to a segmentation's pooled statistics."""
        value = self.log_marginal(statistics, power)
        if self._proper:
            return value
        finite = jnp.isfinite(value)
        inexact = (value != jnp.inf).astype(value.dtype)
        return jnp.where(finite, value, 0), (~finite).astype(value.dtype), inexact

    def _pooled(self, total: Any, power: ArrayLike) -> Array:
        """A segmentation's log marginal likelihood, from the sum of its contributions."""
        if self._proper:
            return total
        value, invalid, inexact = total
        return jnp.where(inexact == 0, jnp.inf, jnp.where(invalid > 0, -jnp.inf, value))

    def _log_joint(self, segments: Sequence[Statistics], power: ArrayLike) -> Array:
        """A segmentation's log marginal likelihood: +inf only if it fits every row exactly."""
        parts = [self._contribution(segment, power) for segment in segments]
        return self._pooled(functools.reduce(add, parts), power)

    def _log_padded(self, segments: Statistics, used: Array, power: ArrayLike) -> Array:
        """`_log_joint` of the `used` segments along a leading axis: one program for all counts."""
        raise NotImplementedError

    # A prior for each segment. `stacked` holds the segments' families along a leading axis, and
    # `self` gives the prior on what they share. Independent segments need none of these.

    @property
    def _takes_prior_list(self) -> bool:
        """Whether `_joint_each` serves. A family that does not pool must override both."""
        return self._pools

    def _joint_each(self, families: Any, segments: Sequence[Any], power: ArrayLike) -> Array:
        """`_log_joint`, where segment j is of `families[j]`."""
        parts = [f._contribution(s, power) for f, s in zip(families, segments, strict=True)]
        return self._pooled(functools.reduce(add, parts), power)

    def _conditional_each(self, stacked: Any, segments: Statistics, used: Array) -> Conditional:
        """`_conditional`, where each segment has its own prior."""
        raise InputError(
            "With these settings the parameters have no closed form. Use sample(), or one prior "
            "for all segments."
        )

    def _draw_each(
        self, key: Array, stacked: Any, segments: Statistics, used: Array
    ) -> dict[str, Array]:
        """`_draw`, where each segment has its own prior."""
        # An unused slot borrows the first segment's statistics: a sampler may not end on none.
        filled = select(used, segments, take(segments, 0))
        keys = jax.random.split(key, len(used))
        drawn = jax.vmap(type(self).draw_parameters)(stacked, keys, filled)
        if not isinstance(drawn, dict):
            raise InputError(
                f"{type(self).__name__}.draw_parameters must return a dict from names to arrays."
            )
        return drawn

    # One shared scalar u, given which the segments are independent.

    def _has_lattice(self, fractional: bool) -> bool:
        """Whether the next three methods serve, without or with a fractional Bayes factor."""
        return False

    def _lattice(self, whole: Statistics, fraction: Array | None) -> Lattice:
        """Where to integrate over u, given the statistics of the whole series."""
        raise NotImplementedError

    def _given(self, u: Array) -> tuple[Array, "SegmentModel"]:
        """The log prior density of u, and the independent family that it leaves."""
        raise NotImplementedError

    def _fraction_terms(self, whole: Statistics, counts: Array, fraction: Array) -> Array:
        """For each count, log m(s, 1) / m(s, b) less the log integral of that ratio given u."""
        raise NotImplementedError

    # Parameters given a segmentation. `segments` has a leading axis, and is padded with empty
    # statistics where `used` is False. Results for those slots are ignored.

    # `_signal` is linear in the parameters, or in the reciprocals of these. None if it is neither.
    _signal_inverts: ClassVar[tuple[str, ...] | None] = ()

    def _conditional(self, segments: Statistics, used: Array) -> Conditional:
        """The posterior of each parameter."""
        return self._conditional_each(repeat(self, len(used)), segments, used)

    def _draw(self, key: Array, segments: Statistics, used: Array) -> dict[str, Array]:
        """One joint draw of the parameters, each with a leading axis of segments."""
        return self._draw_each(key, repeat(self, len(used)), segments, used)

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        """The expected value of `row.y`, given one segment's entry of `_draw`."""
        return self.expected_value(parameters, row)

    def _signal_means(self, segments: Statistics) -> dict[str, Array] | None:
        """The posterior means of what `_signal` reads, if `_conditional` has no law for some."""
        return None

    # Prediction of a new row, whose own y is ignored. Without either of these, draws serve.

    def _predictive(self, segments: Statistics, used: Array, row: Row) -> Conditional | None:
        """The law of "y" were the row to join each segment, if that has a closed form."""
        return None

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law | None:
        """The law of `row.y`, given one segment's entry of `_draw`."""
        return None

    def _ahead(self, row: Row, steps: ArrayLike) -> Row:
        """The row that comes `steps` after this one, for a family that counts time itself."""
        return row
