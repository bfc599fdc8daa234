"""`jaxcp detect`."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import jaxcp
from jaxcp._batch.result import OK, Batch
from jaxcp._batch.summary import MOST_SERIES
from jaxcp._cli import common, covariates, models, tables
from jaxcp._cli.groups import Groups
from jaxcp._cli.wording import in_flags
from jaxcp._errors import InputError
from jaxcp._files import roles
from jaxcp._files.table import FileTable
from jaxcp._files.values import outcomes
from jaxcp._inputs.named import Named
from jaxcp._numerics.host import Indices

EXAMPLES = """\
jaxcp detect sales.csv
jaxcp detect sales.xlsx --column units --time year+month --plot changes.png
jaxcp detect orders.csv --by shop --model poisson --output changes.csv
jaxcp detect sensors.parquet --each --json
jaxcp detect timings.csv --each --direction up --min-percent 5
jaxcp detect sales.csv --segments segments.csv --fitted fitted.csv
jaxcp detect signups.csv --column signups --trials visitors --changes 0..2
jaxcp detect doses.csv --model regression --column response --x dose age
"""
_BESIDE = ("x", "z", "trials", "exposure", "observed", "weights")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of the command."""
    # fmt: off
    add = parser.add_argument_group("columns, by name or by number from 1").add_argument
    add("--column", action="append", metavar="C",
        help="the values to analyse; repeat it for several (default: all that hold measurements)")
    add("--time", metavar="T",
        help="the column that labels and orders the rows, or several as in date+hour; none keeps "
        "the file's order (default: the evident one)")
    add("--by", metavar="GROUP",
        help="analyse the rows of each group apart, as in --by shop or --by shop+product; none "
        "takes all rows as one series")
    add("--each", action="store_true", default=None,
        help="analyse each column apart, and not all together for the changes that they share")
    add("--x", action="extend", nargs="+", metavar="C",
        help="the regressors, as in --x price temperature")
    add("--z", action="extend", nargs="+", metavar="C",
        help="for --model threshold: the one or two columns that decide a row's regime")
    add("--trials", nargs=1, metavar="C",
        help="how many trials each count of successes is out of, as in --trials visitors")
    add("--exposure", nargs=1, metavar="C",
        help="the time or size over which each count was made, as in --exposure hours")
    add("--observed", nargs=1, metavar="C",
        help="for waiting times: 1 where the wait ended, and 0 where it was cut short")
    add("--weights", nargs=1, metavar="C",
        help="how precise each row is: the size of the sample behind a mean, or 1 / error squared")
    add = parser.add_argument_group("model").add_argument
    add("--model", type=str.lower, default="auto", metavar="M",
        choices=("auto", *models.MODELS, *covariates.MODELS),
        help="what the values are like between changes: %(choices)s (default: auto, which "
        "chooses from the values)")
    add("--changes",
        help="how many changes there may be: a count (1), a range (0..4), a probability for each "
        "row (0.01), epidemic (a change and its return) or any (the default)")
    add("--season", metavar="PERIOD",
        help="what repeats and is taken out first: a number of rows, day, week or year, several "
        "as in day+week, or none (default: auto, which looks for one if no --model is named)")
    add("--vary", metavar="WHAT",
        help="what changes: both, mean or variance for normal; both, coefficients or variance for "
        "trend and regression; rate or both for gamma")
    add("--prior", choices=("auto", "reference"),
        help="auto (the default) is scaled from the data; reference is the papers' improper prior")
    add("--errors", choices=("independent", "ar1", "ar1-restart"),
        help="for the normal models: independent noise (the default), or noise that is correlated "
        "from row to row, across changes (ar1) or within segments (ar1-restart)")
    add("--degree", type=int, metavar="N",
        help="for --model trend: 1 for lines (the default), 2 for parabolas, and so on")
    add("--order", type=int, metavar="N",
        help="for --model autoregression: on how many earlier rows a row depends (default: 1)")
    add("--successes", type=float, metavar="R",
        help="for the negative binomial models: the variance is mean + mean^2 / R (default: 1)")
    add("--intersection", nargs="?", const="range", choices=("range", "gap", "line"),
        help="for --model regression: also say where the lines cross, within the range of --x "
        "(the default), in the gap at the change, or anywhere on the line")
    add("--min-size", type=int, metavar="N",
        help="the fewest observations between two changes, as in --min-size 7")
    add("--method", choices=("auto", "exact", "pruned", "rjmcmc", "gibbs"),
        help="how to compute: exact; pruned, for long series; or by one of two samplers "
        "(default: auto, which is exact where that is affordable)")
    add("--seed", type=int, metavar="N", help="the seed of any random draws (default: 0)")
    # fmt: on
    tables.add_arguments(parser)
    common.add_file_arguments(parser)


class _Analysis(NamedTuple):
    """One analysis: its columns, its rows in the order of time, and their labels."""

    columns: tuple[int, ...]
    rows: Indices
    labels: NDArray[Any] | None


def _roles(table: FileTable, arguments: argparse.Namespace, taken: list[int]) -> roles.Roles:
    named = (arguments.time, arguments.by)
    time, by = (None if name is None else table.find_several(name) for name in named)
    if arguments.model in covariates.MODELS:
        time = []
    if arguments.x and by is None:  # a regression may well pool several rows for each time
        by = []
    values = [table.find(name) for name in arguments.column or ()]
    return roles.choose(table, values, time, by, taken, apart=bool(arguments.each))


