"""The entry points for lifetimes: `fit`, `compare` and `gibbs_kernel`."""

import functools
from collections.abc import Mapping
from typing import Any

from jaxcp import _checks
from jaxcp._detect.request import precision
from jaxcp._errors import InputError, require_choice, warn
from jaxcp._hazard.comparison import Comparison
from jaxcp._hazard.grid.solve import solve
from jaxcp._hazard.inputs import Lifetimes, read_lifetimes
from jaxcp._hazard.rate_prior import rate_prior
from jaxcp._hazard.result import Fit, rounding_note, rounding_report, vetted
from jaxcp._hazard.sampled import HazardDraws, target
from jaxcp._hazard.shapes import Bathtub, BurnIn, Constant, Shape, Step, WearOut, require_shape
from jaxcp._hazard.solution import HazardSolution
from jaxcp._priors.fractional import Fractional
from jaxcp._sampling.settings import Gibbs
from jaxcp._tracing import on_host

MOST_SAMPLED = 10_000  # lifetimes: a sweep reads all of them some thirty times
NOISY = 0.3  # a standard error of a log Bayes factor that is worth a warning
_PURE = "jaxcp.hazard.log_evidence, or log_likelihood for given parameters"


def _sampler(method: Any, data: Lifetimes) -> Gibbs | None:
    if not isinstance(method, Gibbs):
        require_choice("method", method, ("auto", "grid", "gibbs"))
        if method != "gibbs":
            return None
    if data.size > MOST_SAMPLED:
        raise InputError(
            f"method='gibbs' takes at most {MOST_SAMPLED:,} lifetimes, and there are "
            f"{data.size:,}. Use method='grid'."
        )
    return method if isinstance(method, Gibbs) else Gibbs()


def _require_sampled(shape: Shape) -> None:
    if not shape._exponents():
        raise InputError(
            f"{type(shape).__name__} has no Gibbs sampler: its grid gives independent draws. "
            "Use method='grid', and sample() on the result."
        )


def _solved(data: Lifetimes, shape: Shape, sampler: Gibbs | None, seed: int) -> HazardSolution:
    if sampler is None or not shape._exponents():
        return solve(data.risk, shape)
    return HazardDraws(data, shape, rate_prior(data.risk, shape), sampler, seed)


@on_host(_PURE)
def fit(
    times: Any,
    shape: Shape,
    observed: Any = None,
    method: str | Gibbs = "auto",
    *,
    entry: Any = None,
    data: Any = None,
    seed: int = 0,
    resolution: float | str = "auto",
    rounding: str = "auto",
    dtype: Any = "float64",
) -> Fit:
    """The posterior of a hazard rate of this `shape`.

    Args:
        times: The age of each unit at its event or its censoring. Durations count in days.
        shape: `Constant()`, `Weibull()`, `Step()`, `BurnIn()`, `WearOut()` or `Bathtub()`.
        observed: 1 for an event and 0 where censored. By default all are events.
        method: "grid", which "auto" means, or "gibbs", or `jaxcp.Gibbs(draws, warmup, chains)`.
        entry: The age at which each unit came under observation. By default 0.
        data: A frame or a dict, whose columns `times`, `observed` and `entry` may name.
        seed: For the sampler, and for the draws behind curves.
        resolution: The unit that times were rounded to, such as 1 for whole months, or 0 if they
            are exact. "auto" finds it where ties matter, and the summary says what it assumed.
        rounding: Whether times were rounded "up", "down" or to the "nearest" unit.
        dtype: "float64", or "float32" for TPUs.

    >>> import jaxcp
    >>> trial = jaxcp.datasets.load("leukemia")
    >>> fit = jaxcp.hazard.fit("days", jaxcp.hazard.Step(), observed="relapsed", data=trial)
    >>> fit.parameter("tau").mode
    697.0
    """
    require_shape("shape", shape)
    seed, settings = _checks.whole_number("seed", seed), (resolution, rounding, precision(dtype))
    lifetimes = read_lifetimes(times, observed, entry, data, [shape], *settings)
    if (sampler := _sampler(method, lifetimes)) is not None:
        _require_sampled(shape)
    solved = _solved(lifetimes, shape, sampler, seed)
    return Fit(lifetimes, shape, solved, seed)


@on_host(_PURE)
def gibbs_kernel(
    times: Any,
    shape: Shape,
    observed: Any = None,
    *,
    entry: Any = None,
    data: Any = None,
    resolution: float | str = "auto",
    rounding: str = "auto",
) -> Any:
    """The sampler of `fit(method="gibbs")`, as a kernel for `numpyro.infer.MCMC`."""
    from jaxcp._hazard.numpyro_kernel import HazardGibbsKernel

    require_shape("shape", shape)
    _require_sampled(shape)
    lifetimes = read_lifetimes(times, observed, entry, data, [shape], resolution, rounding)
    return HazardGibbsKernel(target(lifetimes, shape, rate_prior(lifetimes.risk, shape)))


