"""The flags of `jaxcp detect` that pick out changes by their size, and that write tables."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxcp._cli.groups import Groups
from jaxcp._display.result import Result
from jaxcp._errors import InputError
from jaxcp._files import writing
from jaxcp._posterior.effects.wanted import Wanted, wanted
from jaxcp._posterior.posterior import Posterior

FILES = ("changes_table", "segments", "fitted")
FLAGS = (*Wanted._fields, *FILES)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    # fmt: off
    add = parser.add_argument_group("which changes to list").add_argument
    add("--direction", choices=("up", "down"), help="only rises, or only falls")
    add("--min-jump", type=float, metavar="SIZE",
        help="only jumps of at least this size, in the units of the values")
    add("--min-percent", type=lambda text: float(text.removesuffix("%")), metavar="P",
        help="only jumps of at least P percent of the level before, as in --min-percent 5")
    add("--min-probability", type=float, metavar="P",
        help="how probable it must be that a change is there and is of that kind (default: 0.5)")
    add = parser.add_argument_group("tables to write, as .csv or .tsv").add_argument
    add("--changes-table", metavar="FILE", help="a row for each change, with its jump")
    add("--segments", metavar="FILE", help="a row for each segment, with its parameters")
    add("--fitted", metavar="FILE", help="the fitted signal at each row, with its 90%% band")
    # fmt: on


def _asked(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in Wanted._fields}


def check(arguments: argparse.Namespace) -> None:
    """Refuse a bad size or path before any work is done."""
    wanted(**_asked(arguments))
    seen: dict[Path, str] = {}
    for name in ("output", *FILES):
        if (path := getattr(arguments, name)) is not None:
            flag = f"--{name.replace('_', '-')}"
            if name in FILES:
                writing.require_target(flag, path, arguments.file, writing.TABLES)
            if (other := seen.setdefault(Path(path).resolve(), flag)) != flag:
                raise InputError(f"{other} and {flag} both write {path}. Give each its own file.")


class Matches(Result):
    """A result whose summary lists only some changes. Its JSON gains them as "matches"."""

    def __init__(self, whole: Any, table: Any) -> None:
        self._whole, self._table = whole, table

    def _title(self) -> str:
        return str(self._table._title())

    def _columns(self) -> Mapping[str, Any]:
        return self._whole._columns()

    def summary(self) -> str:
        return str(self._table.summary())

    def to_dict(self) -> dict[str, Any]:
        matches = [
            ({} if part.name is None else {"group": part.name}) | entry
            for part in self._table._parts
            for entry in part.entries
        ]
        return self._whole.to_dict() | {"matches": matches}

    def plot(self, ax: Any = None) -> Any:
        """The picture of the whole result."""
        return self._whole.plot(ax)


def written(found: Posterior | Groups, shown: Result, arguments: argparse.Namespace) -> Result:
    """Write the tables of `found` that were asked for, and return what is to be printed."""
    asked = _asked(arguments)
    picked = any(value is not None for value in asked.values())
    if picked or arguments.changes_table:
        table = (found.batch if isinstance(found, Groups) else found).changes_table(**asked)
        shown = Matches(shown, table) if picked else shown
        if arguments.changes_table:
            writing.write_table(arguments.changes_table, table._columns())
    for name in FILES[1:]:
        if path := getattr(arguments, name):
            read = getattr(Posterior, name)
            many = isinstance(found, Groups)
            writing.write_table(path, found.stacked(read) if many else read(found)._columns())  # type: ignore[union-attr]
    return shown
