"""`learn`: fit the prior and the rate to a batch by maximising the evidence.

    loss = - the mean over series of log p(y | prior, rate).

This is empirical Bayes, or type II maximum likelihood.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._checks import whole_number
from jaxcp._detect import float32
from jaxcp._detect.request import precision
from jaxcp._errors import InputError, warn
from jaxcp._gradients import api, unconstrained
from jaxcp._gradients.evidence import Plan
from jaxcp._gradients.result import Learned
from jaxcp._gradients.starting_prior import with_numbers
from jaxcp._inputs import series
from jaxcp._inputs.batches import BatchSource
from jaxcp._models.contract import Model, Row, SegmentModel
from jaxcp._numerics.launch import run, run_on_cpu
from jaxcp._numerics.trees import take
from jaxcp._priors.changes import Rate, change_prior
from jaxcp._progress import progress_bar
from jaxcp._tracing import on_host

_DEFAULT_RATE = Rate(0.01)
_LARGE_ROUNDING = 0.01  # in a derivative of a series' mean log evidence


class _Task(NamedTuple):
    model: Any
    changes: Any
    min_size: int | None


def _learnable(task: _Task) -> tuple[Any, Any]:
    """The prior, which in a user's own family is all its fields, and the rate if there is one."""
    prior = task.model if isinstance(task.model, SegmentModel) else task.model.prior
    return prior, task.changes if isinstance(task.changes, Rate) else None


def _moved(task: _Task, position: Any) -> _Task:
    prior, rate = (
        unconstrained.moved(*pair) for pair in zip(_learnable(task), position, strict=True)
    )
    model = prior if isinstance(task.model, SegmentModel) else task.model._replace(prior=prior)
    return _Task(model, rate or task.changes, task.min_size)


def _loss(position: Any, task: _Task, rows: Row, plan: Plan) -> Array:
    model, changes, min_size = _moved(task, position)

    def one(rows: Row) -> Array:
        return api.evidence_of(api.Call(model, rows, changes, jnp.ones(plan.rows), min_size), plan)

    return -jnp.mean(lax.map(one, rows))


