"""Dates, as people spell them."""

import datetime
import re
from collections.abc import Sequence

from jaxcp._errors import InputError

_TIME = r"(?:[T ,]+(?P<time>\d{1,2}:\d\d.*))?"
_NUMERIC = re.compile(r"(\d{1,4})(?P<mark>[-/.]) ?(\d{1,2})(?P=mark) ?(\d{1,4})\.?" + _TIME)
_MONTH = re.compile(r"(\d{4})[-/M](\d\d?)|(\d\d?)[-/](\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[- /]?(\d{4})", re.IGNORECASE)
_NAMED = re.compile(
    r"(?i)(?=.*\d\d).*(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)(?![a-z]).*"
)


def parse_date(text: str, order: str) -> datetime.datetime | None:
    """The date in `text`, or None. `order` settles all-number dates without a leading year."""
    try:
        if found := _NUMERIC.fullmatch(text):
            return _numeric(found, order)
        if found := _MONTH.fullmatch(text):
            return datetime.datetime(int(found[1] or found[4]), int(found[2] or found[3]), 1)
        if found := _QUARTER.fullmatch(text):
            return datetime.datetime(
                int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1
            )
        return _named(text) if _NAMED.fullmatch(text) else None
    except (ValueError, OverflowError):
        return None


def _full_year(digits: str) -> int:
    """Two digits mean 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def _numeric(found: re.Match[str], order: str) -> datetime.datetime:
    parts = dict(zip("ymd" if len(found[1]) > 2 else order, found.group(1, 3, 4), strict=True))
    if len(parts["y"]) not in (2, 4):
        raise ValueError(parts["y"])
    day = datetime.date(_full_year(parts["y"]), int(parts["m"]), int(parts["d"]))
    try:
        time = datetime.time.fromisoformat(found["time"] or "00:00")
    except ValueError:
        from dateutil import parser

        time = parser.parse(found["time"]).timetz()
    return datetime.datetime.combine(day, time)


def _named(text: str) -> datetime.datetime:
    from dateutil import parser

    # Spreadsheets write a month as Jan-67, and dateutil's century depends on today's date.
    if not re.search(r"\d{4}", text):
        text = re.sub(
            r"(?<![:\d])\d\d(?=$|[ T,]+\d+:)", lambda m: str(_full_year(m[0])), text, count=1
        )
    return parser.parse(text, default=datetime.datetime(2000, 1, 1))


def is_date(text: str) -> bool:
    """Whether `text` is a date in some order."""
    return any(parse_date(text, order) for order in ("dmy", "mdy"))


def date_order(name: str, cells: Sequence[str]) -> str:
    """The order that the dates of a column leave. It is an error if they leave two."""
    doubtful = None
    for text in cells:
        found = _NUMERIC.fullmatch(text)
        if found is None or len(found[1]) > 2:
            continue
        first, second = parse_date(text, "dmy"), parse_date(text, "mdy")
        if (first is None) != (second is None):
            return "mdy" if first is None else "dmy"
        if first != second and found["mark"] != ".":  # with dots, the day is always first
            doubtful = doubtful or text
    if doubtful:
        raise InputError(
            f"The dates in column {name!r} are ambiguous: {doubtful!r} may have the day or the "
            "month first, and no other date settles it. Give --date-order dmy or --date-order mdy."
        )
    return "dmy"
