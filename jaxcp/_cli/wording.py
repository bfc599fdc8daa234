"""The library's errors and warnings, reworded to name flags and not Python's arguments."""

import argparse
import re

from jaxcp._cli.models import MODELS

_CLASSES = {kind: name for name, (kind, _) in reversed(MODELS.items())}
_SHAPES = ("Constant", "Weibull", "Step", "BurnIn", "WearOut", "Bathtub")
_VALUE = (
    r"""range\((?:(\d+), )?(\d+)\)|"([^"]*)"|'([^']*)'|(-?\d+(?:\.\d+)?(?:e-?\d+)?)(?:\.\.\.)?"""
)
_QUOTED = re.compile(r"""(?<![\w=])('[^']*'|"[^"]*")(?!\w)""")  # names and cells from the file
_PYTHON = re.compile(r"\w=|jaxcp\.[a-zA-Z]|\w\(\)|diagnostics\[")
_PHRASES = {
    r"Choose a column, or use detect_batch for many series": "Give --column or --each",
    r"needs (\w+)\. Give \1=, with an entry for each row": r"needs --\1. Give it a column",
    r"does not use (x|trials|exposure|observed|weights)\b": r"does not use --\1",
    r"Convert y to numbers": "Name a column of numbers with --column",
    r"has NaN in y\b[^.]*": "has a missing value in a column that is used",
    r"(or )?use NaN for what is missing": r"\1give --missing with that text",
    r"Give \(n,\)": "Give --column once",
    r"(?<![=\w])(min_size|min_run|min_jump|min_percent|min_probability)\b(?!=)": lambda found: (
        f"--{found[1].replace('_', '-')}"
    ),
    r"Give index=, or the period": "Give --time, or the period",
    r"season=None": 'season="none"',
    r"\bwithin=": "intersection=",
    r"(^|(?<=\. ))y (?=has|is|lies|varies)": "The signal ",
    r"\b(of|but|fit|like|and) y\b(?!\[)|(?<=: )y\b(?= is| has)": lambda found: (
        f"{found[1] or ''} the signal".lstrip()
    ),
    r"^(threshold) is\b": r"--\1 is",
    r"^Rate's probability is": "--changes is",
    r"\bA Rate\b": "A probability as --changes",
    r" or a Gamma\b|, or one for each row|, or give the model a prior with numbers": "",
    r'prior="auto" is scaled': "the prior is scaled",
    r"Check that observed": "Check that --observed",
    r"jaxcp\.switchpoint\(y, x\)": "--model switchpoint",
    r"jaxcp\.hazard\.compare": "--compare",
    r"(?:changes=)?jaxcp\.Rate\(([\d.e-]+)\)": r"changes=\1",
    r"(?:changes=)?jaxcp\.Rate\(\.*\)": "changes=any",
}


def in_flags(message: str, arguments: argparse.Namespace) -> str:
    """A message in the terms of the command line.

    A remedy that has no flag is dropped if the sentence has another, and else marked as Python's.
    """
    if re.search(r"(?<![\w-])--[a-z]", message):  # written for the command line
        return message
    quoted: list[str] = []

    def hide(found: re.Match[str]) -> str:
        quoted.append(found[0])
        return f"\0{len(quoted) - 1}\0"

    def flag(found: re.Match[str]) -> str:
        if found[1] not in vars(arguments):
            return found[0]
        start, stop, *texts = found.groups()[1:]
        value = next(filter(None, texts), "")
        if stop:
            value = "..".join(map(str, sorted({int(start or 0), max(int(stop) - 1, 0)})))
        return f"--{found[1].replace('_', '-')} {value}".strip()

    text = _QUOTED.sub(hide, message)
    for pattern, phrase in _PHRASES.items():
        text = re.sub(pattern, phrase, text)  # type: ignore[call-overload]
    if "shape" in vars(arguments):
        text = re.sub(rf"({'|'.join(_SHAPES)})\(\)", _shape_flag, text)
    else:
        pattern = rf"(?:model=)?(?:jaxcp\.)?\b({'|'.join(_CLASSES)})(?:\(\)|(?<=use Normal))"
        text = re.sub(pattern, lambda found: f"--model {_CLASSES[found[1]]}", text)
    text = re.sub(rf"(?<![^\s(])(\w+)=(?:{_VALUE}|(?![\w\[({{]))", flag, text)
    cause, *remedies = re.split(r"(?<=\.) (?=[A-Z])", text)
    text = " ".join([cause, *map(_without_python, remedies)])
    return re.sub(r"\x00(\d+)\x00", lambda found: quoted[int(found[1])], text)


def _shape_flag(found: re.Match[str]) -> str:
    return f"--shape {re.sub(r'(?<=.)(?=[A-Z])', '-', found[1]).lower()}"


def _without_python(sentence: str) -> str:
    sentence = re.sub(r"\b\w+= or (?=--)| or \w+=(?=[ ,.])", "", sentence)
    if not _PYTHON.search(sentence):
        return sentence
    first, *others = re.split(r", (?:or |(?=use |give ))(?![^(]*\))", sentence.removesuffix("."))
    kept = [clause for clause in (first, *others) if not _PYTHON.search(clause)]
    if not kept:
        return f"In Python: {sentence[0].lower()}{sentence[1:]}"
    text = ", or ".join(kept) + "."
    if kept[0] != first and text.startswith("--"):
        return f"Give {text}"
    return text[0].upper() + text[1:]
