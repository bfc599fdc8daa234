"""`jaxcp watch`: values on standard input, and a JSON line for each alarm."""

import argparse
import codecs
import contextlib
import dataclasses
import io
import json
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxcp
from jaxcp._cli.common import tell
from jaxcp._cli.models import MODELS
from jaxcp._display.result import FORMAT
from jaxcp._errors import InputError
from jaxcp._files.delimited import marked_encoding
from jaxcp._files.numbers import MISSING, is_number, parse_number
from jaxcp._inputs.arrays import LARGEST
from jaxcp._models.contract import Row
from jaxcp._streams import setup
from jaxcp._streams.monitor import WARMUP, Monitor

_MODELS = (
    "normal",
    "trend",
    "poisson",
    "binomial",
    "negative-binomial",
    "exponential",
    "multinomial",
    "markov",
)
_SETTINGS = ("capacity", "threshold", "min_run", "warmup")
_MOST_ABOVE = 10  # lines of titles and names before the first value
_LONGEST_LINE = 1 << 16  # bytes
_SAVE_EVERY = 10.0  # seconds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxcp watch`."""
    add = parser.add_argument
    add("--model", choices=_MODELS, help="what a segment is (default: normal)")
    add("--categories", metavar="A,B,...", help="the labels, for multinomial and markov")
    add(
        "--rate",
        type=float,
        help=f"of changes per value (default: {setup.RATE.probability})",
    )
    add("--threshold", type=float, help=f"for an alarm (default: {setup.THRESHOLD})")
    add("--min-run", type=int, help=f"values before an alarm (default: {setup.MIN_RUN})")
    add("--warmup", type=int, help=f"values that scale the prior (default: {WARMUP})")
    add("--capacity", type=int, help=f"run lengths kept (default: {setup.CAPACITY})")
    add("--decimal", choices=(".", ","), default=".", metavar="MARK", help="decimal mark: . or ,")
    add(
        "--state", metavar="FILE", help="resume from this file if it exists, and keep it up to date"
    )
    add("--skip-bad", action="store_true", help="take a line that is no valid value as missing")


def _monitor(arguments: argparse.Namespace) -> Monitor:
    flags = ("model", "categories", "rate", *_SETTINGS)
    given = {name: value for name in flags if (value := getattr(arguments, name)) is not None}
    if arguments.state is not None and Path(arguments.state).exists():
        monitor = Monitor.load(arguments.state)
        kept = ", with its own settings and not these flags" if given else ""
        tell(f"Resuming {arguments.state} after {monitor.seen:,} values{kept}.")
        return monitor
    kind: Any = MODELS[given.pop("model", "normal")][0]
    if kind._labelled != ("categories" in given):
        raise InputError(
            "--categories goes with --model multinomial or markov, and they need it. Give both, "
            "as in --model markov --categories up,down, or neither."
        )
    model = (
        kind([c.strip() for c in given.pop("categories").split(",")]) if kind._labelled else kind()
    )
    return Monitor(model, changes=jaxcp.Rate(given.pop("rate", setup.RATE.probability)), **given)


def _cell(line: str) -> str:
    """A line without what a spreadsheet puts around its one cell."""
    return line.strip().rstrip(",;").strip('"').strip()


def _arrivals() -> Iterator[list[str]]:
    """The lines of standard input, as many at a time as have arrived. It never waits for more."""
    rest, decoder = "", None
    while block := sys.stdin.buffer.read1(_LONGEST_LINE):  # type: ignore[union-attr]
        if decoder is None:
            text = codecs.getincrementaldecoder(marked_encoding(block) or "utf-8-sig")("replace")
            decoder = io.IncrementalNewlineDecoder(text, translate=True)
        *lines, rest = (rest + decoder.decode(block)).split("\n")
        yield [_cell(line) for line in lines]
        if len(rest) > _LONGEST_LINE:
            raise InputError(
                f"Standard input has a line of over {_LONGEST_LINE:,} bytes. Give one value a line."
            )
    if rest:
        yield [_cell(rest)]


def _values(model: Any, lines: list[str], mark: str) -> tuple[list[Any], dict[int, str]]:
    """The lines' values, with None for what is missing or bad, and what is wrong with the bad."""
    absent = [line.lower() in MISSING for line in lines]
    if model._labelled:
        known = {str(label): label for label in model.categories}
        values, wrong = [known.get(line) for line in lines], "it is not among the categories."
    else:
        values = [
            None if gap else parse_number(line, mark)
            for line, gap in zip(lines, absent, strict=True)
        ]
        values = [None if value is None or abs(value) > LARGEST else value for value in values]
        wrong = "that is not a finite number. Give one number a line."
    bad = {i: wrong for i, value in enumerate(values) if value is None and not absent[i]}
    if not model._labelled:
        present = [i for i, value in enumerate(values) if value is not None]
        for rule in model._rules(Row(np.array([values[i] for i in present]))):
            for i in np.array(present, int)[~np.asarray(rule.holds)].tolist():
                values[i], bad[i] = None, rule.requirement
    return values, bad


def _report(monitor: Monitor, values: list[Any]) -> None:
    for alarm in monitor.update(values).alarms:
        print(json.dumps({"format": FORMAT, **dataclasses.asdict(alarm)}), flush=True)


def _watch(monitor: Monitor, arguments: argparse.Namespace) -> None:
    read, above, saved = 0, True, time.monotonic()
    for lines in _arrivals():
        values, bad = _values(monitor.model, lines, arguments.decimal)
        first = 0
        while above and first < len(lines):
            line = lines[first]
            words = first in bad and not is_number(line) and not line[:1].isdigit()
            above = read + first < _MOST_ABOVE and (words or (not line and read + first > 0))
            if above:
                tell(f"Taking line {read + first + 1}, {line[:40]!r}, as a header.")
                bad.pop(first, None)
                first += 1
        for i in sorted(bad):
            message = f"Line {read + i + 1} of standard input is {lines[i][:40]!r}, but {bad[i]}"
            if not arguments.skip_bad:
                _report(monitor, values[first:i])
                raise InputError(f"{message} To take such lines as missing, add --skip-bad.")
            tell(f"warning: {message} It is taken as missing.")
        _report(monitor, values[first:])
        read += len(lines)
        if arguments.state is not None and time.monotonic() - saved > _SAVE_EVERY:
            monitor.save(arguments.state)
            saved = time.monotonic()


@contextlib.contextmanager
def _saving(monitor: Monitor, path: str) -> Iterator[None]:
    """Save at once, to find a bad path early, and again however the block ends."""
    monitor.save(path)
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
        monitor.save(path)


def run(arguments: argparse.Namespace) -> None:
    """Watch standard input until it ends."""
    if sys.stdin is None:
        raise InputError("Standard input is closed. Pipe one value a line into jaxcp watch.")
    monitor = _monitor(arguments)
    if sys.stdin.isatty():
        tell("Type one value a line, and Ctrl-D to end.")
    with contextlib.nullcontext() if arguments.state is None else _saving(monitor, arguments.state):
        _watch(monitor, arguments)
    if monitor._past.state is None:
        tell(f"warning: The input ended within the warm-up of {monitor.warmup} values.")