def _fraction(bayes_factor: Any, shapes: list[Shape], size: int) -> float:
    """b, or 0 for ordinary Bayes factors."""
    improper = [shape.prior == "reference" for shape in shapes]
    if bayes_factor is None:
        bayes_factor = Fractional() if any(improper) else "ordinary"
    if isinstance(bayes_factor, str) and bayes_factor == "ordinary":
        if any(improper) and (not all(improper) or any(isinstance(s, Step) for s in shapes)):
            raise InputError(
                "Ordinary Bayes factors need proper priors, or prior='reference' on the one rate "
                "of every shape, so that its constant cancels. Use jaxcp.Fractional()."
            )
        return 0.0
    if not isinstance(bayes_factor, Fractional) or callable(bayes_factor.b):
        raise InputError(
            f"bayes_factor={bayes_factor!r} cannot compare hazards. "
            "Use 'ordinary', jaxcp.Fractional(), or jaxcp.Fractional(b) with a number."
        )
    training = max(shape._training_size() for shape in shapes)
    if bayes_factor.b is None and training >= size:
        raise InputError(
            f"A fractional Bayes factor spends {training} lifetimes on training, and there are "
            f"only {size}. Use prior='auto' on every shape."
        )
    return float(bayes_factor.b or training / size)


@on_host(_PURE)
def compare(
    times: Any,
    shapes: Mapping[str, Shape] | None = None,
    observed: Any = None,
    method: str | Gibbs = "auto",
    *,
    entry: Any = None,
    data: Any = None,
    bayes_factor: Fractional | str | None = None,
    weights: Mapping[str, float] | None = None,
    seed: int = 0,
    resolution: float | str = "auto",
    rounding: str = "auto",
    dtype: Any = "float64",
) -> Comparison:
    """The probability of each of `shapes`. The other arguments are those of `fit`.

    Args:
        shapes: Names and shapes. By default constant, step, burn-in, wear-out and bathtub.
        bayes_factor: "ordinary", the default under proper priors, or `jaxcp.Fractional(b)`, the
            default if a prior is "reference". By default b is the most stretches that any shape
            has (2 for a step, 3 for a bathtub) over the number of lifetimes.
        weights: The prior weight of each name. By default they are equal.
        method: With "gibbs", each shape that has a sampler is weighed from draws, unless the
            times are rounded.

    >>> import jaxcp
    >>> from jaxcp.hazard import Constant, WearOut
    >>> hours = jaxcp.datasets.load("electronic_failures")["hours"]
    >>> jaxcp.hazard.compare(hours, {"flat": Constant(), "wear-out": WearOut()}).best
    'wear-out'
    """
    if shapes is None:
        names = "constant", "step", "burn-in", "wear-out", "bathtub"
        shapes = dict(zip(names, (Constant(), Step(), BurnIn(), WearOut(), Bathtub()), strict=True))
    if not isinstance(shapes, Mapping) or len(shapes) < 2:
        raise InputError(
            'shapes must name two or more shapes, as in {"flat": Constant(), "step": Step()}.'
        )
    shapes, seed = dict(shapes), _checks.whole_number("seed", seed)
    for name, shape in shapes.items():
        require_shape(f"shapes[{name!r}]", shape)
    settings = resolution, rounding, precision(dtype)
    lifetimes = read_lifetimes(times, observed, entry, data, list(shapes.values()), *settings)
    sampler, prior = _sampler(method, lifetimes), _checks.shares(weights, list(shapes))
    b = _fraction(bayes_factor, list(shapes.values()), lifetimes.size)
    logs, errors, methods, grids = {}, {}, {}, {}
    for name, shape in shapes.items():
        if sampler is not None and shape._exponents() and not lifetimes.rounding.resolution:
            logs[name], errors[name] = _from_draws(lifetimes, shape, b, sampler, seed)
            methods[name] = "gibbs"
            continue
        grids[name], methods[name] = solve(lifetimes.risk, shape), "grid"
        parts = [grids[name], *([solve(lifetimes.risk, shape, b)] if b else [])]
        logs[name] = parts[0].log_evidence - sum(part.log_evidence for part in parts[1:])
        errors[name] = sum(vetted(part, shape).diagnostics["quadrature_error"] for part in parts)

    kind = f"fractional (b = {b:.4g})" if b else "ordinary"
    report = {"bayes_factor": kind, "b": b, "method": methods, "error": errors}
    fitted = functools.partial(_fitted, lifetimes, shapes, grids, sampler, seed)
    return Comparison(
        logs, prior, fitted, report | rounding_report(lifetimes), rounding_note(lifetimes)
    )


def _fitted(
    data: Lifetimes,
    shapes: dict[str, Shape],
    grids: dict[str, HazardSolution],
    sampler: Gibbs | None,
    seed: int,
    name: str,
) -> Fit:
    shape = shapes[name]
    sampled = sampler is not None and shape._exponents()
    return Fit(data, shape, _solved(data, shape, sampler, seed) if sampled else grids[name], seed)


def _from_draws(
    data: Lifetimes, shape: Shape, b: float, sampler: Gibbs, seed: int
) -> tuple[float, float]:
    if b == 0 and shape.prior == "reference":
        raise InputError(
            "An ordinary Bayes factor from draws samples the prior, and 'reference' is improper. "
            "Use jaxcp.Fractional(), or method='grid'."
        )
    estimate, error = HazardDraws(
        data, shape, rate_prior(data.risk, shape, b), sampler, seed
    ).log_remainder()
    if not error < NOISY:
        warn(
            f"The Bayes factor of {type(shape).__name__} rests on a few draws: its logarithm has "
            f"a standard error of {error:.2f} or more. Use more draws, or method='grid'."
        )
    return estimate, error
