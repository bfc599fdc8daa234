"""The flags that name a model and a prior on changes."""

import argparse
import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import jaxcp
from jaxcp._errors import InputError
from jaxcp._models.contract import Model
from jaxcp._seasons.clock import DAYS

# Classes by name, so that only the one that is used is imported.
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "normal": ("Normal", {}),
    "mean": ("Normal", {"vary": "mean"}),
    "variance": ("Normal", {"vary": "variance"}),
    "sparse": ("Normal", {"sparse": True}),
    "trend": ("Trend", {}),
    "regression": ("Regression", {}),
    "autoregression": ("Autoregression", {}),
    "ranks": ("Ranks", {}),
    "poisson": ("Poisson", {}),
    "poisson-trend": ("Poisson", {"trend": True}),
    "binomial": ("Binomial", {}),
    "negative-binomial": ("NegativeBinomial", {}),
    "negative-binomial-trend": ("NegativeBinomial", {"trend": True}),
    "multinomial": ("Multinomial", {}),
    "markov": ("Markov", {}),
    "exponential": ("Exponential", {}),
    "shifted-exponential": ("ShiftedExponential", {}),
    "gamma": ("Gamma", {"shape": "estimate"}),
}
OPTIONS = ("vary", "prior", "errors", "degree", "order", "successes")


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The flags among `names` that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def refuse(arguments: argparse.Namespace, names: Iterable[str]) -> None:
    """Refuse any of these flags that the user set."""
    for name in given(arguments, names):
        raise InputError(
            f"--{name.replace('_', '-')} does not apply to --model {arguments.model}. Leave it "
            "out, or name another model."
        )


def model_of(arguments: argparse.Namespace) -> Model | None:
    """The model that the flags name, or None for the default."""
    options = given(arguments, OPTIONS)
    named, preset = MODELS.get(arguments.model, ("", {}))
    kind = getattr(jaxcp, named) if named else None
    fields = [field.name for field in dataclasses.fields(kind)] if kind else []
    refuse(arguments, (name for name in options if name not in fields))
    return kind(**preset | options) if kind else None


def changes_of(text: str | None) -> Any:
    """Read --changes: a count, a range with both ends, a rate, "epidemic" or "any"."""
    if text is None or text == "any":
        return None
    if found := re.fullmatch(r"(\d+)(?:\.\.(\d+))?", text):
        return range(int(found[1]), int(found[2] or found[1]) + 1)
    if re.fullmatch(r"0?\.\d+|\d(\.\d+)?e-\d+", text):
        return jaxcp.Rate(float(text))
    if text == "epidemic":
        return jaxcp.Epidemic()
    raise InputError(
        f"--changes {text} is not understood. Give a count (1), a range (0..4), a rate (0.01), "
        "epidemic or any."
    )


def season_of(text: str | None) -> Any:
    """Read --season: "auto", "none", or periods joined by +."""
    if text is None or text.lower() in ("auto", "none"):
        return "auto" if (text or "auto").lower() == "auto" else None
    parts = [part.strip().lower() for part in re.split(r"[+,]", text)]
    periods = [float(part) if re.fullmatch(r"\d+(\.\d+)?", part) else part for part in parts]
    if not all(one in DAYS if isinstance(one, str) else one >= 2 for one in periods):
        raise InputError(
            f"--season {text} is not understood. Give a period of at least 2 rows (7), day, week "
            "or year, several (day+week), auto or none."
        )
    return [int(one) if isinstance(one, float) and one % 1 == 0 else one for one in periods]
