"""The shapes that a user asks for: their settings, their parameters and their priors."""

import functools
import itertools
import math
import numbers
from collections.abc import Mapping
from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcp import _checks
from jaxcp._errors import InputError, require_choice
from jaxcp._hazard.curves import Arm, BentHazard, Curve, StepHazard
from jaxcp._numerics.trees import Frozen, static

MOST_STEPS = 10
LARGEST_SHAPE = 1000

Parameters = Mapping[str, Any]
Bounds = dict[str, tuple[float, float]]

_UNIT = "in events per unit of time at risk"
_EARLY = (
    "the age at which early failures end",
    "how the hazard falls before {}: 1 is not at all, and nearer 0 is steeper",
)
_LATE = (
    "the age at which wear-out begins",
    "how the hazard rises after {}: 1 is not at all, 2 is in proportion to age, more is faster",
)


class Shape(Frozen):
    """A family of hazard rates.

    `prior` is that of each rate: `"auto"` (exponential, with the pooled rate as its mean),
    `"reference"` (1 / rate) or a NumPyro `Gamma`.
    """

    prior: Any = field(default="auto", kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.prior, list | tuple):
            raise InputError(
                f"{type(self).__name__} takes one prior for all its rates, and was given a list. "
                "Give one numpyro.distributions.Gamma, 'auto' or 'reference'."
            )
        _checks.require_prior(type(self).__name__, self.prior, "auto", "reference", "Gamma")
        if not isinstance(self.prior, str) and self.prior.batch_shape:
            raise InputError("The prior is a batch of distributions. Give one Gamma for all rates.")

    def distribution(self, **parameters: Any) -> Any:
        """The NumPyro distribution of a lifetime, at these values of the shape's parameters.

        >>> from jaxcp import hazard
        >>> lifetime = hazard.WearOut().distribution(rate=0.5, tau=2.0, beta=3.0)
        >>> round(float(lifetime.cdf(2.0)), 4)
        0.6321
        """
        from jaxcp._hazard.distribution import Lifetime

        return Lifetime(self._curve(self._checked(parameters)))

    def _curve(self, values: Parameters) -> Curve:
        raise NotImplementedError

    def _defining(self, values: Parameters) -> tuple[str, ...]:
        """The parameters that fix one hazard."""
        return ("rate", *self._change_times(), *self._exponents())

    def _change_times(self) -> tuple[str, ...]:
        return ()

    def _exponents(self) -> Bounds:
        """The range of each Weibull exponent."""
        return {}

    def _sides(self) -> tuple[str, ...]:
        """For each exponent, the side of its change time on which it acts."""
        return ()

    def _meanings(self, count: int) -> dict[str, str]:
        """What each parameter is, in words, if there are `count` change times."""
        raise NotImplementedError

    def _training_size(self) -> int:
        """The fewest events that determine every stretch of the hazard."""
        return len(self._change_times()) + 1

    def _checked(self, values: Parameters) -> dict[str, Array]:
        """The defining parameters as arrays. Traced values pass unseen."""
        wanted = self._defining(values) if isinstance(values, Mapping) else self._defining({})
        if not isinstance(values, Mapping) or any(name not in values for name in wanted):
            raise InputError(
                f"{type(self).__name__} needs the parameters {', '.join(wanted)}. Give them all."
            )
        known = {
            name: _checks.numbers(name, values[name], lambda a: a > 0, "numbers above 0")
            for name in wanted
        }
        taus = [name for name in wanted if name.startswith("tau")]
        for first, second in itertools.pairwise(taus):
            gap = known[second] - known[first]
            _checks.numbers(f"{second} - {first}", gap, lambda a: a >= 0, "ascending change times")
        return {name: jnp.asarray(values[name]) * 1.0 for name in wanted}


def log_exponent_prior(beta: Any, low: float, high: float, log: Any = jnp.log) -> Any:
    """The prior of every Weibull exponent: flat below 1 and as 1 / beta above, on its range."""
    total = min(high, 1) - min(low, 1) + math.log(max(high, 1) / max(low, 1))
    return -log(beta) * (beta > 1) - math.log(total)


