"""`jaxcp detect`."""

import argparse
import collections
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxcp
from jaxcp._cli import common, covariates, models
from jaxcp._cli.groups import Groups
from jaxcp._errors import InputError
from jaxcp._files import roles
from jaxcp._files.table import Table
from jaxcp._numerics.host import Indices
from jaxcp._numerics.launch import in_threads
from jaxcp._progress import progress_bar

_BESIDE = ("x", "z", "trials", "exposure", "observed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of the command."""
    add = parser.add_argument_group("columns, by name or by number from 1").add_argument
    add("--column", action="append", metavar="C", help="the signal; repeat it for several")
    add("--time", metavar="T", help="the labels and order of the rows; none to use neither")
    add("--by", metavar="GROUP", help="analyse the rows of each group apart")
    add("--x", action="extend", nargs="+", metavar="C", help="regressors")
    add("--z", action="extend", nargs="+", metavar="C", help="what sets a threshold's regime")
    for name in _BESIDE[2:]:
        add(f"--{name}", nargs=1, metavar="C", help=f"as {name}= in jaxcp.detect")
    add = parser.add_argument_group("model").add_argument
    add("--model", type=str.lower, default="auto", metavar="M",
        choices=("auto", *models.MODELS, *covariates.MODELS), help="%(choices)s")  # fmt: skip
    add("--changes", help="a count (1), a range (0..4), a rate (0.01) or epidemic; by default any")
    add("--vary", help="what changes, such as both, mean, coefficients or variance")
    add("--prior", choices=("auto", "reference"))
    add("--errors", choices=("independent", "ar1", "ar1-restart"))
    add("--degree", type=int, help="of a trend")
    add("--intersection", nargs="?", const="range", choices=("range", "gap", "line"),
        help="also where a regression's lines cross; by default within range")  # fmt: skip
    add("--min-size", type=int, metavar="N", help="the fewest observations in a segment")
    add("--method", choices=("auto", "exact", "pruned", "rjmcmc", "gibbs"))
    add("--seed", type=int)
    common.add_file_arguments(parser)


def _columns(table: Table, arguments: argparse.Namespace) -> dict[str, list[int]]:
    """The table's columns for each argument of `detect`. The user is told of those chosen here."""
    found = {name: [table.find(c) for c in getattr(arguments, name) or ()] for name in _BESIDE}
    found["by"] = [] if arguments.by is None else [table.find(arguments.by)]
    untimed = arguments.time == "none" and "none" not in table.names
    found["index"] = [] if arguments.time is None or untimed else [table.find(arguments.time)]
    named = [table.find(name) for name in arguments.column or ()]
    time, found["y"] = roles.choose(table, [j for js in found.values() for j in js], named)
    said = [] if named else [f"values: {', '.join(table.names[j] for j in found['y'])} (--column)"]
    if arguments.time is None and time is not None and arguments.model not in covariates.MODELS:
        found["index"] = [time]
        said.append(f"time: {table.names[time]} (--time)")
    if said:
        common.tell(f"Using {'; '.join(said)}.")
    return found


def _values(table: Table, columns: list[int], labels: bool = False) -> Any:
    if labels and len(columns) == 1 and table.kinds[columns[0]] == "text":
        return table.labels(columns[0])
    stacked = np.column_stack([table.numbers(j) for j in columns])
    return stacked[:, 0] if len(columns) == 1 else stacked


def _groups(table: Table, by: int) -> dict[str, Indices]:
    rows = collections.defaultdict(list)
    for row, label in enumerate(table.labels(by)):
        if label is None:
            raise InputError(
                f"Line {table.lines[row]} has nothing in column {table.names[by]!r}. Give each row "
                "its group."
            )
        rows[label].append(row)
    return {label: np.array(members) for label, members in rows.items()}


def _each(solve: Callable[[Indices], Any], groups: dict[str, Indices]) -> Groups:
    def attempt(rows: Indices) -> Any:
        try:
            post = solve(rows)
            post.summary()  # its lazy parts too are computed on all cores
        except InputError as error:
            return str(error)
        return post

    results = {}
    with progress_bar(len(groups), "groups", None) as advance:
        for name, result in zip(groups, in_threads(attempt, groups.values()), strict=True):
            results[name] = result
            advance(1)
    failed = [(name, result) for name, result in results.items() if isinstance(result, str)]
    if len(failed) == len(results):
        raise InputError("No group has an answer. For {!r}: {}".format(*failed[0]))
    if failed:
        common.tell(f"{len(failed)} of {len(results)} groups have no answer; the result says why.")
    return Groups(results)


def run(arguments: argparse.Namespace) -> None:
    """Read the file, infer, and print."""
    covariates.check(arguments)
    along = arguments.model in covariates.MODELS
    model = None if along else models.model_of(arguments)
    changes = models.changes_of(arguments.changes)
    table = common.read_table(arguments)
    columns = _columns(table, arguments)
    data = {name: _values(table, columns[name]) for name in _BESIDE if columns[name]}
    if along:
        with table.locating(columns):
            result = covariates.solve(arguments, _values(table, columns["y"]), data)
        return common.emit(result, arguments)
    data["y"] = _values(table, columns["y"], labels=model is None or model._labelled)
    if columns["index"]:
        data["index"] = table.times(columns["index"][0])
    settings = models.given(arguments, ("min_size", "method", "seed"))

    def solve(rows: Indices) -> Any:
        with table.locating(columns, rows):
            chosen = {name: values[rows] for name, values in data.items()}
            progress = False if columns["by"] else None
            return jaxcp.detect(
                model=model, changes=changes, progress=progress, **chosen, **settings
            )

    groups = (
        _groups(table, columns["by"][0]) if columns["by"] else {"": np.arange(len(table.lines))}
    )
    ordered = {name: roles.in_order(data.get("index"), rows) for name, rows in groups.items()}
    if any(np.any(ordered[name] != rows) for name, rows in groups.items()):
        common.tell("Sorted the rows by time, the oldest first. Indices count the sorted rows.")
    found: Any = _each(solve, ordered) if columns["by"] else solve(ordered[""])
    if arguments.intersection:
        found = covariates.Crossed(found, arguments.intersection)
    return common.emit(found, arguments)
