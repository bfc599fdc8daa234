"""The entry point of the `jaxcp` command."""

import argparse
import gc
import importlib
import io
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence

import jaxcp
from jaxcp._errors import InputError

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
COMMANDS = {
    "detect": "find the changes in a series or a regression",
    "hazard": "find where the hazard rate of a set of lifetimes changes",
    "watch": "read values from standard input, and print a JSON line for each alarm",
}


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcp",
        description=jaxcp.__doc__,
        epilog="Start with: jaxcp detect sales.csv. Each command has a --help with examples.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxcp {jaxcp.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if name in argv[:1]:  # the others would only slow the start
            module = importlib.import_module(f"jaxcp._cli.{name}")
            module.add_arguments(command)
            command.epilog = f"examples:\n{textwrap.indent(module.EXAMPLES, '  ')}"
            command.set_defaults(run=module.run)
    return parser


def execute(argv: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    return _run(_parser(argv).parse_args(argv))


def _run(arguments: argparse.Namespace) -> int:
    from jaxcp._cli.common import tell  # these import JAX, for which --help should not wait
    from jaxcp._cli.wording import in_flags

    with warnings.catch_warnings(action="default", category=jaxcp.ReliabilityWarning):
        warnings.showwarning = lambda message, *_, **__: tell(
            f"warning: {in_flags(str(message), arguments)}"
        )
        try:
            arguments.run(arguments)
        except InputError as error:
            tell(f"jaxcp: error: {in_flags(str(error), arguments)}")
            return 2
        except (MemoryError, RuntimeError) as error:  # JAX reports a lack of memory as the second
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            tell("jaxcp: error: There is not enough memory for this input. Give fewer rows.")
            return 2
    return 0


def _prepared(argv: Sequence[str]) -> argparse.Namespace:
    """Import what the command needs, and set this process up to solve one problem."""
    # Importing makes many objects and no garbage, so collecting then is a sixth of its time lost.
    gc.disable()
    arguments = _parser(argv).parse_args(argv)
    from jaxcp._numerics import backend

    # Optimised code repays its compilation later than in a program that solves many problems.
    backend.BY_BACKEND["cpu"] = backend.CPU._replace(short=2048)
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    gc.enable()
    return arguments


def main() -> int:
    """The process: only here does jaxcp change a setting of JAX or of Python."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        status = _run(_prepared(sys.argv[1:]))
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        os._exit(130)  # a normal exit would wait for the kernels that are still running
    except BrokenPipeError:
        os._exit(141)
    gc.freeze()  # or the exit would walk all that tracing has made
    return status
