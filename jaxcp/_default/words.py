"""What the default assumed, in sentences for the summary."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._default.explanations import Choice
from jaxcp._inputs.timeline import Timeline, plain
from jaxcp._numerics.host import Indices

_SHOWN = 6
_SCALES = {
    "values": "",
    "counts": " The values are counts, whose variance follows their mean.",
    "ranks": " The noise is far from normal, so changes are sought in the ranks.",
    "logarithms": " The noise varies with the level, so changes are sought on a logarithmic scale.",
}


def _noise(choice: Choice, exact: bool) -> str:
    explanation = choice.explanation
    strength = f" (autocorrelation {explanation.rho:g})" if exact else ""
    seen = ", seen through noise," if explanation.theta else ""
    return {
        "steps": "steps in independent noise",
        "stairs": "steps in independent noise",
        "lines": "levels or lines in independent noise, whose spread may change",
        "correlated": f"levels or lines in correlated noise{strength}",
        "walk": f"a random walk{seen} with jumps and changes of drift",
        "smooth": "a level that wanders smoothly, with jumps",
        "overview": "a wandering series that keeps to levels or lines over long stretches",
    }[explanation.name]


def _listed(items: Sequence[Any]) -> str:
    more = f" and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else ""
    return ", ".join(map(str, items[:_SHOWN])) + more


def assumed(choices: Mapping[Any, Choice]) -> list[str]:
    """A sentence for each explanation, which names its columns if they differ."""
    groups = collections.defaultdict(list)
    for name, choice in choices.items():
        groups[f"{_noise(choice, len(choices) == 1)}.{_SCALES[choice.scale]}"].append(name)
    if len(groups) == 1:
        return [f"Read as {sentence}" for sentence in groups]
    return [
        f"{'Columns' if len(names) > 1 else 'Column'} {_listed(names)}: read as {sentence}"
        for sentence, names in groups.items()
    ]


def rows(
    timeline: Timeline, outliers: Indices, stuck: NDArray[np.bool_], closed: NDArray[np.bool_]
) -> list[str]:
    """Sentences on the rows that were not read as they are."""
    found = []
    if len(outliers):
        labels = [plain(label) for label in timeline.labels(outliers[: _SHOWN + 1])]
        found.append(f"Taken as outliers: {_listed(labels + [0] * (len(outliers) - len(labels)))}.")
    if stuck.any():
        found.append(f"Counted once: {stuck.sum():,} rows that repeat the reading before them.")
    if closed.any():
        found.append(f"Left out: {closed.sum():,} rows in the season's closed or quiet times.")
    return found
