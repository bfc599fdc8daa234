"""Dates and times of day, as people spell them.

A cell is cut into its day and its time of day. A day may have several readings, and the column
gets one that fits all of its cells.
"""

import array
import contextlib
import datetime
import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._errors import InputError
from jaxcp._files.values.numbers import LONGEST, unwrapped
from jaxcp._numerics.host import Indices

ORDERS = ("dmy", "mdy", "ymd")
# The other readings. Only a month is a date: the rest label the rows as they are written.
MONTH_AND_YEAR, PERIOD, FISCAL, YEARLESS = "month and year", "period", "fiscal", "yearless"

# In English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, 5, None)
    if name[:length] != "jui"
}
# Those of RFC 5322, and the other pairs of winter and summer time that have one meaning.
_ZONE_HOURS = {
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2},
    **{"EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "AKST": -9, "AKDT": -8},
}

_CLOCK = re.compile(
    r"(?:(?<![\d:+])|(?<=\d{4}:))(\d\d?(?::\d\d(?::\d\d(?:[.,:]\d+)?)?|(?= ?[AaPp]\.?[Mm]\b)))"
    r"(?![\d:])\s?(?:([AaPp])\.? ?[Mm]\b\.?)?"
)
_COMPACT = re.compile(r"^(\d{4})-?(\d\d)-?(\d\d)[T_ ](\d\d)[-.]?(\d\d)?[-.]?(\d\d)?(?![\d:])")
_ZONE = re.compile(
    r"\s*(?:\(?(?:GMT|UTC?)?\s?(?P<sign>[-+−])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?(?!\d)\)?)?"
    r"\s*(?P<name>[A-Z][a-z]+/[\w/]+|[A-Z]{1,5}\b|z$|utc$)?\s*(?:Uhr|\(.*\)|\[.*\])?(?P<rest>.*)"
)
_WEEKDAY = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|mo|di|mi|do|fr|sa|so|mittwoch"
    r"|(mon|diens|donners|frei|sams|sonn)tag|(lun|mar|mercre|jeu|vendre|same)di|dimanche|lunes"
    r"|martes|miércoles|jueves|viernes|sábado|domingo|(lune|marte|mercole|giove|vener)dì|sabato"
    r"|domenica|(segunda|terça|quarta|quinta|sexta)-feira"
    r"|(maan|dins|woens|donder|vrij|zater|zon)dag"
)
_FILLER = re.compile(
    rf"\b({_WEEKDAY.pattern})\b\.?|\b(at|of|de|um)\b"
    r"|^(week (of|ending|starting|beginning)|w/[ce])\b"
    r"|(?<=\d)(st|nd|rd|th|t$)|[,日일]"
)
_NUMERIC = re.compile(r"(\d{1,4})([-/. _]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_PAIR = re.compile(r"(\d{1,4})([-/m–]|\.(?=\d\d?\.|(?:19|20)\d\d$))(\d{1,4})\.?")
_WORDS = re.compile(r"'?\d+|[^\W\d_]+")
_YEAR = r"(?P<fiscal>fy ?)?'?(?P<year>\d{4}|\d\d)(?:[-/]\d\d(?:\d\d)?(?= ))?"
_PART = r"(?P<part>[qhp]|w|wk|week|kw|cw)[- ]?(?P<number>\d\d?)"
_PERIODS = (
    re.compile(rf"{_YEAR}[-/ ]*{_PART}(?:-(?P<weekday>[1-7]))?"),
    re.compile(rf"{_PART}(?!\d)[-/ ]*{_YEAR}"),
    re.compile(rf"(?P<number>[1-4])(?P<part>[qh])[- ]?{_YEAR}"),
)
_HALF_FIRST = re.compile(r"(오전|오후|上午|下午|午前|午後) ?([\d:]+)$")
_FISCAL = re.compile(r"fy[- ]?'?(\d{4}|\d\d)(?:[-/–]\d\d(?:\d\d)?)?")


def _dot_net(found: re.Match[str]) -> str:
    return str(np.datetime64(int(found[1]), "ms"))


def _half_first(found: re.Match[str]) -> str:
    return f" {found[2]} {'AM' if found[1] in ('오전', '上午', '午前') else 'PM'}"


# Rarer ways to write a time, each with how to put it in a usual one.
_SPELLINGS: tuple[tuple[re.Pattern[str], Any], ...] = (
    (re.compile(r"^/Date\((-?\d{1,13})(?:[-+]\d{4})?\)/$"), _dot_net),
    (_HALF_FIRST, _half_first),
    (re.compile(r"^(\S{5,}\d \d\d?)\.(\d\d)\.(\d\d)\b"), r"\1:\2:\3"),  # Oracle's 14.30.00
    (re.compile(r"^(\d\d?:\d\d) ?[-–] ?\d\d?:\d\d$"), r"\1"),  # a span counts as its start
    (re.compile(r"(?<=\d:\d\d) [-–] \d\d?:\d\d$"), ""),
    (re.compile(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$"), r"\1"),
)


def respelled(text: str) -> str:
    """A time without what is wrapped around it, and in a usual spelling."""
    text = unwrapped(text[1:-1] if text[:1] + text[-1:] == "[]" else text)
    for pattern, usual in _SPELLINGS:
        text = pattern.sub(usual, text)
    return text


def is_weekday(text: str) -> bool:
    """Whether `text` names a day of the week."""
    return bool(_WEEKDAY.fullmatch(text.lower().rstrip(".")))


class Stamp(NamedTuple):
    """The parts of a cell."""

    day: str
    clock: datetime.timedelta | None = None
    zone: int | str | None = None  # minutes east of Greenwich, or a name


def split(text: str) -> Stamp | None:
    """A cell's day, time of day and zone, or None if its time of day is impossible."""
    if len(text) > LONGEST:
        return None
    text = respelled(text)
    if found := _COMPACT.match(text):
        text = "{}-{}-{} {}:{}:{}".format(*found.groups("00")) + text[found.end() :]
    found = _CLOCK.search(text)
    if found is None:
        return Stamp(text)
    clock, after = _clock(found[1], found[2]), _zone(text[found.end() :])
    if clock is None or after is None:
        return None
    return Stamp(f"{text[: found.start()].rstrip(' :-_@')} {after[1]}".strip(), clock, after[0])


@functools.lru_cache(1 << 17)
def _clock(digits: str, half: str | None) -> datetime.timedelta | None:
    hour, minute, second, fraction = [*re.split(r"[:.,]", digits), "0", "0", "0"][:4]
    hours = int(hour) % 12 + 12 * (half in "Pp") if half and int(hour) <= 12 else int(hour)
    clock = datetime.timedelta(0, 3600 * hours + 60 * int(minute) + float(f"{second}.{fraction}"))
    return (
        clock if int(minute) < 60 and int(second) <= 60 and clock <= datetime.timedelta(1) else None
    )


@functools.lru_cache(1 << 10)
def _zone(text: str) -> tuple[int | str | None, str] | None:
    """The zone that follows a time of day, and what follows the zone."""
    found = _ZONE.fullmatch(text)
    if found is None or int(found["hours"] or 0) > 14:
        return None
    if found["sign"]:  # GMT+2 is east of Greenwich, as everywhere but in POSIX's TZ
        minutes = 60 * int(found["hours"]) + int(found["minutes"] or 0)
        return (minutes if found["sign"] == "+" else -minutes), found["rest"]
    name = found["name"]
    if name and name.lower() in MONTHS:
        return None, text
    return (0 if name and name.upper() in ("Z", "UT", "UTC", "GMT") else name), found["rest"]


def factorised(texts: Iterable[str]) -> tuple[list[Stamp], Indices, Indices]:
    """The distinct pieces of a column, and for each cell, which starts it and which ends it.

    A cell is cut before its time of day where that is safe: there are few days and few times, so
    few pieces are left to parse. A cell that is no date starts with a piece that has no reading.
    """
    stamps, codes = [Stamp("")], dict[str, int]()
    tails: dict[str, int] = {}

    def add(stamp: Stamp | None) -> int:
        stamps.append(stamp or Stamp("?"))
        return len(stamps) - 1

    starts, ends = array.array("q"), array.array("q")
    for text in texts:
        colon, end = text.find(":"), 0
        cut = colon - 3 if colon > 3 and text[colon - 3] in " T" else colon - 2
        if cut > 0 and text[cut] in " T" and (text.isascii() or not _HALF_FIRST.search(text)):
            if (end := tails.get(tail := text[cut + 1 :], -1)) < 0:
                stamp = split(tail)
                end = tails[tail] = add(stamp) if stamp and not stamp.day else 0
            text = text[:cut] if end else text
        starts.append(codes.get(text) or codes.setdefault(text, add(split(text))))
        ends.append(end)
    return stamps, np.array(starts, np.intp), np.array(ends, np.intp)


def minutes_east(zone: int | str | None) -> int | None:
    """The offset of a stamp's zone, or None for an abbreviation that is not known."""
    if isinstance(zone, str):
        return 60 * _ZONE_HOURS[zone] if zone in _ZONE_HOURS else None
    return zone or 0


def full_year(digits: str) -> int:
    """Two digits mean 1969 to 2068, as in POSIX."""
    if len(digits) not in (2, 4):
        return 0
    return int(digits) + (0 if len(digits) == 4 else 1900 if int(digits) >= 69 else 2000)


def _day(year: int, month: int | str, day: int | str = 1) -> int | None:
    try:
        return datetime.date(year, int(month), int(day)).toordinal()
    except (ValueError, OverflowError):
        return None


@functools.lru_cache(1 << 16)
def readings(day: str) -> Mapping[str, int]:
    """Each way to read a day, with a number that puts it in order: for a date, its ordinal."""
    text, *end = re.split(r" (?:-|–|to) (?=.{8})", day.lower())  # a span counts as its start
    if end and (year := re.search(r" (\d{4})$", end[0])) and not re.search(r"\d{4}", text):
        turns = re.search(r"\bde[cz]", text) and "jan" in end[0]  # Dec 30 - Jan 5, 2025
        text = f"{text} {int(year[1]) - bool(turns)}"
    text = re.sub(r"[年년] ?|[月월] ?(?=\d)", "-", text).rstrip("月월")
    text = " ".join(_FILLER.sub(" ", text).split())
    found = _numeric(text) or _period(text) or _named(text)
    return {name: key for name, key in found.items() if key is not None}


def _numeric(text: str) -> Mapping[str, int | None]:
    if found := _NUMERIC.fullmatch(text):
        a, b, c = found.group(1, 3, 4)
        if len(a) == 4:
            return dict.fromkeys(ORDERS, _day(int(a), b, c))
        if found[2] in " _":
            return {}
        return {
            "dmy": _day(full_year(c), b, a),
            "mdy": _day(full_year(c), a, b),
            "ymd": _day(full_year(a), b, c),
        }
    if not (found := _PAIR.fullmatch(text)):
        return {}
    a, b = found.group(1, 3)
    if len(a) == 4:
        follows = len(b) in (2, 4) and (int(a) + 1) % 10 ** len(b) == int(b)
        week = len(b) <= 2 and int(b) <= 53 and 1800 < int(a) < 2200
        return dict.fromkeys(ORDERS, _day(int(a), b) if len(b) <= 2 else None) | {
            FISCAL: int(a) if follows else None,
            PERIOD: 100 * int(a) + int(b) if week else None,
        }
    if len(b) == 4:
        week = len(a) == 2 and int(a) <= 53 and 1900 < int(b) < 2100
        return dict.fromkeys(ORDERS, _day(int(b), a)) | {
            PERIOD: 100 * int(b) + int(a) if week else None
        }
    if found[2] not in "/." and len(a + b) < 4:  # more likely a score or a range
        return {}
    return {MONTH_AND_YEAR: _day(full_year(b), a), YEARLESS: _day(2000, a, b) or _day(2000, b, a)}


def _period(text: str) -> Mapping[str, int | None]:
    if found := _FISCAL.fullmatch(text):
        return {FISCAL: full_year(found[1])}
    if (found := re.fullmatch(_PART, text)) and found["part"] not in "qhp":
        return {YEARLESS: int(found["number"])}
    if not (found := next(filter(None, (form.fullmatch(text) for form in _PERIODS)), None)):
        return {}
    year, number = full_year(found["year"]), int(found["number"])
    if number > {"q": 4, "h": 2, "p": 13}.get(found["part"], 53):
        return {}
    if weekday := found.groupdict().get("weekday"):
        with contextlib.suppress(ValueError):
            day = datetime.date.fromisocalendar(year, number, int(weekday))
            return dict.fromkeys(ORDERS, day.toordinal())
    if found["part"] == "q" and not found["fiscal"] and len(text) <= 7:
        return dict.fromkeys(ORDERS, _day(year, 3 * number - 2))
    return {PERIOD: 100 * year + number}


def _named(text: str) -> Mapping[str, int | None]:
    words = _WORDS.findall(text)
    months = [MONTHS[word] for word in words if word in MONTHS]
    numbers = [word.lstrip("'") for word in words if word.lstrip("'").isdecimal()]
    if len(months) != 1 or len(numbers) not in (1, 2) or len(words) != len(numbers) + 1:
        return {}
    (month,), first, last = months, numbers[0], numbers[-1]
    if len(numbers) == 1:
        if len(first) == 4 or "'" in text:
            return dict.fromkeys(ORDERS, _day(full_year(first), month))
        return {MONTH_AND_YEAR: _day(full_year(first), month), YEARLESS: _day(2000, month, first)}
    year_first, year_last = _day(full_year(first), month, last), _day(full_year(last), month, first)
    if len(first) == 4 or len(last) == 4:
        return dict.fromkeys(ORDERS, year_first if len(first) == 4 else year_last)
    return {"dmy": year_last, "mdy": year_last, "ymd": year_first}


def kind(text: str) -> str | None:
    """A day or a period is a "date", and a time of day alone is a "clock"."""
    stamp = split(text) if re.search(r"\d", text) else None
    if stamp is None or not stamp.day:
        return stamp and "clock"
    return "date" if readings(stamp.day) else None


def fitting(days: Sequence[str]) -> tuple[set[str], str | None]:
    """The readings that fit all of the days, and if there is none, the day that is to blame."""
    fits = [readings(day) for day in days]
    names = (*ORDERS, MONTH_AND_YEAR, PERIOD, FISCAL, YEARLESS)
    counts = {name: sum(name in fit for fit in fits) for name in names}
    best = max(counts, key=lambda name: counts[name])
    odd = next((day for day, fit in zip(days, fits, strict=True) if best not in fit), None)
    return {name for name, count in counts.items() if count == len(days)}, odd


def choose(name: str, days: Sequence[str], fits: set[str], order: str | None) -> str:
    """The reading of column `name`, among those that fit. `days` are distinct, in file order."""
    keys = {fit: [readings(day)[fit] for day in days] for fit in fits}
    if FISCAL in fits and (len(days) > 1 or len(fits) == 1):
        return FISCAL
    if {MONTH_AND_YEAR, YEARLESS} <= fits:
        return MONTH_AND_YEAR if _has_years(days, keys[MONTH_AND_YEAR], order) else YEARLESS
    orders = [fit for fit in ORDERS if fit in fits]
    if not orders:
        return max(fits)
    if order is not None:
        return order
    if "ymd" in orders[1:]:
        # 21/03/04, 21/03/05 may be days with the year first. They are if that brings them closer,
        # and the usual order would shuffle them.
        usual, other = keys[orders[0]], keys["ymd"]
        closer = max(other) - min(other) < max(usual) - min(usual)
        if not closer or usual in (sorted(usual), sorted(usual, reverse=True)):
            orders.remove("ymd")
    if orders == ["dmy", "mdy"] and "." in days[0]:  # with dots, the day is always first
        return "dmy"
    for rival in orders[1:]:
        for day, one, another in zip(days, keys[orders[0]], keys[rival], strict=True):
            if one != another:
                raise InputError(
                    f"The dates in column {name!r} are ambiguous: {day!r} may be "
                    f"{datetime.date.fromordinal(one)} or {datetime.date.fromordinal(another)}, "
                    f"and no other date settles it. Give --date-order {orders[0]} or "
                    f"--date-order {rival}."
                )
    return orders[0]


def _has_years(days: Sequence[str], ordinals: Sequence[int], order: str | None) -> bool:
    """Whether the number in `21-Jan` or `Jan-21` is a year, which turns slower than the month."""
    month_first = not days[0][0].isdecimal()
    if order is not None and any(map(str.isalpha, days[0])):
        return order == ("dmy" if month_first else "ymd")
    pairs = list(itertools.pairwise(map(datetime.date.fromordinal, ordinals)))
    years = [abs(a.year - b.year) for a, b in pairs if a.year != b.year]
    if not years:  # as a spreadsheet writes the months of one year
        return month_first and "-" in days[0]
    return 2 * len(years) <= len(pairs) and 2 * years.count(1) > len(years)
