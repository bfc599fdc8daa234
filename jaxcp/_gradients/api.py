"""The pure functions: they compose with `jit`, `vmap` and derivatives of any order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._checks import whole_number
from jaxcp._detect import methods
from jaxcp._detect.float32 import steadied_in_kernel
from jaxcp._detect.request import candidate_weights, require_rate_for_each_row
from jaxcp._engine.gaps import without_gaps
from jaxcp._engine.problem import Problem, pose
from jaxcp._engine.pruned.settings import Pruned
from jaxcp._errors import InputError, require_choice
from jaxcp._gradients import evidence
from jaxcp._gradients.evidence import Plan
from jaxcp._inputs import arrays
from jaxcp._inputs import series as data
from jaxcp._models.adapters.by_position import require_count
from jaxcp._models.contract import Model, Row
from jaxcp._numerics.backend import Tuning, tuning
from jaxcp._priors.changes import MAX_COUNT, Counts, Rate, change_prior
from jaxcp._priors.fractional import Fractional, fixed_fraction
from jaxcp._tracing import is_traced


class Call(NamedTuple):
    """The arrays of a call to a pure function."""

    model: Model
    rows: Row
    changes: Rate | Counts | None
    candidates: Array
    min_size: int | None
    fraction: float | None = None


def _rows(y: Any, model: Any, index: Any, columns: dict[str, Any]) -> Row:
    """The data as arrays of y's dtype. Unless they are traced, they are checked as in `detect`."""
    data.require_columns(data.require_model(model), columns)
    if not is_traced(y, index, columns):
        data.read(y, model, index, **columns)
        if model._labelled and np.ndim(y) == 1 and model.categories is not None:
            y = arrays.as_codes("y", y, model.categories)[0]
        elif (
            not isinstance(y, np.ndarray | Array) or y.dtype.kind not in "fV" or np.ma.is_masked(y)
        ):
            y = arrays.as_numbers("y", y)
    y = jnp.asarray(y)
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if not 1 <= y.ndim <= 1 + model._vector or not y.size:
        raise InputError(f"y has shape {y.shape}. Give one series, and use jax.vmap for many.")
    if model._labelled and y.ndim == 1 and model.categories is None:
        raise InputError("The pure functions cannot look for the labels. Give categories=.")
    real = jnp.issubdtype(y.dtype, jnp.floating)
    dtype = jnp.promote_types(y.dtype, jnp.float32) if real else jnp.result_type(float)
    given = {}
    for name, values in columns.items():
        if values is not None:
            if not is_traced(values):
                array = arrays.as_array(name, values)
                values = arrays.as_numbers(name, np.atleast_1d(array)).reshape(array.shape)
            column = jnp.asarray(values, dtype)
            if column.ndim and len(column) != len(y):
                raise InputError(f"{name} has {len(column)} rows, but y has {len(y)}. Match them.")
            column = column if column.ndim else jnp.full(len(y), column)
            given[name] = column.reshape((len(y), -1) if name == "x" else len(y))
    if model._timed and is_traced(index):
        given["time"] = (index - index[0]).astype(dtype)
    elif model._timed:
        given["time"] = jnp.asarray(data.time_of(arrays.as_index(index, None), len(y), True), dtype)
    return Row(y.astype(dtype), **given)


def plan_of(rows: int, changes: Rate | Counts | None, method: Any) -> Plan:
    """Read `method=`, and refuse the exact recursion past its limit."""
    if not isinstance(method, Pruned):
        require_choice("method", method, ("exact", "pruned"))
    counts = changes.counts if isinstance(changes, Counts) else None
    layers = counts[-1] + 1 if counts else 1
    if (
        method == "exact"
        and not (counts and layers <= 2)
        and rows**2 * layers > methods.MAX_EXACT_WORK
    ):
        raise InputError(
            f'y has {rows:,} rows: too many for the exact recursion. Use method="pruned".'
        )
    settings = Pruned() if method == "pruned" else method
    # A short series is solved exactly sooner than it is searched.
    short = method == "exact" or rows <= 8 * settings.capacity
    return Plan(rows, counts, None if short else settings.capacity)


def _prepare(
    y: Any,
    model: Model,
    changes: Any,
    candidates: Any,
    min_size: int | None,
    index: Any,
    method: Any,
    bayes_factor: Any,
    **columns: Any,
) -> tuple[Call, Plan]:
    rows, prior = _rows(y, model, index, columns), change_prior(changes)
    length = len(rows.y)
    require_rate_for_each_row(prior, length)
    weights = jnp.asarray(candidate_weights(candidates, prior, length), rows.y.dtype)
    least = None if min_size is None else whole_number("min_size", min_size, 1)
    call = Call(model, rows, prior, weights, least, fixed_fraction(bayes_factor))
    return call, plan_of(length, prior, method)


