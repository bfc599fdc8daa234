"""The reliability plot of the default on the simulated series.

python -m bench.reliability docs/reliability.png
"""

import argparse
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jaxcp
from bench import simulated
from jaxcp._posterior import estimate

WINDOW = 10
SLIGHT = 0.02  # a window with fewer expected changes than this is in the lowest bin regardless
EDGES = np.array([0, SLIGHT, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1])
ANY_SIZE = "steps of any size"
TITLES = {
    "window": f"A change in a fixed window of {WINDOW} rows",
    "reported": "A change near a reported one",
    "interval": "A change in a reported 90% interval",
}


class Event(NamedTuple):
    kind: str
    group: str
    claimed: float
    happened: bool


def events(post: jaxcp.Posterior, true: list[int], group: str) -> Iterator[Event]:
    """What one posterior claims, and whether it is so."""

    def event(kind: str, start: int, stop: int) -> Event:
        claimed = float(post.change_probs[start:stop].sum())
        claimed = post.probability_between(start, stop) if claimed > SLIGHT else claimed
        return Event(kind, group, claimed, any(start <= change < stop for change in true))

    for start in range(0, len(post.change_probs), WINDOW):
        yield event("window", start, start + WINDOW)
    intervals, starts, stops, *_ = estimate.reaches(post.change_probs, post.changes)
    for (low, high), start, stop in zip(
        intervals.tolist(), starts.tolist(), stops.tolist(), strict=True
    ):
        yield event("reported", start, stop)
        yield event("interval", low, high + 1)


def simulate(count: int, long_count: int) -> Iterator[Event]:
    """The events of `count` series of each short kind, and of `long_count` long ones."""
    groups = {
        "no change": [(recipe, count) for recipe in simulated.NO_CHANGE.values()],
        "one change": [(recipe, count) for recipe in simulated.ONE_CHANGE.values()],
        ANY_SIZE: [(simulated.any_size, 7 * count)],
        "25 changes": [(simulated.wandering, long_count)],
    }
    for group, recipes in groups.items():
        for recipe, number in recipes:
            for y, true in simulated.cases(recipe, number):
                yield from events(jaxcp.detect(y, progress=False), true, group)


def populations(found: list[Event]) -> dict[str, list[Event]]:
    """A probability can only be right for a population, and these two lie on either side."""
    return {
        "no change, or clear ones": [event for event in found if event.group != ANY_SIZE],
        ANY_SIZE: [event for event in found if event.group == ANY_SIZE],
    }


def binned(found: list[Event]) -> Iterator[tuple[float, int, int]]:
    """For each bin that has events: the mean claim, how many happened, and how many there are."""
    claimed = np.array([event.claimed for event in found])
    happened = np.array([event.happened for event in found])
    bins = np.searchsorted(EDGES[1:-1], claimed)
    for chosen in (bins == each for each in np.unique(bins)):
        yield float(claimed[chosen].mean()), int(happened[chosen].sum()), int(chosen.sum())


def draw(found: list[Event]) -> Any:
    """One panel for each kind of event, with 95% intervals for the observed rates."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.9), layout="constrained")
    for ax, (kind, title) in zip(figure.subplots(1, 3, sharey=True), TITLES.items(), strict=True):
        ax.plot([0, 1], [0, 1], color="0.7", linewidth=1)
        own = populations([event for event in found if event.kind == kind])
        for colour, (name, members) in zip(("C0", "C1"), own.items(), strict=True):
            claimed, hits, counts = np.array(list(binned(members))).T
            ends = [
                stats.binomtest(int(k), int(n)).proportion_ci()
                for k, n in zip(hits, counts, strict=True)
            ]
            ax.vlines(claimed, *np.transpose(ends), color=colour)
            ax.plot(claimed, hits / counts, "o", color=colour, markersize=4, label=name)
        ax.set(title=title, xlabel="probability given")
    figure.axes[0].set_ylabel("share that happened")
    figure.axes[0].legend(frameon=False)
    return figure


def table(found: list[Event]) -> Iterator[str]:
    """The mean claim and the observed rate, by kind of event and then by group and by bin."""
    for kind, title in TITLES.items():
        own = [event for event in found if event.kind == kind]
        yield title
        for group in dict.fromkeys(event.group for event in own):
            claimed, happened = np.array([event[2:] for event in own if event.group == group]).T
            yield f"  {group}: {claimed.mean():.4f} given, {happened.sum():.0f} of {len(claimed)}"
        for name, members in populations(own).items():
            for claim, hits, count in binned(members):
                happened = f"{hits / count:.4f} happened ({hits} of {count})"
                yield f"  {name}: {claim:.4f} given, {happened}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the image to write")
    parser.add_argument("--series", type=int, default=200, help="of each kind with 300 rows")
    parser.add_argument("--long", type=int, default=20, help="series with 5,000 rows")
    arguments = parser.parse_args()
    found = list(simulate(arguments.series, arguments.long))
    draw(found).savefig(arguments.output, dpi=100)
    print("\n".join(table(found)))


if __name__ == "__main__":
    main()
