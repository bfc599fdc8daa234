"""A batch as text. It opens with the series that changed, and stays short however many they are."""

from collections.abc import Sequence
from typing import Any

from jaxcp._display import text
from jaxcp._posterior import summary
from jaxcp._posterior.posterior import Posterior

MOST_SERIES = 20
_MOST_CHANGES = 3  # of one series
_MOST_NAMES = 8
_MOST_FAILURES = 5


def surest(post: Posterior) -> list[dict[str, Any]]:
    """The most probable changes of one series, in the order of time."""
    listed = post._reported
    which = (-listed.probabilities.round(3)).argsort(kind="stable")[:_MOST_CHANGES]
    entries = listed.entries(sorted(which.tolist()))
    if len(listed) > len(entries):
        entries[-1]["more"] = len(listed) - len(entries)
    return entries


def changed(shown: Sequence[tuple[Any, Posterior]], count: int, total: int) -> list[str]:
    """The opening lines, given the first few of the `count` series that changed."""
    order = ", the clearest first:" if count > 1 else ":" if count else "."
    lines = [f"{count:,} of {total:,} series changed{order}"]
    if rows := [(name, entry) for name, post in shown for entry in surest(post)]:
        labelled = any(post._timeline.stamps is not None for _, post in shown)
        lines += ["", *summary.changes(rows, len(rows), labelled), ""]
    if count > len(shown):
        lines.append(f"{count - len(shown):,} more changed. The table of changes has them all.")
    return lines


def others(names: Any, steady: Any, failed: Any, status: Any) -> list[str]:
    """The lines on the series with no change and on those with no answer, given by position."""
    lines = []
    if len(steady):
        some = ", ".join(text.shortened(names[i], 40) for i in steady[:_MOST_NAMES])
        more = f" and {len(steady) - _MOST_NAMES:,} more" * (len(steady) > _MOST_NAMES)
        lines.append(f"No change in {some}{more}.")
    lines += [f"No answer for {names[i]}: {status[i]}" for i in failed[:_MOST_FAILURES]]
    if len(failed) > _MOST_FAILURES:
        lines.append(f"No answer for {len(failed) - _MOST_FAILURES:,} more. Their status says why.")
    return list(map(text.printable, lines))
