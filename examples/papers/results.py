"""Published figures on what changed: parameters, their differences, and tests of a hypothesis."""

from collections.abc import Iterable, Iterator

import jaxcp


def _row(example: str, quantity: str, printed: str, values: Iterable[float]) -> tuple[str, ...]:
    """`values`, each with as many decimals as the paper prints."""
    decimals = (len(figure.partition(".")[2]) for figure in printed.split())
    computed = (f"{value:.{places}f}" for value, places in zip(values, decimals, strict=True))
    return example, quantity, printed, " ".join(computed)


def rows() -> Iterator[tuple[str, ...]]:
    """(example, quantity, printed, computed)."""
    deaths = jaxcp.datasets.load("illinois_traffic")["change_in_deaths"]
    post = jaxcp.detect(deaths, jaxcp.Normal(vary="mean", prior="reference"), changes=1, min_size=1)
    yield _row(
        "Illinois traffic, Lee and Heghinian",
        "density of the shift at -3.2, -2, -1.65, 0, 1.4",
        ".0698 .4300 .4701 .0939 .0179",
        post.difference("mean").pdf([-3.2, -2, -1.65, 0, 1.4]),
    )

    lines = jaxcp.Regression(vary="coefficients", prior="reference")
    dose, response = jaxcp.datasets.load("warfarin").values()
    position = jaxcp.detect(response, lines, x=dose, changes=1, min_size=2).location()
    example, verdict = "warfarin, Holbert ex. 5.1", position.test([5, 6, 7])
    figures = position.mode, position.median, position.mean, position.std**2
    yield _row(example, "mode, median, mean and variance", "7 6 6.04998 1.09669", figures)
    tested = verdict.odds, verdict.probability, verdict.density_ratio
    yield _row(example, "{5, 6, 7}: odds, probability, density ratio", "10.586 .914 1.000", tested)

    sales = jaxcp.datasets.load("stock_exchanges")
    post = jaxcp.detect(sales["bse"], lines, x=sales["nyamse"], changes=1, min_size=3)
    for segment, printed in enumerate(("-110.31 .0178", "11.075 .0067")):
        yield _row(
            "stock exchanges, Schoeman ex. 3.8.5",
            f"coefficients {('before', 'after')[segment]} a change at 23",
            printed,
            post.parameter("coefficients", segment, given=[23]).mean,
        )
