"""`detect_events`: changes in the rate of a Poisson process, from its event times."""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxcp import _checks
from jaxcp._checks import whole_number
from jaxcp._detect import float32, sampling
from jaxcp._detect.request import precision
from jaxcp._errors import InputError, require_choice
from jaxcp._events.kernels import events
from jaxcp._events.result import EventPosterior, WindowClock
from jaxcp._inputs import arrays
from jaxcp._models.contract import Row, SegmentModel, Series
from jaxcp._models.rates.poisson import GammaRate, ImproperGamma, Poisson
from jaxcp._numerics.backend import padded_length
from jaxcp._numerics.host import Floats, pad
from jaxcp._numerics.launch import run
from jaxcp._priors.changes import MAX_COUNT, Counts, Rate, change_prior
from jaxcp._priors.hierarchical import Hierarchical
from jaxcp._sampling.select import SampledModel
from jaxcp._sampling.settings import ReversibleJump
from jaxcp._solvers import mcmc
from jaxcp._tracing import on_host

_EPOCH = np.array(["1970-01-01"], "datetime64[s]")
_SHORTEST, _LONGEST = float32.LIMITS["float32"]


@on_host("jaxcp.log_evidence or change_probs of the counts in bins")
def detect_events(
    times: Any,
    window: Any,
    model: Poisson | None = None,
    *,
    changes: Any = None,
    positions: str = "green",
    method: Any = "auto",
    dtype: Any = "float64",
    seed: int = 0,
    progress: bool | None = None,
) -> EventPosterior:
    """Infer whether the rate of some events changed, how many times and when.

    Args:
        times: When each event happened, in any order: numbers, or dates, which count in days.
        window: The (start, end) of the period that was watched.
        model: A `Poisson` whose prior is "auto", a `Gamma` on the rate, or a `Hierarchical`.
        changes: The prior on the count: a count, a range, a mapping from counts to weights, a
            NumPyro `Poisson`, or a `Rate` of changes for each unit of time. By default each count
            is half as likely as the one before.
        positions: "green" takes r changes as the even order statistics of 2r + 1 uniform times,
            which discourages short segments. "uniform" takes them as r uniform times.
        method: "auto", "rjmcmc" or a `ReversibleJump`.
        dtype: "float64", or "float32" for TPUs.
        seed: Fixes the result.
        progress: Whether a long run shows a progress bar; by default only on a terminal.

    Raises:
        InputError: The times or a setting cannot be used.
    """
    require_choice("positions", positions, ("green", "uniform"))
    if not isinstance(method, ReversibleJump):
        require_choice("method", method, ("auto", "rjmcmc"))
        method = ReversibleJump()
    model = Poisson() if model is None else model
    clock, knots = _read(times, window)
    dtype = precision(dtype)
    if dtype == "float32" and not _SHORTEST < knots[-1] < _LONGEST:
        raise InputError(
            f"In float32 the window must last from {_SHORTEST:g} to {_LONGEST:g}. Use another unit "
            'of time, or dtype="float64".'
        )
    family, log_counts = _family(model, knots, dtype), _log_counts(changes, knots[-1])
    asked = np.flatnonzero(log_counts > -np.inf).tolist()
    sampling.require_connected(asked)
    gaps = len(knots) - 1
    rounded = knots.astype(dtype)
    padded = pad(rounded, padded_length(gaps) + 1)
    build = functools.partial(
        run, events, family, padded, np.int32(gaps), pad(log_counts, MAX_COUNT + 2),
        dtype=dtype, spaced=positions == "green",
    )  # fmt: skip
    job = mcmc.SamplingJob(
        build, asked, lambda at: np.searchsorted(rounded, at, "right") - 1, gaps, dtype=dtype
    )
    kept = mcmc.sample(job, method, whole_number("seed", seed), progress)
    if kept is None:
        raise InputError("The prior's numbers are too large or too small. Rescale the times.")
    if dtype == "float32":
        kept.draws["changes"] = np.interp(kept.draws["changes"], rounded, knots)
        kept.diagnostics["rounding_error"] = error = _rounding_error(family, knots)
        float32.warn_of_rounding(error)
        family = jax.tree.map(np.float64, family)
    listed = 0 if changes is None or len(asked) > MAX_COUNT else asked[-1] + 1
    return EventPosterior(kept, knots, clock, model, family, listed, seed)


def _rounding_error(family: Any, knots: Floats) -> float:
    """What float32 can do to a probability: the events expected within the rounding of a time.

    The prior counts as some time without events, which bounds the rate of a burst. Rates that are
    sampled have scores as large as the events, and those are rounded too.
    """
    events, collapsed = len(knots) - 2, isinstance(family, GammaRate)
    quiet = float(family.rate) if collapsed else knots[-1] / (events + 1)
    spacing, error = np.spacing(knots.astype(np.float32)), 0.0
    for run_of in (1 << k for k in range((events + 1).bit_length())):
        rates = run_of / (knots[run_of:] - knots[:-run_of] + quiet)
        error = max(error, float(np.max(rates * spacing[run_of:])))
    scores = 0 if collapsed else events * (math.log(events + 1) + abs(math.log(knots[-1])))
    return min(error + float(np.spacing(np.float32(scores))), 1.0)


