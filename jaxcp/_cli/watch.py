"""`jaxcp watch`: values on standard input, and a JSON line for each alarm."""

import argparse
import contextlib
import dataclasses
import json
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxcp
from jaxcp._cli import common
from jaxcp._cli.common import tell
from jaxcp._cli.models import MODELS
from jaxcp._display.result import FORMAT
from jaxcp._errors import InputError
from jaxcp._files import pipe, stream
from jaxcp._files.stream import Entry
from jaxcp._files.values import units
from jaxcp._inputs.arrays import LARGEST
from jaxcp._models.contract import Row
from jaxcp._streams import setup
from jaxcp._streams.monitor import WARMUP, Monitor

EXAMPLES = """\
tail -f latency.log | jaxcp watch --state latency.state
tail -f -n +1 metrics.csv | jaxcp watch --column p99
jaxcp watch --noise 0.2 --min-run 3 < readings.txt
jaxcp watch --model markov --categories up,down < status.txt
"""
_MODELS = (
    "normal",
    "sparse",
    "trend",
    "autoregression",
    "poisson",
    "poisson-trend",
    "binomial",
    "negative-binomial",
    "negative-binomial-trend",
    "exponential",
    "multinomial",
    "markov",
)
_SETTINGS = ("capacity", "threshold", "min_run", "warmup")
_SAVE_EVERY = 10.0  # seconds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxcp watch`."""
    # fmt: off
    add = parser.add_argument_group("columns, by name or by number from 1").add_argument
    add("--column", action="append", metavar="C",
        help="the column to watch, in a table or in JSON Lines; repeat it for several together")
    add("--time", metavar="T",
        help="the column that labels the alarms; none for no labels (default: the evident one)")
    add = parser.add_argument_group("model").add_argument
    add("--model", type=str.lower, choices=_MODELS, metavar="M",
        help="what the values are like between changes: %(choices)s (default: "
        "measurements, with any level and noise)")
    add("--noise", metavar="SD",
        help="the standard deviation of normal noise, if it is known, as in --noise 0.2 or "
        "--noise 5ms; only the level then changes")
    add("--categories", metavar="A,B,...",
        help="all the labels, for multinomial and markov, as in --categories up,down")
    add("--rate", type=float, metavar="P",
        help=f"the probability of a change at each value (default: {setup.RATE.probability})")
    add("--warmup", type=int, metavar="N",
        help=f"how many values are read first, to learn their scale (default: {WARMUP})")
    add("--capacity", type=int, metavar="N",
        help=f"how many possible starts of a segment are kept (default: {setup.CAPACITY})")
    add = parser.add_argument_group("alarms").add_argument
    add("--threshold", type=float, metavar="P",
        help=f"how probable a change must be to raise an alarm (default: {setup.THRESHOLD})")
    add("--min-run", type=int, metavar="N",
        help=f"how many values must follow a change before its alarm (default: {setup.MIN_RUN})")
    add("--state", metavar="FILE", help="resume from this file if it exists, and keep it current")
    add = parser.add_argument_group("reading the input, where it is ambiguous").add_argument
    common.add_text_arguments(add)
    add("--skip-bad", action="store_true", help="take a line that is no valid value as missing")
    # fmt: on


def _noise(text: str) -> tuple[float, str]:
    """The standard deviation in its base unit, and that unit."""
    found = units.parse_quantity(text, ".") or units.parse_quantity(text, ",")
    base = units.common_base([found.unit]) or "" if found else ""
    if found is None or found.bound or not 1 / LARGEST < found.value < LARGEST:
        raise InputError(f"--noise {text} is not a standard deviation. Give a number above 0.")
    return found.value * (units.size_in(found.unit, base) or 1), base


def _model(name: str | None, categories: str | None, noise: str | None) -> Any:
    """The model that the flags name, or None for the monitor's own default."""
    kind: Any = getattr(jaxcp, MODELS[name][0]) if name else None
    if bool(kind and kind._labelled) != (categories is not None):
        raise InputError(
            "--categories goes with --model multinomial or markov, and they need it. Give both, "
            "as in --model markov --categories up,down, or neither."
        )
    if noise is not None:
        if name not in (None, "normal"):
            raise InputError(f"--noise does not apply to --model {name}. Leave out one of them.")
        return jaxcp.Normal(variance=_noise(noise)[0] ** 2)
    if categories is not None:
        return kind([label.strip() for label in categories.split(",")])
    return kind(**MODELS[name][1]) if name else None


