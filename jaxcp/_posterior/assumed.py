"""What was assumed of a series before inference, in sentences."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcp._inputs.timeline import Timeline, plain

_SHOWN = 6


def sentences(diagnostics: Mapping[str, Any], timeline: Timeline) -> list[str]:
    """The season, the default's explanation, and the rows that were not read as they are."""
    found = _season(timeline) + _explanations(diagnostics.get("explanations", ()), timeline)
    if rows := diagnostics.get("outliers"):
        labels = [plain(label) for label in timeline.labels(np.array(rows[:_SHOWN]))]
        found.append(f"Taken as outliers: {_listed(labels, len(rows))}.")
    if count := diagnostics.get("stuck_rows"):
        found.append(f"Counted once: {count:,} rows that repeat the reading before them.")
    if count := diagnostics.get("closed_rows"):
        found.append(f"Left out: {count:,} rows in the season's closed or quiet times.")
    return found


def _listed(items: Sequence[Any], count: int) -> str:
    more = f" and {count - _SHOWN:,} more" if count > _SHOWN else ""
    return ", ".join(map(str, items[:_SHOWN])) + more


def _season(timeline: Timeline) -> list[str]:
    if (season := timeline.season) is None:
        return []
    kinds = {c.proportional for c in season.cycles if len(c.frequencies)}
    kind = " or ".join("proportional" if one else "additive" for one in sorted(kinds))
    periods = " and ".join(f"{period:g}" for period in season.periods)
    noun = "Seasons" if len(season.periods) > 1 else "A season"
    return [f"{noun} of {periods} rows, {kind}, taken out first. Levels are without it."]


def _explanations(each: Sequence[str | None], timeline: Timeline) -> list[str]:
    """One sentence for each explanation, which names its columns if they differ."""
    groups = collections.defaultdict(list)
    for name, explanation in zip(timeline.columns or range(len(each)), each, strict=False):
        if explanation:
            groups[explanation].append(name)
    if len(groups) == 1:
        return [f"Read as {explanation}." for explanation in groups]
    return [
        f"Column{'s' * (len(names) > 1)} {_listed(names, len(names))}: read as {explanation}."
        for explanation, names in groups.items()
    ]
