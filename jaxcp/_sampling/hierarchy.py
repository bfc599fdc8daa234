"""Families that are sampled by turns: some values given the changes, and the changes given them."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._models.adapters.base import Derived
from jaxcp._models.contract import Row, SegmentModel, Statistics
from jaxcp._numerics.laws import Law
from jaxcp._numerics.quadrature.branch_and_bound import Lattice
from jaxcp._numerics.special import finite_or
from jaxcp._numerics.trees import repeat

Values = dict[str, Array]

POPULATION = "prior_"  # begins the name of every hyperparameter, and of nothing else


class Cut(NamedTuple):
    """The segments of one segmentation, in a fixed number of slots. The used ones come first."""

    segments: Statistics
    used: Array

    def total(self, values: Any) -> Any:
        """The sum over the used slots of each leaf."""

        def leaf(array: Array) -> Array:
            mask = self.used.reshape((-1,) + (1,) * (array.ndim - 1))
            return jnp.sum(jnp.where(mask, array, 0), 0)

        return jax.tree.map(leaf, values)


class NamedDraws(NamedTuple):
    """Sampled values by the names, and in the units, that users know."""

    parameters: Values  # with a leading axis of slots
    hyperparameters: Values


class Hierarchy(SegmentModel):
    """A family with sampled `Values`. Given them, `_family` scores segmentations."""

    _independent: ClassVar[bool] = False

    def _start(self, key: Array, cut: Cut) -> Values:
        """Values from which a chain may start."""
        raise NotImplementedError

    def _family(self, key: Array, values: Values, cut: Cut) -> SegmentModel:
        """The family given the values, which belong to `cut`."""
        raise NotImplementedError

    def _update(self, key: Array, values: Values, family: SegmentModel, cut: Cut) -> Values:
        """New values, for a `cut` that was drawn under `family`."""
        raise NotImplementedError

    def _report(self, values: Values) -> NamedDraws:
        """What the result shows of the values."""
        return NamedDraws({}, {})

    # Values that may have several modes.

    def _apart(self, values: Values, window: Statistics, cut: Cut) -> Values:
        """Starting values that suit one window of the series, so that chains start apart."""
        return values

    def _leaps(self, between: Callable[[Array, Array], Statistics]) -> Any:
        """What `_leap` needs, if there is one, from the statistics between shares of the series."""
        return None

    def _leap(self, key: Array, leaps: Any, values: Values) -> Values:
        """Values that are proposed afresh, whatever the changes."""
        raise NotImplementedError

    def _leap_weight(self, leaps: Any, values: Values) -> Array:
        """The log prior density of what `_leap` proposes, less that of proposing it."""
        raise NotImplementedError


class Collapsed(Derived, Hierarchy):
    """Any family, with nothing to sample but the changes."""

    def _start(self, key: Array, cut: Cut) -> Values:
        return {}

    def _family(self, key: Array, values: Values, cut: Cut) -> SegmentModel:
        return self.base

    def _update(self, key: Array, values: Values, family: SegmentModel, cut: Cut) -> Values:
        return values


class ScalarHierarchy(Derived, Hierarchy):
    """A family whose segments are independent, or pool, given one scalar u, which is sampled."""

    lattice: Lattice

    def _log_density(self, u: Array, cut: Cut) -> Array:
        density, family = self.base._given(u)
        parts = jax.vmap(family._contribution, (0, None))(cut.segments, 1.0)
        return finite_or(density + family._pooled(cut.total(parts), 1.0), -jnp.inf)

    def _best(self, cut: Cut) -> Array:
        grid = jnp.linspace(self.lattice.low, self.lattice.high, 256)
        return grid[jnp.argmax(jax.vmap(self._log_density, (0, None))(grid, cut))]

    def _start(self, key: Array, cut: Cut) -> Values:
        return {"u": self._best(cut)}

    def _apart(self, values: Values, window: Statistics, cut: Cut) -> Values:
        alone = Cut(repeat(window, 1), jnp.ones(1, bool))
        u = self._best(alone)
        valid = self._log_density(u, alone) + self._log_density(u, cut) > -jnp.inf
        return {"u": jnp.where(valid, u, values["u"])}

    def _family(self, key: Array, values: Values, cut: Cut) -> SegmentModel:
        return self.base._given(values["u"])[1]

    def _update(self, key: Array, values: Values, family: SegmentModel, cut: Cut) -> Values:
        low, high = self.lattice.low, self.lattice.high
        return {"u": slice_draw(key, lambda u: self._log_density(u, cut), values["u"], low, high)}


class GammaRates(Derived, Hierarchy):
    """Rates ~ Gamma(base.shape, rate), and rate ~ Gamma(concentration, inverse_scale)."""

    base: Any  # a GammaRate
    concentration: Array
    inverse_scale: Array
    _proper: ClassVar[bool] = True

    def _start(self, key: Array, cut: Cut) -> Values:
        rates = jnp.zeros(cut.used.shape, self.base.rate.dtype)
        return {"rates": rates, "rate": self.concentration / self.inverse_scale}

    def _family(self, key: Array, values: Values, cut: Cut) -> SegmentModel:
        return self.base._replace(rate=values["rate"])

    def _update(self, key: Array, values: Values, family: Any, cut: Cut) -> Values:
        shapes, exposures = family._updated(cut.segments, 1.0)
        pooled = self.concentration + jnp.sum(cut.used) * self.base.shape
        gammas = jax.random.gamma(key, jnp.append(shapes, pooled), dtype=shapes.dtype)
        rates = gammas[:-1] / exposures
        rate = gammas[-1] / (self.inverse_scale + cut.total(rates))
        return {"rates": rates, "rate": jnp.maximum(rate, jnp.finfo(rate.dtype).tiny)}

    def _report(self, values: Values) -> NamedDraws:
        return NamedDraws({"rate": values["rates"]}, {"prior_rate": values["rate"]})

    def _signal(self, parameters: Values, row: Row) -> Array:
        return self.base._signal(parameters, row)

    def _observation(self, parameters: Values, row: Row) -> Law | None:
        return self.base._observation(parameters, row)


def slice_draw(
    key: Array, log_density: Callable[[Array], Array], point: Array, low: Array, high: Array
) -> Array:
    """One step of slice sampling on (low, high), by shrinking that interval towards `point`."""
    uniforms = jax.random.uniform(key, (101,), point.dtype)
    height = log_density(point) + jnp.log(uniforms[100])
    Search = tuple[Array, Array, Array, Array, Array]

    def shrink(search: Search) -> Search:
        tries, _, _, low, high = search
        trial = low + uniforms[tries] * (high - low)
        below = trial < point
        low, high = jnp.where(below, trial, low), jnp.where(below, high, trial)
        return tries + 1, log_density(trial) > height, trial, low, high

    start = jnp.int32(0), jnp.asarray(False), point, low, high
    _, found, trial, _, _ = lax.while_loop(lambda s: ~s[1] & (s[0] < 100), shrink, start)
    return jnp.where(found, trial, point)