def _monitor(arguments: argparse.Namespace) -> Monitor:
    flags = ("model", "categories", "noise", "rate", *_SETTINGS)
    given = {name: value for name in flags if (value := getattr(arguments, name)) is not None}
    if arguments.state is not None and Path(arguments.state).exists():
        monitor = Monitor.load(arguments.state)
        kept = ", with its own settings and not these flags" if given else ""
        tell(f"Resuming {arguments.state} after {monitor.seen:,} values{kept}.")
        return monitor
    model = _model(*(given.pop(name, None) for name in flags[:3]))
    if "rate" in given:
        if not 0 < given["rate"] < 1:
            raise InputError(f"--rate {given['rate']:g} is no probability. Give one such as 0.001.")
        given["changes"] = jaxcp.Rate(given.pop("rate"))
    return Monitor(model, **given)


def _checked(model: Any, entries: list[Entry]) -> tuple[Any, dict[int, str]]:
    """The entries' values, in which a bad one is missing, and what is wrong with each of those."""
    bad = {i: entry.flaw for i, entry in enumerate(entries) if entry.flaw}
    if model._labelled:
        known = {str(label): label for label in model.categories}
        return [known.get(entry.values[0]) for entry in entries], bad
    values = np.array([entry.values for entry in entries], np.float64)
    for i in np.flatnonzero(np.any(np.abs(values) > LARGEST, 1)).tolist():
        values[i], bad[i] = np.nan, "that is not a finite number."
    present = np.flatnonzero(~np.isnan(values).any(1))
    values = values[:, 0] if values.shape[1] == 1 else values
    for rule in model._rules(Row(values[present])) if len(present) else ():
        holds = np.asarray(rule.holds).reshape(len(present), -1).all(1)
        for i in present[~holds].tolist():
            values[i], bad[i] = np.nan, rule.requirement
    return values, bad


def _report(monitor: Monitor, values: Any, entries: list[Entry]) -> None:
    labelled = entries and entries[0].label is not None
    labels = np.array([entry.label for entry in entries], object) if labelled else None
    for alarm in monitor.update(values, index=labels).alarms if entries else ():
        print(json.dumps({"format": FORMAT, **dataclasses.asdict(alarm)}), flush=True)


def _watch(monitor: Monitor, arguments: argparse.Namespace) -> str | None:
    """Watch until the input ends. Returns why nothing was watched, if that is so."""
    rows, idle = 0, True
    hints, model, saved = common.hints_of(arguments), monitor.model, time.monotonic()
    categories = list(map(str, model.categories)) if model._labelled else None  # type: ignore[attr-defined]
    if categories and len(arguments.column or ()) > 1:
        raise InputError("Labels are watched in one column. Give --column once.")
    reader = stream.Reader(hints, arguments.column or (), arguments.time, categories)
    # No alarm can come within the warm-up, so the reader may take that long to see the layout.
    patience = min(max(monitor.warmup - monitor.seen - 1, 4), 30)
    for entries in filter(None, reader.entries(pipe.arrivals(sys.stdin.buffer, hints), patience)):
        if arguments.noise is not None and reader.unit not in ("", _noise(arguments.noise)[1]):
            raise InputError(
                f"The values have a unit, and are read in {reader.unit}. Give --noise with its "
                f"unit too, as in --noise 2{reader.unit}."
            )
        values, bad = _checked(model, entries)
        for i in sorted(bad):
            line, text = entries[i].line, entries[i].text[:40]
            message = f"Line {line} of standard input is {text!r}, but {bad[i]}"
            if not arguments.skip_bad:
                _report(monitor, values[:i], entries[:i])
                raise InputError(f"{message} To take such lines as missing, add --skip-bad.")
            tell(f"warning: {message} It is taken as missing.")
        _report(monitor, values, entries)
        rows += len(entries)
        idle = idle and all(None in e.values or i in bad for i, e in enumerate(entries))
        if arguments.state is not None and time.monotonic() - saved > _SAVE_EVERY:
            monitor.save(arguments.state)
            saved = time.monotonic()
    if not rows:
        return "Standard input has no rows of data, so nothing was watched."
    return f"All {rows:,} rows lack their value, so nothing was watched." if idle else None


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
        idle = _watch(monitor, arguments)
    if idle:
        tell(f"warning: {idle}")
    elif monitor._past.state is None:
        tell(f"warning: The input ended within the warm-up of {monitor.warmup} values.")