def _answer(call: Call, plan: Plan, question: Callable[[Problem, Plan], Array]) -> Array:
    """Move the missing rows to the end, ask, and put each row's answer back in its place."""
    model, rows, changes = call.model, call.rows, call.changes
    series, missing, place, order = without_gaps(rows)
    if isinstance(changes, Rate) and np.ndim(changes.probability):
        changes = changes._replace(probability=changes.probability[order])
    problem = pose(model, series, changes, call.candidates[order], call.min_size)
    require_count(problem.model, plan.counts[-1] if plan.counts else MAX_COUNT)
    if call.fraction is not None:
        problem = problem._replace(fractions=jnp.full(1, call.fraction, rows.y.dtype))
        if not (plan.counts or problem.model._independent or problem.model._proper):
            raise InputError(
                "With a shared parameter, b can train only so many changes. Give changes= as "
                "counts, such as range(4)."
            )
    elif not problem.model._proper and (
        question is evidence.log_evidence or len(plan.counts or ()) != 1
    ):
        raise InputError(
            "An improper prior has no evidence, and cannot compare counts without a Bayes factor. "
            'Use prior="auto" or an explicit prior, or bayes_factor=jaxcp.Fractional(b).'
        )
    problem, gain = steadied_in_kernel(problem)
    answer = question(problem, plan)
    if question is evidence.log_evidence:
        answer -= gain if problem.fractions is None else gain * (1 - problem.fractions[0])
    if answer.ndim:
        answer = answer[jnp.maximum(place, 0)]
        answer = jnp.where(missing, 0, answer) if question is evidence.change_probs else answer
    holds = [jnp.all(rule.holds) for rule in model._rules(series.rows)]
    supported = functools.reduce(jnp.logical_and, holds, jnp.asarray(True))
    return jnp.where(place[-1] < 0, 0, jnp.where(supported, answer, jnp.nan))


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _jitted_answer(_: Tuning, call: Call, plan: Plan, question: Callable[..., Array]) -> Array:
    """`_answer`, compiled apart for each tuning."""
    return _answer(call, plan, question)


def evidence_of(call: Call, plan: Plan) -> Array:
    """`log_evidence`, for a call that is already checked."""
    return _answer(call, plan, evidence.log_evidence)


def _ask(question: Callable[[Problem, Plan], Array], *arguments: Any, **columns: Any) -> Array:
    with jax.default_matmul_precision("highest"):
        return _jitted_answer(tuning(), *_prepare(*arguments, **columns), question)


def log_evidence(
    y: Any,
    model: Model,
    *,
    changes: Any = None,
    candidates: Any = None,
    min_size: int | None = None,
    index: Any = None,
    method: Any = "exact",
    bayes_factor: Fractional | None = None,
    **columns: Any,
) -> Array:
    """log p(y), with every segmentation and every segment's parameters summed out.

    The arguments are those of `detect`: `columns` are `x`, `trials`, `exposure` and so on,
    and `method` is "exact", "pruned" or a `Pruned`. The result has the dtype of `y`, and is
    differentiable in the data, the prior and the rate. Rows with NaN are missing. Traced data
    cannot be refused: outside the model's support they give NaN.

    With `bayes_factor=jaxcp.Fractional(b)`, for a number b, each segmentation counts by
    m(1) / m(b), where m(b) is its marginal likelihood at power b. An improper prior needs this.

    >>> import jax, jax.numpy as jnp, jaxcp
    >>> y = jnp.array([0.1, -0.2, 0.0, 5.1, 4.8, 5.0])
    >>> jax.grad(jaxcp.log_evidence)(y, jaxcp.Normal(), changes=1).shape
    (6,)
    """
    settings = changes, candidates, min_size, index, method, bayes_factor
    return _ask(evidence.log_evidence, y, model, *settings, **columns)


def change_probs(
    y: Any,
    model: Model,
    *,
    changes: Any = None,
    candidates: Any = None,
    min_size: int | None = None,
    index: Any = None,
    method: Any = "exact",
    bayes_factor: Fractional | None = None,
    **columns: Any,
) -> Array:
    """P(a segment starts at i), for each row, as a pure function. See `log_evidence`."""
    settings = changes, candidates, min_size, index, method, bayes_factor
    return _ask(evidence.change_probs, y, model, *settings, **columns)


def mean_signal(
    y: Any,
    model: Model,
    *,
    changes: Any = None,
    candidates: Any = None,
    min_size: int | None = None,
    index: Any = None,
    method: Any = "exact",
    **columns: Any,
) -> Array:
    """The posterior mean of each row's expected value, as a pure function. See `log_evidence`.

    A missing row repeats the value of the row before it.
    """
    settings = changes, candidates, min_size, index, method, None
    return _ask(evidence.mean_signal, y, model, *settings, **columns)
