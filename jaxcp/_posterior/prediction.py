"""The predictive distribution of rows that follow the series and belong to its last segment."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._engine.parameters import draw_observations, observations, predictives
from jaxcp._errors import InputError
from jaxcp._inputs import arrays
from jaxcp._inputs.timeline import Timeline
from jaxcp._marginals.marginal import Components, Marginal
from jaxcp._marginals.mixtures import DRAWS, Laws
from jaxcp._models.contract import Model, Row
from jaxcp._numerics.host import Floats
from jaxcp._numerics.launch import run
from jaxcp._numerics.laws import Law
from jaxcp._numerics.trees import take
from jaxcp._posterior.draws import joint_draws
from jaxcp._posterior.parameters.closed_form import (
    Closed,
    SegmentLaws,
    affordable,
    gathered,
    pieces,
)
from jaxcp._posterior.parameters.ensembles import Ensemble
from jaxcp._posterior.parameters.quantity import DrawnQuantity, Quantity, Question
from jaxcp._solvers.solution import Solution

_NEXT = Question("parameter", "y", 0)


class NewRow(NamedTuple):
    """A row to predict, and the season that its value gets back."""

    row: Row
    factor: Any = None
    offset: Any = None

    def restored(self, law: Law) -> Any:
        """The law of y, from that of y without its season."""
        if self.factor is None:
            return law
        loc, scale = law.arguments["loc"], law.arguments["scale"]
        moved = {"loc": loc * self.factor + self.offset, "scale": scale * self.factor}
        return law._replace(arguments=law.arguments | moved)


def _numbers(name: str, values: Any) -> Floats:
    try:
        given = arrays.as_array(name, values)
        array = arrays.as_numbers(name, np.atleast_1d(given)).reshape(given.shape)
    except InputError:
        array = np.array(np.nan)
    if not array.size or not np.isfinite(array).all():
        raise InputError(f"{name}={values!r} cannot be used. Give finite numbers.")
    return array


def new_rows(
    solution: Solution,
    model: Model,
    timeline: Timeline,
    steps: Any,
    index: Any,
    columns: dict[str, Any],
) -> tuple[list[NewRow], bool]:
    """The rows to predict, and whether several were asked for."""
    rows, kind = take(solution.source.series.rows, slice(solution.size)), type(model).__name__
    given: dict[str, Floats] = {}
    if (season := timeline.season) is not None and season.in_exposure:
        own_exposure = rows.exposure / season.parts(season.time[timeline.present])[0]
        rows = rows._replace(exposure=own_exposure.astype(np.float32).astype(np.float64))
    for name, values in columns.items():
        seen = getattr(rows, name)
        if values is not None and name not in model._takes:
            raise InputError(f"{kind} does not use {name}. Leave it out.")
        if values is not None:
            given[name] = _numbers(name, values)
        elif seen is not None and (name == "x" or np.any(seen != seen[-1])):
            raise InputError(f"The series has {name}, so what comes next needs it. Give {name}=.")
    family = solution.source.model
    ahead = _numbers("steps", 1 if steps is None else steps)
    if np.any(ahead < 1) or np.any(ahead % 1):
        raise InputError(f"steps={steps!r} is out of range. Give whole numbers from 1 up.")
    if (family._lagged or model._recalls) and np.any(ahead > 1):
        raise InputError(f"Under {kind} a row depends on the one before it. Predict one step.")
    if index is not None and (not model._timed or steps is not None):
        raise InputError("index serves a Trend, in place of steps. Give steps= alone.")
    given["steps"] = ahead + (timeline.length - 1 - timeline.present[-1])
    if model._timed:
        given["time"] = rows.time[-1] + (
            given["steps"] * timeline.usual_step(rows.time)
            if index is None
            else timeline.time_until(index if timeline.dated else _numbers("index", index))
        )
    if "x" in given:
        x, width = given["x"], rows.x.shape[1]
        given["x"] = x = x[..., None] if width == 1 and x.ndim < 2 else x
        if x.shape[-1:] != (width,):
            raise InputError(f"x has shape {x.shape}. Give {width} regressors for each new row.")
    shapes = {name: array.shape[: array.ndim - (name == "x")] for name, array in given.items()}
    lengths = {shape for shape in shapes.values() if shape}
    if len(lengths) > 1 or any(len(shape) > 1 for shape in lengths):
        raise InputError(f"The new rows have shapes {shapes}. Give one entry for each new row.")
    last, found = take(rows, -1), []
    for i in range(max(lengths, default=(1,))[0]):
        own = {name: array[i] if shapes[name] else array for name, array in given.items()}
        further = own.pop("steps")
        row = last._replace(**own)
        for rule in model._rules(take(row, None)):
            if rule.argument in own and not np.all(rule.holds):
                raise InputError(f"{rule.argument} is {own[rule.argument]}, but {rule.requirement}")
        if row.derived is not None:
            row = run(_ahead, family, row, further)
        row = row._replace(previous=last, first=np.False_) if family._lagged else row
        if season is None:
            found.append(NewRow(row))
            continue
        if index is not None:
            further = (row.time - last.time) / timeline.usual_step(rows.time)
        factor, offset = take(season.parts(season.time[timeline.present[-1:]] + further), 0)
        if season.in_exposure:
            found.append(NewRow(row._replace(exposure=row.exposure * factor)))
        else:
            found.append(NewRow(row, factor, offset))
    return found, bool(lengths)


def _ahead(family: Any, row: Row, steps: Any) -> Row:
    return family._ahead(row, steps)


def _closed(solution: Solution, ensemble: Ensemble, new: NewRow, seed: int) -> Quantity | None:
    trace, size, row = solution.trace(), solution.size, new.row
    if trace and trace.parameters:
        return None
    if solution.source.model._independent:
        ensemble = ensemble.last(size)
    sample = next(pieces(predictives, solution, ensemble.changes, row))
    if sample is None:
        return None
    ensemble = affordable(ensemble, sample.laws["y"], seed)
    last = np.count_nonzero(ensemble.changes < size, 1)
    found = pieces(predictives, solution, ensemble.changes, row)
    return Closed(
        _NEXT, ensemble, gathered(found, lambda piece: new.restored(piece.laws["y"]), [last])
    )


def _from_draws(solution: Solution, new: NewRow, seed: int) -> Quantity:
    row = new.row
    trace = joint_draws(solution, None if solution.trace() else DRAWS, seed)
    last, family = np.array([len(changes) for changes in trace.changes]), solution.source.model
    parameters = take(trace.parameters, (np.arange(len(last)), last))
    ensemble = Ensemble(last[:, None], np.full(len(last), 1 / len(last)), len(last))
    law = run(observations, family, parameters, row, quick_compile=True) if parameters else None
    if law is None:
        seeds = np.random.default_rng(seed).integers(2**31, size=len(last), dtype=np.uint32)
        drawn = run(draw_observations, family, parameters, row, seeds, quick_compile=True)
        drawn = drawn if new.factor is None else drawn * new.factor + new.offset
        return DrawnQuantity(_NEXT, ensemble, drawn[:, None])
    law = new.restored(law)
    laws = Laws(law.name, {key: value[:, None] for key, value in law.arguments.items()})
    weights = np.ones_like(next(iter(laws.arguments.values())), float)
    quantity = Closed(_NEXT, ensemble, [SegmentLaws(laws, weights)])
    quantity.notes = {"draws": len(last), "drawn": "parameters"}
    return quantity


def predict(
    solution: Solution,
    ensemble: Ensemble,
    asked: tuple[list[NewRow], bool],
    labels: Sequence[Any] | None,
    seed: int,
) -> Marginal:
    """The marginal of the new row, or of each of them."""
    rows, several = asked

    def one(i: int, title: str) -> Marginal:
        quantity = _closed(solution, ensemble, rows[i], seed)
        return (quantity or _from_draws(solution, rows[i], seed)).marginal(title, labels)

    return Components("next y", len(rows), one) if several else one(0, "next y")