def _values(table: FileTable, columns: list[int] | tuple[int, ...], model: Any = False) -> Any:
    """Columns as numbers, or one as labels if `model` reads those. None may read either."""
    j, labelled = columns[0], model is None or getattr(model, "_labelled", False)
    if labelled and len(columns) == 1 and not table.holds_numbers(j, plain=model is not None):
        if model is None:
            table.require_categories(j)
        return table.labels(j)
    return (
        table.numbers(j)
        if len(columns) == 1
        else np.column_stack(list(map(table.numbers, columns)))
    )


def _series(table: FileTable, found: roles.Roles, each: bool) -> dict[str, _Analysis]:
    """The analyses that are asked for, by name."""
    groups = roles.groups(table, found.by) if found.by else {"": np.arange(len(table.lines))}
    arranged = {name: roles.arrange(found.clock, rows) for name, rows in groups.items()}
    if any(np.any(arranged[name][0] != rows) for name, rows in groups.items()):
        common.tell("Sorted the rows by time, the oldest first. Indices count the sorted rows.")
    if not each:
        return {name: _Analysis(tuple(found.values), *rows) for name, rows in arranged.items()}
    series: dict[str, _Analysis] = {}
    for group, rows in arranged.items():
        for j in found.values:
            name = f"{group} / {table.names[j]}" if found.by else table.names[j]
            series[f"{name} ({j + 1})" if name in series else name] = _Analysis((j,), *rows)
    return series


def _explain(batch: Batch, locating: Callable[[int], Any], arguments: argparse.Namespace) -> None:
    """Put the reason why a series has no answer in the terms of the file and the flags."""
    failed = np.flatnonzero(batch.status != OK).tolist()
    for i in failed:
        try:
            with locating(i):
                raise InputError(batch.status[i])
        except InputError as error:
            batch.status[i] = in_flags(str(error), arguments)
    if len(failed) == len(batch):
        raise InputError(f"No group has an answer. For {batch.names[0]!r}: {batch.status[0]}")
    if failed:
        common.tell(f"{len(failed)} of {len(batch)} groups have no answer; the result says why.")


def run(arguments: argparse.Namespace) -> None:
    """Read the file, infer, and print."""
    covariates.check(arguments)
    tables.check(arguments)
    along = arguments.model in covariates.MODELS
    model = None if along else models.model_of(arguments)
    changes = models.changes_of(arguments.changes)
    table = common.read_table(arguments)
    columns = {name: [table.find(c) for c in getattr(arguments, name) or ()] for name in _BESIDE}
    found = _roles(table, arguments, [j for js in columns.values() for j in js])
    data = {
        name: outcomes.observed(table, js[0]) if name == "observed" else _values(table, js)
        for name, js in columns.items()
        if js
    }
    if along:
        with table.locating(columns | {"y": found.values}):
            result = covariates.solve(arguments, _values(table, found.values), data)
        return common.emit(result, arguments)
    several = len(found.values) > 1 and not arguments.column and not arguments.intersection
    each = bool(arguments.each or (several and table.turned and not data))
    if several and not arguments.each:
        common.tell(
            "Each series is analysed apart. For changes that some share, give --column for each."
            if each
            else f"The {len(found.values):,} columns are analysed together, for changes that they "
            "share. To analyse each apart, give --each."
        )
    series = _series(table, found, each)
    signals = {
        js: _values(table, js, model) for js in dict.fromkeys(s.columns for s in series.values())
    }
    settings = models.given(arguments, ("min_size", "method", "seed"))
    settings["season"] = models.season_of(arguments.season)
    parts = list(series.values())
    ys = [signals[one.columns][one.rows] for one in parts]
    headings = [tuple(table.names[j] for j in one.columns) for one in parts]
    beside: dict[str, Any] = {
        name: [values[one.rows] for one in parts] for name, values in data.items()
    }
    if parts[0].labels is not None:
        beside["index"] = [one.labels for one in parts]

    def locating(i: int) -> Any:
        places = columns | {"y": list(parts[i].columns), "index": found.time}
        return table.locating(places, parts[i].rows)

    if each or found.by:
        # Tiles of series are quickest, but keep no posteriors for what is asked of every series.
        whole = arguments.json or arguments.output or arguments.segments or arguments.fitted
        named = Named(list(series), ys, headings, bool(whole) or len(ys) <= 2 * MOST_SERIES)
        batch = jaxcp.detect_batch(named, model, changes=changes, **beside, **settings)
        _explain(batch, locating, arguments)
        groups = Groups(batch)
        return common.emit(tables.written(groups, groups, arguments), arguments)
    with locating(0):
        own = {name: listed[0] for name, listed in beside.items()}
        post = jaxcp.detect(ys[0], model, changes=changes, **own, **settings)
    post._timeline = post._timeline._replace(columns=headings[0])
    shown = covariates.Crossed(post, arguments.intersection) if arguments.intersection else post
    return common.emit(tables.written(post, shown, arguments), arguments)
