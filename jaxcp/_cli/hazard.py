"""`jaxcp hazard`."""

import argparse
import math
from typing import Any

import numpy as np

from jaxcp import hazard
from jaxcp._cli import common
from jaxcp._cli.models import changes_of
from jaxcp._errors import InputError
from jaxcp._files.values import outcomes

SHAPES: dict[str, Any] = {
    "step": hazard.Step,
    "burn-in": hazard.BurnIn,
    "wear-out": hazard.WearOut,
    "bathtub": hazard.Bathtub,
    "constant": hazard.Constant,
    "weibull": hazard.Weibull,
}
EXAMPLES = """\
jaxcp hazard churn.csv --time months --observed left
jaxcp hazard failures.xlsx --time hours --observed failed --shape bathtub --plot hazard.png
jaxcp hazard failures.csv --time hours --compare --json
"""
_TAKEN_BY = {"changes": ("step",), "direction": ("step", "weibull")}


def _resolution(word: str) -> float | str:
    try:
        if word == "auto" or 0 <= float(word) < math.inf:
            return word if word == "auto" else float(word)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{word!r} is not a unit. Give a number from 0 up, or auto.")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of the command."""
    add = parser.add_argument_group("columns, by name or by number from 1").add_argument
    add("--time", required=True, metavar="T", help="each unit's age at its event or censoring")
    add(
        "--observed",
        metavar="D",
        help="1 for an event and 0 where censored, or words such as yes and no, or failed and "
        "censored; by default all are events",
    )
    add("--entry", metavar="E", help="the age at which each unit came under observation")
    add = parser.add_argument_group("rounded times").add_argument
    add(
        "--resolution",
        type=_resolution,
        default="auto",
        metavar="UNIT",
        help="the unit that times were rounded to, such as 1 for whole months, or 0 if they are "
        "exact; by default it is found from the ties",
    )
    add(
        "--rounding",
        choices=("auto", "up", "down", "nearest"),
        default="auto",
        help="which way they were rounded; by default up, unless some event is at 0",
    )
    add = parser.add_argument_group("model").add_argument
    add(
        "--shape",
        type=str.lower,
        choices=tuple(SHAPES),
        help="how the hazard moves with age; by default step",
    )
    add("--changes", help="the number of steps (2), or a range (0..3); by default 1")
    add(
        "--direction",
        choices=("up", "down"),
        help="allow a step or a Weibull hazard only to rise, or only to fall",
    )
    add("--compare", action="store_true", help="say how probable each shape is, and fit none")
    add("--prior", choices=("auto", "reference"), default="auto",
        help="auto (the default) is scaled from the data; reference is improper")  # fmt: skip
    add("--method", choices=("auto", "grid", "gibbs"), default="auto",
        help="integrate on a grid, or sample; by default the grid where it serves")  # fmt: skip
    add("--seed", type=int, default=0, help="the seed of any random draws; by default 0")
    common.add_file_arguments(parser)


def _shape(name: str, arguments: argparse.Namespace) -> Any:
    given = {"changes": changes_of(arguments.changes), "direction": arguments.direction}
    settings = {}
    for flag, value in given.items():
        if value is not None and name in _TAKEN_BY[flag]:
            settings[flag] = value
        elif value is not None and not arguments.compare:
            raise InputError(f"--{flag} is for --shape {' or '.join(_TAKEN_BY[flag])}. Drop it.")
    return SHAPES[name](prior=arguments.prior, **settings)


def run(arguments: argparse.Namespace) -> None:
    """Read the file, fit or compare, and print."""
    if arguments.compare and arguments.shape is not None:
        raise InputError("--compare weighs all the shapes. Give it or --shape, not both.")
    names = ["constant", "step", "burn-in", "wear-out", "bathtub"]
    shapes = {
        name: _shape(name, arguments)
        for name in (names if arguments.compare else [arguments.shape or "step"])
    }
    table = common.read_table(arguments)
    named = {"times": arguments.time, "observed": arguments.observed, "entry": arguments.entry}
    columns = {key: [table.find(name)] for key, name in named.items() if name is not None}
    values: dict[str, Any] = {
        key: outcomes.observed(table, j) if key == "observed" else table.numbers(j)
        for key, (j,) in columns.items()
    }
    if "entry" in columns:
        values["entry"] = table.numbers_like(columns["entry"][0], columns["times"][0])
    if censored := list(table.lower_bounds(columns["times"][0])):
        values["observed"] = np.array(values.get("observed", np.ones(len(table.lines))))
        values["observed"][censored] = 0
        common.tell(f"Taking the {len(censored):,} time(s) that are lower bounds as censored.")
    elif arguments.observed is None and len(table.names) > len(columns):
        common.tell(
            "Taking every row as an event. If some are censored, name the flag: --observed."
        )
    values |= {
        name: getattr(arguments, name) for name in ("method", "seed", "resolution", "rounding")
    }
    with table.locating(columns):
        if arguments.compare:
            result: Any = hazard.compare(shapes=shapes, **values)
        else:
            result = hazard.fit(shape=next(iter(shapes.values())), **values)
    common.emit(result, arguments)