def _slope(position: Any, task: _Task, rows: Row, *, plan: Plan) -> Any:
    return jax.grad(_loss)(position, task, rows, plan)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _fetchable(state: Any) -> Any:
    """An optimiser's state with its random keys as plain numbers, which NumPy can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)


def _restored(state: Any, like: Any) -> Any:
    """The state with its keys, and with the float32 that `run` widens, as `like` has them."""

    def restored(old: Any, leaf: Array) -> Array:
        if _is_key(old):
            return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(old))
        return leaf.astype(old.dtype) if jnp.result_type(old) == jnp.float32 else leaf

    return jax.tree.map(restored, like, state)


def _begin(position: Any, *, optimizer: Any) -> Any:
    return _fetchable(optimizer.init(position))


def _step(position: Any, state: Any, task: _Task, rows: Row, *, plan: Plan, optimizer: Any) -> Any:
    import optax

    state = _restored(state, optimizer.init(position))
    loss = functools.partial(_loss, task=task, rows=rows, plan=plan)
    value, gradient = jax.value_and_grad(loss)(position)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, position, value=value, grad=gradient, value_fn=loss
    )
    return optax.apply_updates(position, updates), _fetchable(state), value, gradient


@functools.cache
def _default_optimizer(minibatches: bool, steps: int) -> Any:
    import optax

    return optax.adam(optax.cosine_decay_schedule(0.1, steps)) if minibatches else optax.lbfgs()


def _read(ys: Any, model: Model, columns: dict[str, Any]) -> tuple[Model, list[series.Data]]:
    source, found = BatchSource(ys, columns), []
    for i in range(len(source.rows)):
        try:
            found.append(series.read(source.fetch(i, i + 1)[0], model, **source.columns(i)))
        except InputError as error:
            raise InputError(f"Series {i} of ys: {error}") from None
    if len({(jax.tree.structure(one.model), one.rows.y.shape[1:]) for one in found}) > 1:
        raise InputError("The series differ in their columns or labels. Give categories=.")
    return found[0].model, found


def _stacked(found: list[series.Data]) -> Row:
    """The series as arrays of one length, with NaN in the rows that are missing."""
    length = max(one.timeline.length for one in found)

    def stack(*columns: Any) -> Any:
        table = np.full((len(found), length, *columns[0].shape[1:]), np.nan)
        for row, one, column in zip(table, found, columns, strict=True):
            row[one.timeline.present] = column
        return table

    return jax.tree.map(stack, *(one.rows for one in found))


def _centred(model: Model, joined: Row, rows: Row, like: series.Data) -> tuple[Model, Row, Any]:
    """The model and the rows without the offset that float32 cannot hold, and that offset."""
    moved = float32.centred(like._replace(model=model, rows=joined)).model
    if model._moved(offset := joined.y.mean(0)) is None:
        return model, rows, None
    return moved, rows._replace(y=rows.y - offset), offset


def _check_rounding(gradient: Any, position: Any, task: _Task, rows: Row, plan: Plan) -> None:
    """Warn if the last gradient in float32 is not that of float64."""
    wide = run_on_cpu(_slope, position, task, rows, plan=plan, quick_compile=False)
    gaps = jax.tree.map(lambda a, b: np.max(np.abs(a - b)), gradient, wide)
    if not (error := np.max(jax.tree.leaves(gaps))) <= _LARGE_ROUNDING:
        warn(
            f"In float32 the gradient is off by {error:.2g}, so this prior may not be the best. "
            'Use dtype="float64".'
        )


def _stationary(gradients: list[Any], tolerance: float) -> bool:
    """Whether the mean of some gradients is zero, to within `tolerance` or their own noise."""
    table = np.array([np.concatenate([np.ravel(g) for g in jax.tree.leaves(t)]) for t in gradients])
    return bool(np.all(np.abs(table.mean(0)) <= tolerance + 3 * table.std(0) / len(table) ** 0.5))


@on_host("jaxcp.log_evidence, in a training loop of your own")
def learn(
    ys: Any,
    model: Model,
    changes: Any = _DEFAULT_RATE,
    optimizer: Any = None,
    *,
    steps: int = 300,
    batch_size: int | None = None,
    tolerance: float = 1e-3,
    min_size: int | None = None,
    index: Any = None,
    method: Any = "exact",
    dtype: Any = "float64",
    seed: int = 0,
    progress: bool | None = None,
    **columns: Any,
) -> Learned:
    """Fit `model`'s prior and the rate of `changes` to the batch `ys`.

    Args:
        ys: One or more series, as in `detect_batch`; likewise `index` and the `columns`.
        model: Its prior is the start. "auto" starts from one that is scaled from all the series.
        changes: A `Rate` to start from. A prior on the count is held fixed.
        optimizer: Any optax optimiser. By default L-BFGS, or Adam with minibatches.
        steps: The most steps to take.
        batch_size: How many series each step draws; by default all.
        tolerance: It has converged when no derivative of a series' mean log evidence exceeds this.
        method: "exact", "pruned" or a `Pruned`.
        dtype: In "float32" the last gradient is checked in float64, on the host's CPU.
    """
    model, found = _read(ys, model, columns | {"index": index})
    joined = jax.tree.map(lambda *c: np.concatenate(c), *(f.rows for f in found))
    model, dtype = with_numbers(model, joined), precision(dtype)
    rows, prior, offset = _stacked(found), change_prior(changes), None
    if dtype == "float32":
        model, rows, offset = _centred(model, joined, rows, found[0])
    if prior is None or (isinstance(prior, Rate) and prior.probability is None):
        prior = _DEFAULT_RATE
    plan, steps = api.plan_of(rows.y.shape[1], prior, method), whole_number("steps", steps, 1)
    size = (
        len(found)
        if batch_size is None
        else min(whole_number("batch_size", batch_size, 1), len(found))
    )
    least = None if min_size is None else whole_number("min_size", min_size, 1)
    wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), (model, prior))
    task = _Task(wide[0], wide[1], least)
    sampled = size < len(found)
    optimizer = optimizer or _default_optimizer(sampled, steps if sampled else 0)
    position = jax.tree.map(lambda leaf: np.zeros_like(leaf, dtype), _learnable(task))
    state = run(_begin, position, optimizer=optimizer, dtype=dtype)
    random = np.random.default_rng(whole_number("seed", seed))
    losses: list[float] = []
    gradients = []
    with progress_bar(steps, "steps", progress) as advance:
        for _ in range(steps):
            chosen = take(rows, random.choice(len(found), size, replace=False)) if sampled else rows
            last = position
            following, state, loss, gradient = run(
                _step,
                position,
                state,
                task,
                chosen,
                plan=plan,
                optimizer=optimizer,
                dtype=dtype,
                quick_compile=False,
            )
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((loss, following))):
                raise InputError(
                    f"The evidence is not finite at step {len(losses)}. Lower the optimiser's "
                    "learning rate, or check that changes= and min_size= fit every series."
                )
            losses.append(float(loss))
            gradients.append(gradient)
            advance(1)
            if not sampled and _stationary(gradients[-1:], tolerance):
                break
            position = following
    if dtype == "float32":
        _check_rounding(gradient, last, task, chosen, plan)
    converged = _stationary(gradients[-max(steps // 4, 1) if sampled else -1 :], tolerance)
    if not converged:
        warn(f"learn has not converged in {steps} steps. Give more steps, or another optimizer.")
    fitted = run_on_cpu(_moved, task, position)
    if offset is not None:
        fitted = fitted._replace(model=fitted.model._moved(-offset))
    fitted = jax.tree.map(lambda a: a if np.ndim(a) else np.asarray(a).item(), fitted)
    return Learned(
        fitted.model,
        fitted.changes if isinstance(prior, Rate) else changes,
        np.array(losses),
        converged,
    )
