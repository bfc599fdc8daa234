"""Joint draws of segmentations and parameters, and their form for ArviZ."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcp._display.result import FORMAT, Result, jsonable, optional
from jaxcp._numerics.host import Floats, Indices
from jaxcp._solvers.solution import Solution, Trace


def joint_draws(solution: Solution, draws: int | None, seed: int) -> Trace:
    """Draws with their parameters. From a sampler, a choice of its own, or with None all."""
    random, trace = np.random.default_rng(seed), solution.trace()
    if trace is None:
        trace = Trace(solution.draw(draws or 1000, random), {}, {})
    elif draws is not None:
        held = len(trace.changes)
        kept = random.choice(held, draws, replace=draws > held)
        tables = ({name: table[kept] for name, table in part.items()} for part in trace[1:3])
        trace = Trace([trace.changes[i] for i in kept], next(tables), next(tables))
    if trace.parameters:
        return trace
    parameters = solution.draw_parameters(trace.changes, int(random.integers(2**31)))
    return trace._replace(parameters=parameters)


@dataclasses.dataclass(frozen=True, repr=False)
class Draws(Result):
    """Draws from a posterior. Entry i of each list or array belongs to draw i.

    `changes[i]` holds sorted indices, and `parameters[name][i]` one value for each segment.
    """

    changes: list[Indices]
    parameters: dict[str, list[Floats]]
    hyperparameters: dict[str, Floats] = dataclasses.field(default_factory=dict)

    @property
    def counts(self) -> Indices:
        """The number of changes in each draw."""
        return np.array([len(changes) for changes in self.changes])

    def __len__(self) -> int:
        return len(self.changes)

    def _title(self) -> str:
        names = ", ".join(["changes", *self.parameters, *self.hyperparameters])
        return f"{len(self)} draws of {names}"

    def _columns(self) -> Mapping[str, Any]:
        """One row for each segment of each draw."""
        draw = np.repeat(np.arange(len(self)), self.counts + 1)
        columns = {
            "draw": draw,
            "segment": np.arange(len(draw)) - np.searchsorted(draw, draw),
            "start": np.concatenate([[0, *changes] for changes in self.changes]),
        }
        tables = {name: np.concatenate(rows) for name, rows in self.parameters.items()}
        tables |= {name: values[draw] for name, values in self.hyperparameters.items()}
        for name, table in tables.items():
            for at in np.ndindex(table.shape[1:]):
                columns[f"{name}{list(at) or ''}"] = table[(slice(None), *at)]
        return columns

    def to_dict(self) -> dict[str, Any]:
        return jsonable({"format": FORMAT, **vars(self)})


def as_draws(trace: Trace, present: Indices) -> Draws:
    """The draws in the original indices, without the padding."""
    parameters = {
        name: [row[: len(changes) + 1] for row, changes in zip(table, trace.changes, strict=True)]
        for name, table in trace.parameters.items()
    }
    return Draws([present[c] for c in trace.changes], parameters, dict(trace.hyperparameters))


def as_arviz(trace: Trace, present: Indices, shared: Sequence[str], method: str) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
    counts = np.array([len(changes) for changes in trace.changes])
    most = int(counts.max())
    variables: dict[str, Any] = {"count": counts, **trace.hyperparameters}
    dims = {}
    if most:
        changes = np.full((len(counts), most), np.nan)
        changes[np.arange(most) < counts[:, None]] = present[np.concatenate(trace.changes)]
        variables["changes"] = changes.astype(int) if counts.min() == most else changes
        dims["changes"] = ["change"]
    for name, table in trace.parameters.items():
        if name in shared:
            variables[name] = table[:, 0]
        else:
            variables[name], dims[name] = table[:, : most + 1].astype(float), ["segment"]
            variables[name][np.arange(most + 1) > counts[:, None]] = np.nan
    groups = {
        group: {name: v.reshape(trace.chains, -1, *v.shape[1:]) for name, v in held.items()}
        for group, held in (("posterior", variables), ("sample_stats", trace.statistics))
        if held
    }
    return arviz_data(groups, dims, method)


def arviz_data(groups: dict[str, Any], dims: dict[str, Any], method: str) -> Any:
    """Groups of (chain, draw, ...) arrays, as whichever class the installed ArviZ uses."""
    from_dict = optional("arviz", "arviz").from_dict
    # ArviZ 0.23 accepts the nested form too, and reads it as one variable named "posterior".
    if "posterior" in inspect.signature(from_dict).parameters:
        data = from_dict(**groups, dims=dims)
    else:
        data = from_dict(groups, dims=dims)
    data["posterior"].attrs.update(inference_library="jaxcp", method=method)
    return data
