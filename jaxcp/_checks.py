"""Checks of settings, priors and models. Traced numbers pass, since they have no value."""

import sys
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp._errors import InputError

_BORROWED = ("Gamma", "Beta", "Dirichlet")  # the priors that are NumPyro's distributions


def numbers(name: str, value: Any, rule: Callable[[Any], Any], requirement: str) -> Any:
    """`value` as one leaf of a pytree, if it is finite and meets `rule` throughout."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is {value!r}, which is not numeric. Give {requirement}."
        ) from None
    if not (np.all(np.isfinite(array)) and np.all(rule(array))):
        shown = np.array2string(array, threshold=8)
        raise InputError(f"{name} is {shown}, which is out of range. Give {requirement}.")
    array.flags.writeable = False
    return float(array) if array.ndim == 0 else array


def finite(name: str, value: Any) -> Any:
    """`value`, if it is finite."""
    return numbers(name, value, np.isfinite, "finite numbers")


def positive(name: str, value: Any) -> Any:
    """`value`, if it is one number above zero."""
    return numbers(name, value, lambda a: a.ndim == 0 and a > 0, "one number above 0")


def positive_definite(name: str, value: Any) -> Any:
    """`value`, if it is a positive number, a positive diagonal or a positive definite matrix."""

    def rule(array: Any) -> Any:
        if array.ndim < 2:
            return array > 0
        square = array.ndim == 2 and array.shape[0] == array.shape[1]
        return square and np.allclose(array, array.T) and np.linalg.eigvalsh(array)[0] > 0

    return numbers(name, value, rule, "a number above 0 or a symmetric positive definite matrix")


def is_count(value: Any) -> bool:
    """Whether `value` is a whole number, at least zero, and not a flag."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def whole_number(name: str, value: Any, least: int = 0, most: int = 2**63 - 1) -> int:
    """`value`, if it is a whole number from `least` to `most`."""
    if not is_count(value) or not least <= value <= most:
        end = f"to {most:,}" if is_count(value) and value > most else "up"
        raise InputError(
            f"{name}={value!r} is out of range. Give a whole number from {least} {end}."
        )
    return int(value)


def shares(weights: Any, names: Sequence[str]) -> dict[str, float]:
    """Read `weights=`: a prior probability for each name, by default all equal."""
    weights = dict.fromkeys(names, 1.0) if weights is None else weights
    if not isinstance(weights, Mapping) or set(weights) != set(names):
        raise InputError(f"weights={weights!r} does not fit. Give a weight for each of {names}.")
    given = numbers(
        "weights",
        [weights[name] for name in names],
        lambda a: a.ndim == 1 and (a >= 0) & a.any(),
        "weights of at least 0, not all 0",
    )
    return dict(zip(names, (given / given.sum()).tolist(), strict=True))


def vector(name: str, value: Any, size: int) -> jax.Array:
    """`size` numbers, from as many or from one for all."""
    if jnp.shape(value) not in ((), (1,), (size,)):
        raise InputError(
            f"{name} has shape {jnp.shape(value)}. Give {size} number(s), or one for all."
        )
    return jnp.broadcast_to(value, (size,))


def matrix(name: str, value: Any, size: int) -> jax.Array:
    """A square matrix, from itself, its diagonal or one number for the diagonal."""
    if jnp.shape(value) not in ((), (1,), (size,), (size, size)):
        raise InputError(
            f"{name} has shape {jnp.shape(value)}. Give a {size} x {size} matrix, its diagonal, "
            "or one number for the diagonal."
        )
    return jnp.asarray(value) if jnp.ndim(value) == 2 else jnp.diag(vector(name, value, size))


def checked_level(level: float) -> float:
    """`level`, if it is a probability."""
    if not isinstance(level, int | float | np.floating) or not 0 < level < 1:
        raise InputError(f"level={level!r} is out of range. Give a probability such as 0.9.")
    return float(level)


def is_distribution(prior: Any, name: str) -> bool:
    """Whether `prior` is of NumPyro's class `name`, without importing NumPyro, which is slow."""
    return type(prior) is getattr(sys.modules.get("numpyro.distributions"), name, None)


def require_prior(
    model: str, prior: Any, *accepted: str | type, spanning: type | None = None
) -> None:
    """Refuse a prior that is not `accepted`: a word, a class, or the name of a NumPyro class.

    A list of explicit priors, one for each segment, is accepted too. `spanning` is a further
    accepted class, which is a prior on all segments together and so cannot be listed.
    """
    if isinstance(prior, list | tuple):
        explicit = [a for a in accepted if a in _BORROWED or isinstance(a, type)]
        for entry in prior or [None]:
            _require_one(f"In a list of priors, {model}", entry, explicit)
    else:
        _require_one(model, prior, [*accepted, spanning] if spanning else accepted)


def _is_kind(prior: Any, kind: str | type) -> bool:
    if isinstance(kind, type):
        return isinstance(prior, kind)
    if kind in _BORROWED:
        return is_distribution(prior, kind)
    return isinstance(prior, str) and prior == kind


def _kind_name(kind: str | type) -> str:
    if isinstance(kind, type):
        return f"a {kind.__name__}"
    return f"a numpyro.distributions.{kind}" if kind in _BORROWED else repr(kind)


def _require_one(model: str, prior: Any, accepted: Sequence[str | type]) -> None:
    kind = next((kind for kind in accepted if _is_kind(prior, kind)), None)
    if kind is None:
        name = prior if isinstance(prior, str) else type(prior).__name__
        listed = ", ".join(map(_kind_name, accepted))
        raise InputError(f"{model} cannot take the prior {name!r}. Use one of: {listed}.")
    for argument in prior.arg_constraints if kind in _BORROWED else ():
        value, label = getattr(prior, argument), f"The prior's {argument}"
        if kind == "Dirichlet":
            numbers(label, value, lambda a: a > 0, "numbers above 0")
        else:
            positive(label, value)
