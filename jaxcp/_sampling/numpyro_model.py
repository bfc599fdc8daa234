"""`NumPyroModel`: a segment model that has no closed form."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._checks import is_distribution
from jaxcp._errors import InputError
from jaxcp._models.contract import Row, SegmentModel
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.trees import static
from jaxcp._sampling.hierarchy import POPULATION

_RESERVED = ("count", "changes", "log_density")
_LAWS = {"Normal": "norm", "StudentT": "t", "Laplace": "laplace", "Cauchy": "cauchy"}


def _scipy_name(found: Any) -> str | None:
    """The name in `scipy.stats` of a NumPyro distribution that has a location and a scale."""
    return next((name for kind, name in _LAWS.items() if is_distribution(found, kind)), None)


class NumPyroModel(SegmentModel):
    """Segments whose parameters and observations follow any NumPyro distributions.

    It runs by reversible jump, with each segment's parameters in the state.

    Args:
        priors: A proper, continuous distribution for each parameter of a segment, by name.
        observation: `observation(parameters, row)` gives the distribution of `row.y`, from one
            segment's parameters by name. `row` also has `x`, `trials`, `exposure` and `observed`
            if they were given, and `time`. It is traced by JAX, and is differentiable in the
            parameters.
    """

    priors: Any
    observation: Callable[[dict[str, Array], Row], Any] = static()
    _takes: ClassVar[tuple[str, ...]] = ("x", "trials", "exposure", "observed")
    _timed: ClassVar[bool] = True
    _vector: ClassVar[bool] = True
    _independent: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.priors, Mapping) or not self.priors:
            raise InputError(
                f"priors={self.priors!r} names no parameter. Give a dict from each name to a "
                "NumPyro distribution."
            )
        for name, prior in self.priors.items():
            if not isinstance(name, str) or name in _RESERVED or name.startswith(POPULATION):
                raise InputError(
                    f"priors has the name {name!r}. Use text that is not among {_RESERVED} and "
                    f"does not begin with {POPULATION!r}."
                )
            continuous = hasattr(prior, "arg_constraints") and not prior.support.is_discrete
            if not continuous or is_distribution(prior, "ImproperUniform"):
                raise InputError(
                    f"priors[{name!r}] is a {type(prior).__name__}. Give a proper, continuous "
                    "NumPyro distribution."
                )
        if not callable(self.observation):
            raise InputError(
                f"observation={self.observation!r} is not a function. Give one such as "
                'lambda parameters, row: dist.Normal(parameters["mean"], 1.0).'
            )
        vars(self).update(priors=dict(self.priors))

    def __repr__(self) -> str:
        return f"NumPyroModel({', '.join(sorted(self.priors))})"

    # A point is all of a segment's parameters, unconstrained, as one vector.

    def _transforms(self) -> dict[str, Any]:
        from numpyro.distributions import biject_to

        return {name: biject_to(self.priors[name].support) for name in sorted(self.priors)}

    def _free(self, point: Array) -> dict[str, Array]:
        free, first = {}, 0
        for name, transform in self._transforms().items():
            shape = transform.inverse_shape(self.priors[name].shape())
            free[name] = point[first : first + math.prod(shape)].reshape(shape)
            first += math.prod(shape)
        return free

    def _parameters(self, point: Array) -> dict[str, Array]:
        transforms = self._transforms()
        return {name: transforms[name](free) for name, free in self._free(point).items()}

    def _log_jacobian(self, point: Array) -> Array:
        transforms, values = self._transforms(), self._parameters(point)
        terms = (
            transforms[n].log_abs_det_jacobian(f, values[n]) for n, f in self._free(point).items()
        )
        return sum((jnp.sum(term) for term in terms), jnp.zeros((), point.dtype))

    def _log_prior(self, point: Array) -> Array:
        values = self._parameters(point)
        terms = (jnp.sum(self.priors[name].log_prob(value)) for name, value in values.items())
        return sum(terms, self._log_jacobian(point)).astype(point.dtype)

    def _log_likelihood(self, point: Array, row: Row) -> Array:
        found = self.observation(self._parameters(point), row)
        if not hasattr(found, "log_prob"):
            raise InputError(
                f"observation returned a {type(found).__name__}. Return a NumPyro distribution."
            )
        if math.prod(found.shape()) > row.y.size:
            raise InputError(
                f"observation returned a distribution of shape {found.shape()}, but a row of y has "
                f"shape {row.y.shape}. Return the distribution of one row."
            )
        return jnp.sum(found.log_prob(row.y)).astype(point.dtype)

    def _prior_points(self, key: Array, number: int) -> Array:
        transforms = self._transforms()
        keys = dict(zip(transforms, jax.random.split(key, len(transforms)), strict=True))
        drawn = (t.inv(self.priors[n].sample(keys[n], (number,))) for n, t in transforms.items())
        return jnp.concatenate([part.reshape(number, -1) for part in drawn], 1)

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        found = self.observation(parameters, row)
        centre = found.loc if _scipy_name(found) else found.mean
        return jnp.broadcast_to(centre, jnp.shape(row.y))

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law | None:
        found = self.observation(parameters, row)
        if (family := _scipy_name(found)) is None:
            return None
        arguments = {name: getattr(found, name) for name in found.arg_constraints}
        return law(family, **arguments | {"loc": self._signal(parameters, row)})
