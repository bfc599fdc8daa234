"""What the commands that read a file have in common."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from jaxcp._display.result import Result
from jaxcp._display.text import printable
from jaxcp._files import writing
from jaxcp._files.hints import Hints
from jaxcp._files.table import FileTable


def tell(message: str) -> None:
    """Say something that is not the result."""
    print(printable(message), file=sys.stderr)


def add_text_arguments(add: Callable[..., object]) -> None:
    """Add the flags that settle how to read delimited text."""
    # fmt: off
    add("--encoding", metavar="NAME", help="the encoding of the text, such as cp1251 or shift_jis")
    add("--delimiter", metavar="CHAR", help="what separates the cells: one character, tab or none")
    add("--decimal", choices=(".", ","), metavar="MARK",
        help="the decimal mark: with , the cell 1,234 is 1.234, and with . it is 1234")
    add("--header", metavar="yes|no|LINE",
        help="whether the first row holds the names, or the number of the line that does")
    add("--missing", action="append", default=[], metavar="TEXT",
        help="another mark of a missing value, as in --missing=-999; repeat it for several")
    # fmt: on


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, the flags that settle how to read it, and those for the output."""
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, Excel, Parquet, JSON, JSON Lines or .npy; - for standard input",
    )
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--output", metavar="FILE", help="also write the result: .json, .csv, .tsv or .txt")
    add("--plot", metavar="FILE", help="also draw the result: .png, .svg or .pdf")
    add = parser.add_argument_group("reading the file, where it is ambiguous").add_argument
    add_text_arguments(add)
    add("--date-order", choices=("dmy", "mdy", "ymd"),
        help="the order of day, month and year: with dmy, 03/04/21 is 3 April 2021")  # fmt: skip
    add("--sheet", metavar="NAME", help="the sheet of a workbook, by name or by number from 1")
    add("--turn", choices=("yes", "no"),
        help="whether the table lies on its side, with a series in each row; yes also reads "
        "a table of years by months as one series")  # fmt: skip


def hints_of(arguments: argparse.Namespace) -> Hints:
    """What the flags say about the input."""
    return Hints(tell, **{name: getattr(arguments, name, None) for name in Hints._fields[1:]})  # type: ignore[arg-type]


def read_table(arguments: argparse.Namespace) -> FileTable:
    """Check the output paths, and then read the input."""
    if arguments.output is not None:
        suffixes = (".json", *writing.TABLES, ".txt")
        writing.require_target("--output", arguments.output, arguments.file, suffixes)
    if arguments.plot is not None:
        writing.require_target("--plot", arguments.plot, arguments.file, (".png", ".svg", ".pdf"))
    return FileTable(arguments.file, hints_of(arguments))


def _summary(result: Result) -> str:
    return result.summary().replace("jaxcp.hazard.compare", "--compare")


def emit(result: Result, arguments: argparse.Namespace) -> None:
    """Print the result, and write the files that were asked for."""
    print(writing.as_json(result.to_dict()) if arguments.json else _summary(result))
    if arguments.output is not None:
        suffix = Path(arguments.output).suffix.lower()
        if suffix in writing.TABLES:
            writing.write_table(arguments.output, result._columns())
        else:
            text = writing.as_json(result.to_dict()) if suffix == ".json" else _summary(result)
            writing.write_text(arguments.output, text + "\n")
    if arguments.plot is not None:
        import matplotlib

        from jaxcp._display import canvas

        matplotlib.use("agg")
        canvas.save(result.plot(), arguments.plot)  # type: ignore[attr-defined]
