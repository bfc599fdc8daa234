"""Published figures on two straight lines: where they cross, and where they meet."""

from collections.abc import Iterator

import jaxcp

_WARFARIN = (
    ("5.2", (0.961674, 0), "4.89", "4.54 5.31 4.46 5.43 4.28 5.79"),
    ("5.3", None, "4.60", "4.04 5.17 3.85 5.33 3.32 5.78"),
)


def rows() -> Iterator[tuple[str, ...]]:
    """(example, quantity, printed, computed)."""
    dose, response = jaxcp.datasets.load("warfarin").values()
    for number, after, mode, regions in _WARFARIN:
        model = jaxcp.Regression(vary="coefficients", prior="reference", after=after)
        crossing = jaxcp.detect(response, model, x=dose, changes=1, min_size=2).intersection()
        example = f"warfarin, Holbert ex. {number}"
        yield example, "mode of the intersection", mode, f"{crossing.mode:.2f}"
        ends = [end for level in (0.9, 0.95, 0.99) for pair in crossing.hpd(level) for end in pair]
        yield example, "HPD 90%, 95%, 99%", regions, " ".join(f"{end:.2f}" for end in ends)

    wind, output = jaxcp.datasets.load("windmill").values()
    fit = jaxcp.switchpoint(output, wind, prior="reference")
    example, place = "windmill, Schoeman ex. 3.8.4", fit.location
    yield example, "mean of the switchpoint", "4.4264", f"{place.mean:.4f}"
    yield example, "P(4.1 to 4.6)", ".5586", f"{place.cdf(4.6) - place.cdf(4.1):.4f}"
    yield example, "no switchpoint", "8.945e-5", f"{1 - fit.prob_change:.3e}"
    yield (
        example,
        "slopes (ours are medians)",
        ".626 .148",
        "{:.3f} {:.3f}".format(*fit.slopes.median),
    )
