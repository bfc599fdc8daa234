"""Numbers and missing values, as people spell them."""

import re

MISSING = frozenset(
    {"", "-", "--", "–", "—", ".", "..", "?", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null"}
    | {"none", "nil", "missing", "\\n", "#n/a", "#na", "#div/0!", "#value!", "#num!", "#null!"}
    | {"#ref!", "#name?", "#nv", "...", "…", ":", "undefined", "no data"}
)
FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
LONGEST = 80  # characters in a number or a date

SPACES = " \u00a0\u202f\u2009'’"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
CURRENCY = "$€£¥₹"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+−–])?\s*[{CURRENCY}]?\s*(?P<late>[-−])?"
    rf"(?P<digits>[.,]?\d[\d.,{SPACES}]*?)(?P<exponent>[eE][-+]?\d+)?"
    rf"\s*(?P<unit>[%{CURRENCY}])?(?P<trailing>-)?(?(open)\))"
)
_BODY = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}{SPACES}]\d{{3}})+|[1-9]\d?(?:{re.escape(other)}\d\d)+"
        rf"{re.escape(other)}\d{{3}})(?:{re.escape(mark)}\d*)?"
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {mark: str.maketrans(mark, ".", other + SPACES) for mark, other in (".,", ",.")}


def unwrapped(text: str) -> str:
    """A cell without what keeps a spreadsheet from converting it, as in `="012"` and `'012`."""
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text[1:] if text.startswith("'") and len(text) > 3 else text


def parse_number(text: str, mark: str) -> float | None:
    """The number in `text`, whose decimal mark is `mark`, or None if there is none."""
    if len(text) > LONGEST:
        return None
    text = unwrapped(text)
    found = _DRESSED.fullmatch(text if text.isascii() else text.translate(_FULL_WIDTH))
    if found is None:
        infinite = re.fullmatch(r"[-+]?inf(inity)?", text, re.IGNORECASE | re.ASCII)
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
