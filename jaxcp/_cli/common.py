"""What the commands that read a file have in common."""

import argparse
import sys
from pathlib import Path

from jaxcp._display.result import Result
from jaxcp._display.text import printable
from jaxcp._files import writing
from jaxcp._files.hints import Hints
from jaxcp._files.table import Table


def tell(message: str) -> None:
    """Say something that is not the result."""
    print(printable(message), file=sys.stderr)


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, the flags that settle how to read it, and those for the output."""
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, Excel, Parquet, JSON Lines or .npy; - for standard input",
    )
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--output", metavar="FILE", help="also write the result: .json, .csv, .tsv or .txt")
    add("--plot", metavar="FILE", help="also draw the result: .png, .svg or .pdf")
    add = parser.add_argument_group("where the file is ambiguous").add_argument
    add("--encoding", help="such as cp1251")
    add("--delimiter", help="one character, tab or none")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 03/04/21")
    add("--header", choices=("yes", "no"), help="whether the first row holds the names")
    add("--sheet", help="the name of a sheet in a workbook")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="another mark of a missing value",
    )


def read_table(arguments: argparse.Namespace) -> Table:
    """Check the output paths, and then read the input."""
    if arguments.output is not None:
        suffixes = (".json", *writing.TABLES, ".txt")
        writing.require_target("--output", arguments.output, arguments.file, suffixes)
    if arguments.plot is not None:
        writing.require_target("--plot", arguments.plot, arguments.file, (".png", ".svg", ".pdf"))
    flags = {name: getattr(arguments, name) for name in Hints._fields[1:]}
    return Table(arguments.file, Hints(tell, **flags))


def emit(result: Result, arguments: argparse.Namespace) -> None:
    """Print the result, and write the files that were asked for."""
    print(writing.as_json(result.to_dict()) if arguments.json else result.summary())
    if arguments.output is not None:
        suffix = Path(arguments.output).suffix.lower()
        if suffix in writing.TABLES:
            writing.write_table(arguments.output, result._columns())
        else:
            text = writing.as_json(result.to_dict()) if suffix == ".json" else result.summary()
            writing.write_text(arguments.output, text + "\n")
    if arguments.plot is not None:
        import matplotlib

        from jaxcp._display import canvas

        matplotlib.use("agg")
        canvas.save(result.plot(), arguments.plot)  # type: ignore[attr-defined]
