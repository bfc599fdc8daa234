"""Numbers and missing values, as people spell them."""

import re
from collections.abc import Iterable

MISSING = frozenset(
    {"", "-", "--", "–", "—", ".", "..", "?", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null"}
    | {"none", "nil", "missing", "\\n", "#n/a", "#na", "#div/0!", "#value!", "#num!", "#null!"}
)
FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}

_SPACES = " \u00a0\u202f\u2009'’"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_CURRENCY = "$€£¥₹"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+−–])?\s*[{_CURRENCY}]?\s*(?P<late>[-−])?"
    rf"(?P<digits>[.,]?\d[\d.,{_SPACES}]*?)(?P<exponent>[eE][-+]?\d+)?"
    rf"\s*(?P<unit>[%{_CURRENCY}])?(?P<trailing>-)?(?(open)\))"
)
_BODY = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+|[1-9]\d?(?:{re.escape(other)}\d\d)+"
        rf"{re.escape(other)}\d{{3}})(?:{re.escape(mark)}\d*)?"
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in (".,", ",.")}


def parse_number(text: str, mark: str) -> float | None:
    """The number in `text`, whose decimal mark is `mark`, or None if there is none."""
    found = _DRESSED.fullmatch(text if text.isascii() else text.translate(_FULL_WIDTH))
    if found is None:
        infinite = text.lower().lstrip("+-") in ("inf", "infinity")
        return float(text) if infinite else FLAGS.get(text.lower())
    if not _BODY[mark].fullmatch(found["digits"]):
        return None
    value = float(found["digits"].translate(_GROUPING[mark]) + (found["exponent"] or ""))
    negative = (
        found["open"] or found["late"] or found["trailing"] or found["sign"] not in (None, "+")
    )
    return (-value if negative else value) / (100 if found["unit"] == "%" else 1)


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that is a number under only one, or None if no cell is."""
    for text in cells:
        if "." in text or "," in text:
            point, comma = parse_number(text, "."), parse_number(text, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
    return None
