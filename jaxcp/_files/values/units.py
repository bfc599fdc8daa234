"""Numbers with a unit or a bound, such as `121 ms`, `1h 30m`, `3 GB` and `<1`."""

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxcp._files.values.numbers import CURRENCY, LONGEST, MISSING, SPACES, parse_number

_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nsec nanosecond",
        1e-6: "us µs μs usec microsecond",
        1e-3: "ms msec millisecond",
        1.0: "s sec second",
        60.0: "m min minute",
        3600.0: "h hr hour",
        86400.0: "d day",
        7 * 86400.0: "w wk week",
        365.25 / 12 * 86400: "mo month",
        365.25 * 86400: "y yr year",
    }.items()
    for name in names.split()
}
_LARGE = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_PREFIXES = (
    {"": 1.0, "h": 1e2, "c": 1e-2, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
    | _LARGE
    | {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", 1)}
)
_MAGNITUDES = (
    _LARGE
    | {name: size for name, size in _PREFIXES.items() if name.endswith("i")}
    | {"B": 1e9, "bn": 1e9, "Bil": 1e9, "billion": 1e9, "thousand": 1e3}
    | {"mn": 1e6, "Mil": 1e6, "Mio": 1e6, "million": 1e6}
)
_PREFIXED = re.compile(
    rf"({'|'.join(_PREFIXES)})((?:B|b|bit|bps|Hz|Wh?|VA?|A|J|N|Pa|bar|g|m|l|L|Ω|ops)(?:/\w+)?)"
)
_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|kr|[A-Z]{1,2}\\$"
_QUANTITY = re.compile(
    rf"(?P<bound>[<>≤≥]=?)?\s*(?:(?P<code>{_CODES})\s*)?"
    rf"(?P<number>[-+−–]?[{CURRENCY}]?[.,]?\d(?:[\d.,{SPACES}]*\d)?(?:[eE][-+]?\d+)?(?: ?%)?)\s*"
    r"(?P<unit>(?!(?:st|nd|rd|th|xx)$)(?:[^\W\d_]|[°/‰℃℉])(?:[^\W\d_]|[°/·%]|(?<=m)[23]){0,11}"
    r"(?: (?:[^\W\d_]|/){1,10})?)?(?P<plus>\+)?"
)
# What is said of a value beside it: that it is rough, its error, a footnote, or a statistical flag.
REMARK = re.compile(r"^[~≈] ?| ?(±|\+/-) ?[\d.,]+%?|(?<=\d) ?([*†‡]+|\([bepr]\))$|(?<=\d) [epr]$")
_TERM = re.compile(r"(\d+(?:\.\d+)?) ?([a-zµμ]+),? ?")
_DURATION = re.compile(
    rf"(?P<terms>(?:{_TERM.pattern})*)(?P<clock>\d+(?::[0-5]\d){{1,2}}(?:[.,]\d+)?)?"
)
_UNIT_NAME = re.compile(
    rf"[(\[].*[)\]]|[-+=: ]+|[%‰#{CURRENCY}]|(°|deg ?)[CFK]?|\w{{1,5}}/\w{{1,5}}|{_CODES}|[CFK]"
    r"|dBm?|ppm|rpm|psi|mph|lbs?|pcs|(?i:units?|volts|percent"
    r"|[ymdhs]{2,4}([-/.: ][ymdhs]{2,4})+|utc)"
)


class WrittenNumber(NamedTuple):
    """A number as it was written."""

    value: float
    unit: str = ""
    bound: int = 0  # -1 for "less than", and 1 for "more than"


@functools.lru_cache(1 << 14)
def parse_quantity(text: str, mark: str) -> WrittenNumber | None:
    """The quantity in `text`, whose decimal mark is `mark`, or None if there is none.

    A value that is known only to lie below a positive limit is taken as half of it, as is usual
    for a limit of detection. Any other bound is taken as the value.
    """
    if (value := parse_number(text, mark)) is not None:
        return WrittenNumber(value)
    if len(text) > LONGEST:
        return None
    if (bare := REMARK.sub("", text)) != text:
        return parse_quantity(bare, mark)
    found = _QUANTITY.fullmatch(text)
    if found is None:
        return _duration(text)
    if (value := parse_number(found["number"], mark)) is None:
        return None
    sign = (found["bound"] or found["plus"] or " ")[0]
    bound = (sign in ">≥+") - (sign in "<≤")
    unit = " ".join(filter(None, (found["unit"], found["code"])))
    return WrittenNumber(value / 2 if bound < 0 < value else value, unit, bound)


def _duration(text: str) -> WrittenNumber | None:
    """`1h 30m`, `PT1H30M`, `2 days 03:00:00` or `1:30:00`, in seconds. `1:30` is 90."""
    found = _DURATION.fullmatch(text[2:].lower() if text.startswith("PT") else text)
    if found is None or not found[0]:
        return None
    seconds = 0.0
    for field in (found["clock"] or "0").replace(",", ".").split(":"):
        seconds = 60 * seconds + float(field)
    for number, unit in _TERM.findall(found["terms"]):
        if "s" not in (sizes := _sizes(unit)):
            return None
        seconds += float(number) * sizes["s"]
    return WrittenNumber(seconds, "s")


def is_quantity(text: str) -> bool:
    """Whether `text` is a quantity under either decimal mark."""
    return (parse_quantity(text, ".") or parse_quantity(text, ",")) is not None


def decimal_mark(cells: Iterable[object]) -> str | None:
    """The mark of the first text that is a quantity under only one, or None if no text is."""
    for text in cells:
        if isinstance(text, str) and ("." in text or "," in text):
            point, comma = parse_quantity(text, "."), parse_quantity(text, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
    return None


def assumed_mark(text: str, delimiter: str | None) -> str | None:
    """The mark of a number such as `1,234` that nothing else settles, or None if it is in doubt.

    Files with commas between cells have a decimal point, and those with semicolons mostly not.
    """
    if ":" in text or ("," not in text and (delimiter != ";" or "." not in text)):
        return "."
    return {",": ".", ";": ","}.get(delimiter or "") if "," in text else None


def _singular(unit: str) -> str:
    plural = len(unit) > 2 and unit.endswith("s") and not unit.endswith(("/s", "ps"))
    return unit[:-1] if plural else unit


@functools.lru_cache(1 << 10)
def _sizes(unit: str) -> dict[str, float]:
    """The size of a unit in each base unit that it may be a multiple of: `m` is 60 s, or 1 m."""
    unit = _singular(unit)
    unit = "B" if unit.lower() == "byte" else unit
    sizes = {}
    if (seconds := _SECONDS.get(unit.lower() if len(unit) > 2 else unit)) is not None:
        sizes["s"] = seconds
    if found := _PREFIXED.fullmatch(unit):
        sizes[found[2]] = _PREFIXES[found[1]]
    magnitude, _, rest = unit.partition(" ")
    if magnitude in _MAGNITUDES:
        sizes[rest] = _MAGNITUDES[magnitude]
    return sizes


def size_in(unit: str, base: str) -> float | None:
    """How many of `base` make one `unit`, or None if they measure different things."""
    return _sizes(unit).get(base, 1.0 if _singular(unit) == base else None)


def common_base(units: Iterable[str]) -> str | None:
    """A unit of which all of these are multiples, if there is one. "" is a plain number."""
    first, *others = list(units) or [""]
    bases = (*_sizes(first), _singular(first))
    return next((b for b in bases if all(size_in(unit, b) for unit in others)), None)


def is_unit(text: str) -> bool:
    """Whether `text` names a unit. Words such as "day" more often name a column."""
    calendar = text.lower() in ("day", "week", "month", "year", "hour", "minute", "second")
    known = bool(_sizes(text)) and " " not in text and text not in ("y", "d", "b", "T", "P")
    if text.lower() in MISSING:
        return text == "-"
    return (known and not calendar) or bool(_UNIT_NAME.fullmatch(text))
