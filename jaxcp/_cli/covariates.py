"""`jaxcp detect` for changes along a covariate: switchpoints, thresholds and lines that cross."""

import argparse
from collections.abc import Mapping
from typing import Any

import jaxcp
from jaxcp._cli import models, tables
from jaxcp._display.result import Result
from jaxcp._errors import InputError
from jaxcp._posterior.posterior import Posterior

# The settings that each takes. Neither reads the order of the rows.
MODELS = {"switchpoint": ("prior", "seed", "changes"), "threshold": ("prior", "vary", "min_size")}
_FLAGS = (
    *models.OPTIONS,
    *tables.FLAGS,
    *(
        "time",
        "by",
        "each",
        "trials",
        "exposure",
        "observed",
        "weights",
        "changes",
        "min_size",
        "method",
        "season",
        "seed",
    ),
)


def check(arguments: argparse.Namespace) -> None:
    """Refuse flags that the model would ignore, or the lack of one that it needs."""
    model, x, z = arguments.model, arguments.x or (), arguments.z or ()
    if model != "threshold":
        models.refuse(arguments, ["z"])
    if model != "regression":
        models.refuse(arguments, ["intersection"])
    if model in MODELS:
        models.refuse(arguments, (flag for flag in _FLAGS if flag not in MODELS[model]))
    if model == "threshold" and len(z) not in (1, 2):
        raise InputError(
            "--model threshold needs what sets the regime. Give --z one column or two."
        )
    if (model == "switchpoint" or arguments.intersection) and len(x) != 1:
        flag = "--intersection" if arguments.intersection else "--model switchpoint"
        raise InputError(f"{flag} needs one regressor, not {len(x)}. Give --x one column.")
    if arguments.intersection and (arguments.by not in (None, "none") or arguments.each):
        raise InputError("--intersection takes one series. Leave out --by and --each.")


def solve(arguments: argparse.Namespace, y: Any, columns: Mapping[str, Any]) -> Result:
    """The result of one of `MODELS`."""
    if y.ndim > 1:
        raise InputError(
            f"--model {arguments.model} takes one signal, not {y.shape[1]}. Name it with --column."
        )
    settings = models.given(arguments, MODELS[arguments.model])
    if arguments.model == "switchpoint":
        settings["changes"] = models.changes_of(arguments.changes)
        return jaxcp.switchpoint(y, columns["x"], **settings)
    return jaxcp.threshold(y, columns.get("x"), columns["z"], **settings)


class Crossed(Result):
    """A posterior, with where the lines cross at each of its changes or the reason why not."""

    def __init__(self, post: Posterior, within: str) -> None:
        self._post, self._within = post, within
        self._crossings: list[Result | str] = []
        for change in range(len(post.changes)):
            try:
                self._crossings.append(post.intersection(change, within=within))
            except InputError as error:
                if len(post.changes) == 1:
                    raise
                self._crossings.append(str(error))

    def _title(self) -> str:
        return self._post._title()

    def _columns(self) -> Mapping[str, Any]:
        return self._post._columns()

    def summary(self) -> str:
        parts = [
            f"Where the lines cross at the change at {index}, within the {self._within}:\n"
            + (f"No answer: {found}" if isinstance(found, str) else found.summary())
            for index, found in zip(self._post.changes, self._crossings, strict=True)
        ]
        return "\n\n".join([self._post.summary(), *(parts or ["No change, so no lines cross."])])

    def to_dict(self) -> dict[str, Any]:
        crossings = [
            {"status": found} if isinstance(found, str) else {"status": "ok", **found.to_dict()}
            for found in self._crossings
        ]
        return self._post.to_dict() | {"intersections": crossings}

    def plot(self, ax: Any = None) -> Any:
        """The posterior's own picture."""
        return self._post.plot(ax)