def _clock(ends: Any) -> WindowClock:
    """Numbers, or dates in days, since the first of `ends`."""
    dated = arrays.days(ends) is not None

    since = functools.partial(_since, ends, dated)
    if not dated:
        return WindowClock(since, functools.partial(np.add, float(ends[0])))
    return WindowClock(since, functools.partial(_dates, float(_days(ends[:1], _EPOCH)[0])))


def _since(ends: Any, dated: bool, name: str, values: Any) -> Floats:
    flat = arrays.as_array(name, values).reshape(-1)
    if not len(flat):
        return np.zeros(np.shape(values))
    if (arrays.days(flat) is not None) != dated:
        kind = "dates" if dated else "numbers"
        raise InputError(f"{name} must hold {kind}, as the window does. Give both in one form.")
    if dated:
        return _days(flat, ends[:1]).reshape(np.shape(values))
    if flat.dtype.kind == "i" and ends.dtype.kind == "i":  # float64 cannot hold nanoseconds
        return (flat - ends[0]).astype(np.float64).reshape(np.shape(values))
    start = arrays.as_numbers("window", ends)[0]
    return (arrays.as_numbers(name, flat) - start).reshape(np.shape(values))


def _dates(start: float, times: Floats) -> Any:
    return _EPOCH[0] + np.round((start + times) * 86400).astype("m8[s]")


def _days(dates: Any, origin: Any) -> Floats:
    """Days since the one date in `origin`. Dates without a time zone are read as UTC."""
    both = dates.dtype.kind == origin.dtype.kind == "M"
    parts = [
        a if both or a.dtype.kind != "M" else a.astype("M8[us]").astype(object)
        for a in (origin, dates)
    ]
    return np.asarray(arrays.days(np.concatenate(parts)))[1:]


def _read(times: Any, window: Any) -> tuple[WindowClock, Floats]:
    """The clock, and the start, the sorted events and the end as time since the start."""
    ends, given = arrays.as_array("window", window), arrays.as_array("times", times)
    if ends.shape != (2,):
        raise InputError(f"window={window!r} is not a period. Give (start, end).")
    if given.ndim != 1:
        raise InputError(f"times has shape {given.shape}. Give one time for each event.")
    clock = _clock(ends)
    length, since = float(clock.since("window", ends)[1]), clock.since("times", given)
    if not 1e-100 < length < np.inf:
        raise InputError(f"window={window!r} is empty. Give a start, and then a later end.")
    if np.any(outside := ~((since >= 0) & (since <= length))):
        row = int(np.argmax(outside))
        cause = "missing" if np.isnan(since[row]) else "outside the window"
        raise InputError(
            f"times[{row}] is {given[row]}, which is {cause}. Drop it, or give a window that "
            "holds every event."
        )
    return clock, np.concatenate([[0], np.sort(since), [length]])


def _family(model: Any, knots: Floats, dtype: str) -> SegmentModel:
    """The family, bound as if to one count of all the events."""
    prior = getattr(model, "prior", None)
    improper = prior in ("reference", "jeffreys") or isinstance(prior, ImproperGamma)
    if not isinstance(model, Poisson) or improper:
        raise InputError(
            f"detect_events cannot take model={model!r}. Give a jaxcp.Poisson with a proper prior: "
            '"auto", a Gamma on the rate, or a Hierarchical.'
        )
    if model.trend:
        raise InputError("detect_events has no trend. Count the events in bins, and use detect.")
    rows = Row(np.array([max(len(knots) - 2.0, 1.0)]), exposure=knots[-1:])
    model = SampledModel(model) if isinstance(model.prior, Hierarchical) else model
    model = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), model)
    return run(_bound, model, Series(rows, np.int32(1)), dtype=dtype)


def _bound(model: Any, series: Series) -> SegmentModel:
    return model._bind(series)


def _log_counts(changes: Any, length: float) -> Floats:
    """The log weight of each count from 0, with -inf last."""
    count = np.arange(MAX_COUNT + 1)
    if changes is None:
        return np.append(-math.log(2) * count, -np.inf)
    if _checks.is_distribution(changes, "Poisson"):
        mean = _checks.positive("The rate of changes", changes.rate)
    elif isinstance(changes, Rate) and changes.probability is not None:
        mean = _checks.positive("Rate's probability", changes.probability) * length
    else:
        prior = change_prior(changes)
        if not isinstance(prior, Counts) or prior.returning:
            raise InputError(
                f"detect_events cannot take changes={changes!r}. Give a count, a range, a mapping, "
                "a NumPyro Poisson, or a Rate with a number."
            )
        weights = np.zeros(prior.counts[-1] + 2)
        weights[list(prior.counts)] = prior.weights
        return np.log(weights, out=np.full_like(weights, -np.inf), where=weights > 0)
    return np.append(count * math.log(mean) - [math.lgamma(r + 1) for r in count], -np.inf)
