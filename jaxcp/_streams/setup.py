"""Which models and settings a stream can take, and its first state."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp import _checks
from jaxcp._checks import is_count
from jaxcp._errors import InputError, warn
from jaxcp._inputs.series import require_model
from jaxcp._models.contract import Model, Row, SegmentModel, Series
from jaxcp._models.normal.normal import Normal
from jaxcp._models.normal.options import Gaussian
from jaxcp._numerics.trees import cast
from jaxcp._priors.changes import Rate
from jaxcp._priors.hierarchical import Hierarchical
from jaxcp._streams import adaptive, kernels

RATE = Rate(1e-3)
CAPACITY = 256
THRESHOLD = 0.99
MIN_RUN = 5
MAX_CAPACITY = 1 << 20
FAR = 100.0  # standard deviations of the warm-up

Levels = list[list[float]]  # the lowest and the highest of each column


class Unfit(InputError):
    """The model cannot watch a stream, whatever its rows are."""


def reads_data(model: Model) -> bool:
    """Whether the model scales its prior from data, which a stream must then see first."""
    if isinstance(model, adaptive.Adaptive):
        return True
    values = (getattr(model, field.name) for field in dataclasses.fields(model))
    return any(isinstance(value, str) and value in ("auto", "estimate") for value in values)


def warn_if_constant(model: Model, warmup: Row) -> None:
    """Say so if a normal model's "auto" prior has no noise to take its scale from."""
    constant = np.ptp(warmup.y, 0) <= 4 * np.spacing(np.abs(warmup.y[0]))
    if isinstance(model, Gaussian) and model.variance is None and constant.any():
        which = f"Column {np.argmax(constant)} of y" if constant.ndim else "y"
        warn(
            f"{which} was constant in the warm-up of {len(warmup.y)} rows, so "
            f"{type(model).__name__} has no scale for its prior and may miss any later change. "
            "Name no model, or give a longer warm-up, the known variance or a prior with numbers."
        )


def expected_levels(model: Model, warmup: Row) -> Levels | None:
    """The levels that a normal model's "auto" prior can serve, if its signal is a level."""
    if not isinstance(model, Normal):
        return None
    y = warmup.y.reshape(len(warmup.y), -1)
    known = 0 if model.variance is None else np.sqrt(np.max(model.variance))
    reach = FAR * np.maximum(y.std(0), known)
    return [(y.mean(0) + sign * reach).tolist() for sign in (-1, 1)] if reach.all() else None


def warn_if_far(model: Model, levels: Levels | None, y: Any) -> None:
    """Say so if a row that raised an alarm lies outside `levels`.

    A conjugate prior takes the distance from its centre for noise, which hides later changes.
    """
    if levels is not None and np.any(np.less(y, levels[0]) | np.greater(y, levels[1])):
        warn(
            f"y has moved more than {FAR:g} standard deviations from the warm-up, which scaled "
            f"the prior of {type(model).__name__}, so changes at this level may be missed. Name "
            "no model, or give a prior with numbers that allows such levels."
        )


def checked_settings(model: Any, changes: Any, capacity: Any, threshold: Any, min_run: Any) -> Any:
    """The rate, the threshold and `min_run`, if a stream can run with all of these."""
    kind, prior = type(require_model(model)).__name__, getattr(model, "prior", None)
    if not isinstance(changes, Rate) or changes.probability is None or np.ndim(changes.probability):
        raise InputError(
            f"changes={changes!r} cannot serve a stream, which has no end. Give one known rate, "
            "as in changes=jaxcp.Rate(1e-3)."
        )
    if not is_count(capacity) or not 2 <= capacity <= MAX_CAPACITY:
        raise InputError(
            f"capacity={capacity!r} is out of range. Give a whole number, 2 to {MAX_CAPACITY:,}."
        )
    if not is_count(min_run) or min_run < 1:
        raise InputError(f"min_run={min_run!r} is out of range. Give a whole number from 1 up.")
    if isinstance(prior, list | tuple | Hierarchical):
        raise InputError(
            f"The prior of this {kind} ties its segments together, and a stream needs them "
            'independent. Give one prior with numbers for all segments, or prior="auto".'
        )
    if model._labelled and not model._vector and model.categories is None:
        raise unlisted(model)
    wanted = "a probability above 0.5 and below 1"
    threshold = _checks.numbers(
        "threshold", threshold, lambda a: a.ndim == 0 and 0.5 < a < 1, wanted
    )
    return changes.probability, threshold, int(min_run)


def unlisted(model: Model) -> InputError:
    """The error for labels whose categories are not given."""
    return InputError(
        f"A stream cannot see all its labels in advance. List them, as in "
        f"{type(model).__name__}(categories=['a', 'b'])."
    )


def family_of(model: Model, sample: Series) -> SegmentModel | adaptive.Standard:
    """The family for a stream of rows like `sample`, from which an "auto" prior is scaled."""
    if isinstance(model, adaptive.Adaptive):
        return adaptive.frame_of(sample)
    dtype = sample.rows.y.dtype
    name, model = type(model).__name__, cast(model, dtype)
    if model._annotated(sample).rows.derived is not None and not model._recalls:
        raise Unfit(
            f"{name}, as set here, needs the whole series at once, so it cannot watch a stream. "
            "Name no model, or use Normal() or Trend()."
        )
    family = cast(model._bind(sample), dtype)
    if not family._independent:
        raise Unfit(
            f"The segments of this {name} share {' and '.join(family._shared) or 'parameters'}, "
            'and a stream needs them independent. Use vary="both", or give the shared value, as '
            "in Normal(variance=1.0)."
        )
    if not family._proper:
        raise Unfit(
            f"The prior of this {name} is improper, so a new segment predicts nothing. Give a "
            'prior with numbers, or prior="auto".'
        )
    return family


def first_state(
    model: Model, sample: Series, numbers: tuple[Array, Array, Array], capacity: int
) -> kernels.FilterState:
    """The state before any row, given the result of `checked_settings`. Pure."""
    rate, threshold = cast(numbers[:2], sample.rows.y.dtype)
    settings = kernels.Settings(
        family_of(model, sample), rate, threshold, jnp.asarray(numbers[2], int)
    )
    sample = model._annotated(sample) if model._recalls else sample
    return kernels.initial(settings, sample, capacity)