def _check_max_shape(shape: Any) -> None:
    def rule(array: Any) -> Any:
        return array.ndim == 0 and 1 < array <= LARGEST_SHAPE

    wanted = f"a number above 1 and at most {LARGEST_SHAPE}"
    vars(shape).update(max_shape=_checks.numbers("max_shape", shape.max_shape, rule, wanted))


class Constant(Shape):
    """h(t) = rate: exponential lifetimes (Schoeman 2000, equation 5.8)."""

    def _meanings(self, count: int) -> dict[str, str]:
        return {"rate": f"the hazard at every age, {_UNIT}"}

    def _curve(self, values: Parameters) -> Curve:
        return BentHazard(values["rate"])


class Weibull(Shape):
    """h(t) = scale beta t^(beta - 1) (Schoeman 2000, equation 5.5).

    `direction` is `"down"` (beta < 1), `"up"` or None. A fit also reports `rate`, which carries the
    prior: the hazard at the geometric mean of the event times.
    """

    direction: str | None = static(default=None)
    max_shape: float = static(default=30.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("direction", self.direction, (None, "up", "down"))
        _check_max_shape(self)

    def _defining(self, values: Parameters) -> tuple[str, ...]:
        return ("scale", "beta")

    def _exponents(self) -> Bounds:
        high = 1.0 if self.direction == "down" else self.max_shape
        return {"beta": (float(self.direction == "up"), high)}

    def _sides(self) -> tuple[str, ...]:
        return ("whole",)

    def _meanings(self, count: int) -> dict[str, str]:
        return {
            "beta": "how the hazard moves with age: below 1 it falls, and above 1 it rises",
            "rate": f"the hazard at the geometric mean of the event times, {_UNIT}",
        }

    def _training_size(self) -> int:
        return 2

    def _curve(self, values: Parameters) -> Curve:
        beta = values["beta"]
        if "pivot" in values:  # the scale itself may be beyond the range of a float
            rate, arm = values["rate"], Arm(values["pivot"], beta)
        else:
            scale, beta = jnp.broadcast_arrays(values["scale"], beta)
            rate, arm = scale * beta, Arm(jnp.ones_like(beta), beta)
        return BentHazard(rate, arm, arm)


class BurnIn(Shape):
    """h(t) = rate (t / tau)^(beta - 1) up to tau, with beta < 1, and then rate.

    This is equation 5.34 of Schoeman (2000).
    """

    def _sides(self) -> tuple[str, ...]:
        return ("early",)

    def _meanings(self, count: int) -> dict[str, str]:
        rate = f"the steady hazard after tau, {_UNIT}"
        return {"tau": _EARLY[0], "beta": _EARLY[1].format("tau"), "rate": rate}

    def _change_times(self) -> tuple[str, ...]:
        return ("tau",)

    def _exponents(self) -> Bounds:
        return {"beta": (0.0, 1.0)}

    def _curve(self, values: Parameters) -> Curve:
        return BentHazard(values["rate"], early=Arm(values["tau"], values["beta"]))


class WearOut(Shape):
    """h(t) = rate up to tau, and then rate (t / tau)^(beta - 1), with 1 < beta < `max_shape`.

    This is equation 5.46 of Schoeman (2000).
    """

    max_shape: float = static(default=30.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_max_shape(self)

    def _change_times(self) -> tuple[str, ...]:
        return ("tau",)

    def _exponents(self) -> Bounds:
        return {"beta": (1.0, self.max_shape)}

    def _sides(self) -> tuple[str, ...]:
        return ("late",)

    def _meanings(self, count: int) -> dict[str, str]:
        rate = f"the steady hazard before tau, {_UNIT}"
        return {"tau": _LATE[0], "beta": _LATE[1].format("tau"), "rate": rate}

    def _curve(self, values: Parameters) -> Curve:
        return BentHazard(values["rate"], late=Arm(values["tau"], values["beta"]))


class Bathtub(Shape):
    """h(t) = rate (t / tau1)^(beta1 - 1), then rate, then rate (t / tau2)^(beta2 - 1).

    It is `BurnIn` up to tau1 and `WearOut` from tau2 (Schoeman 2000, equation 5.54).
    """

    max_shape: float = static(default=30.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_max_shape(self)

    def _change_times(self) -> tuple[str, ...]:
        return ("tau1", "tau2")

    def _exponents(self) -> Bounds:
        return {"beta1": (0.0, 1.0), "beta2": (1.0, self.max_shape)}

    def _sides(self) -> tuple[str, ...]:
        return ("early", "late")

    def _meanings(self, count: int) -> dict[str, str]:
        return {
            "tau1": _EARLY[0],
            "tau2": _LATE[0],
            "beta1": _EARLY[1].format("tau1"),
            "beta2": _LATE[1].format("tau2"),
            "rate": f"the steady hazard between tau1 and tau2, {_UNIT}",
        }

    def _curve(self, values: Parameters) -> Curve:
        early, late = (Arm(values[f"tau{j}"], values[f"beta{j}"]) for j in (1, 2))
        return BentHazard(values["rate"], early, late)


def numbered(stem: str, count: int) -> tuple[str, ...]:
    """`tau` if there is one, and else `tau1`, `tau2` and so on. Rates always have a number."""
    if count == 1 and stem != "rate":
        return (stem,)
    return tuple(f"{stem}{j + 1}" for j in range(count))


class Step(Shape):
    """h(t) = rate1 up to tau, and then rate2 (Schoeman 2000, equation 5.9).

    `changes` is the number of steps, several equally likely numbers such as `range(4)`, or
    `{number: weight}`. One step may have a known `direction`, `"up"` or `"down"`. With
    `at="events"` one step lies at one of the event times, each equally likely, which is the
    discrete prior of the thesis's section 5.2.
    """

    changes: Any = static(default=1)
    direction: str | None = static(default=None)
    at: str = static(default="any", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("direction", self.direction, (None, "up", "down"))
        require_choice("at", self.at, ("any", "events"))
        if isinstance(self.changes, Mapping):
            vars(self).update(changes=tuple(self.changes.items()))
        elif isinstance(self.changes, list | set):
            vars(self).update(changes=tuple(self.changes))
        most = max(self._counts())
        if most > 1 and self.direction is not None:
            raise InputError(
                f"direction={self.direction!r} is for one step, and changes allows {most}. "
                "Drop the direction, or use changes=1."
            )
        if most > 1 and self.at == "events":
            raise InputError(
                f"at='events' is for one step, and changes allows {most}. Use changes=1."
            )
        if most > 1 and self.prior == "reference":
            raise InputError(
                "Several steps have no posterior under prior='reference': a stretch without an "
                "event has an infinite marginal likelihood. Use prior='auto' or a Gamma."
            )
        if len(self._counts()) > 1 and self.prior == "reference":
            raise InputError(
                "The number of steps cannot be weighed under prior='reference', which is improper. "
                "Use prior='auto', or give Constant and Step to jaxcp.hazard.compare."
            )

    def _counts(self) -> dict[int, float]:
        """The prior probability of each possible number of steps."""
        return self._checked_counts

    @functools.cached_property
    def _checked_counts(self) -> dict[int, float]:
        listed = self.changes if isinstance(self.changes, range | tuple) else (self.changes,)
        pairs: list[Any] = [
            entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, 1.0)
            for entry in listed[: MOST_STEPS + 2]
        ]
        whole = all(
            isinstance(count, numbers.Integral) and not isinstance(count, bool)
            for count, _ in pairs
        )
        if not (pairs and whole and all(0 <= count <= MOST_STEPS for count, _ in pairs)):
            raise InputError(
                f"changes={self.changes!r} cannot be used. Give a number of steps from 0 to "
                f"{MOST_STEPS}, a range of them, or {{number: weight}}."
            )
        weights = _checks.numbers(
            "The weight in changes",
            [weight for _, weight in pairs],
            lambda a: a.ndim == 1 and a.min() >= 0 and a.sum() > 0,
            "weights of at least 0, not all of them 0",
        )
        kept = {int(c): float(w) for (c, _), w in zip(pairs, weights, strict=True) if w > 0}
        return {count: kept[count] / sum(kept.values()) for count in sorted(kept)}

    def _change_times(self) -> tuple[str, ...]:
        return numbered("tau", max(self._counts()))

    def _sign(self) -> int:
        """1 if the hazard must rise, -1 if it must fall, and else 0."""
        return {"up": 1, "down": -1, None: 0}[self.direction]

    def _meanings(self, count: int) -> dict[str, str]:
        if count == 0:
            return {"rate1": f"the hazard at every age, {_UNIT}"}
        if count == 1:
            return {
                "tau": "the age at which the hazard steps",
                "rate1": f"the hazard up to tau, {_UNIT}",
                "rate2": "the hazard after tau",
                "ratio": "rate2 / rate1, which is below 1 if the hazard falls",
            }
        return {
            "tau1, tau2, ...": "the ages at which the hazard steps",
            "rate1, rate2, ...": f"the hazard up to tau1, from there to tau2, and so on, {_UNIT}",
            "ratio1, ratio2, ...": "the hazard after each step over the hazard before it",
        }

    def _count_in(self, values: Parameters) -> int:
        counts = self._counts()
        return max((count for count in counts if f"rate{count + 1}" in values), default=min(counts))

    def _defining(self, values: Parameters) -> tuple[str, ...]:
        count = self._count_in(values)
        return numbered("tau", count) + numbered("rate", count + 1)

    def _curve(self, values: Parameters) -> Curve:
        count = self._count_in(values)
        rates = tuple(values[name] for name in numbered("rate", count + 1))
        return StepHazard(rates, tuple(values[name] for name in numbered("tau", count)))


def splice(before: Any, after: Any, tau: Any) -> Any:
    """The lifetime with the hazard of `before` up to `tau`, and that of `after` from there on.

    Both are NumPyro distributions of a positive time that have a `cdf`, and so is the result. Its
    density is f1(t) up to tau, and f2(t) S1(tau) / S2(tau) after it (Schoeman 2000, equation 5.32).

    >>> from numpyro.distributions import Exponential
    >>> from jaxcp import hazard
    >>> round(float(hazard.splice(Exponential(1.0), Exponential(0.5), 1.0).cdf(3.0)), 4)
    0.8647
    """
    from numpyro.distributions import Distribution

    from jaxcp._hazard.distribution import Splice

    for name, law in {"before": before, "after": after}.items():
        if not isinstance(law, Distribution) or type(law).cdf is Distribution.cdf:
            raise InputError(
                f"{name} is {type(law).__name__}. Give a NumPyro distribution that has a cdf, such "
                "as Weibull, Gamma or LogNormal, or a shape's distribution()."
            )
        start = getattr(law.support, "lower_bound", -math.inf)
        if law.is_discrete or law.event_shape or (isinstance(start, numbers.Real) and start < 0):
            raise InputError(
                f"{name} is {type(law).__name__}, which is not a lifetime. Give a continuous "
                "distribution of one positive number."
            )
    _checks.numbers("tau", tau, lambda a: a > 0, "numbers above 0")
    return Splice(before, after, tau)


def require_shape(name: str, shape: Any) -> None:
    """Refuse what is not one of the shapes."""
    if isinstance(shape, type) and issubclass(shape, Shape):
        raise InputError(f"{name} is the class {shape.__name__}. Call it: {shape.__name__}().")
    if not isinstance(shape, Constant | Weibull | Step | BurnIn | WearOut | Bathtub):
        raise InputError(
            f"{name} is {type(shape).__name__}, not a hazard shape. Use Constant(), Weibull(), "
            "Step(), BurnIn(), WearOut() or Bathtub() from jaxcp.hazard."
        )
