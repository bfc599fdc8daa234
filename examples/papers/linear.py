"""The papers' examples for normal models with one column and independent errors."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

import jaxcp

Row = tuple[str, str, str, str]
LINES = jaxcp.Regression(vary="coefficients", prior="reference")
OLYMPICS = {  # tables 3.5 and 3.6: the counts, the best pair and its probability
    "high_jump": ("0.0003 0.9169 0.0828", "(2, 10)", "0.0778"),
    "pole_vault": ("0.0000 0.1574 0.8425", "(4, 14)", "0.3570"),
    "long_jump": ("0.0820 0.8288 0.0891", "(2, 15)", "0.1708"),
    "triple_jump": ("0.2786 0.6340 0.0874", "(10, 16)", "0.1457"),
}


def figures(values: Iterable[Any], digits: int = 4) -> str:
    return " ".join(f"{value:.{digits}f}" for value in values)


def none(y: Any, x: Any, trained: int, min_size: int) -> str:
    """P(no change) by the fractional Bayes factor that trains on so many rows."""
    factor = jaxcp.Fractional(trained / len(y))
    post = jaxcp.detect(y, LINES, x=x, changes=range(2), min_size=min_size, bayes_factor=factor)
    return figures(post.count_probs[:1])


def illinois() -> Iterator[Row]:
    y = jaxcp.datasets.load("illinois_traffic")["change_in_deaths"]
    post = jaxcp.detect(y, jaxcp.Normal(vary="mean", prior="reference"), changes=1, min_size=1)
    name = "Illinois traffic, Lee and Heghinian"
    printed = "0.0548 0.0733 0.0512 0.4531 0.1217 0.0891 0.1118 0.0449"
    yield name, "p(1..8)", printed, figures(post.change_probs[1:])


def warfarin() -> Iterator[Row]:
    data, name = jaxcp.datasets.load("warfarin"), "Warfarin, Holbert ex. 5.1"
    y, x = data["factor_vii"], data["log_concentration"]
    probs = jaxcp.detect(y, LINES, x=x, changes=1, min_size=2).change_probs
    printed = (
        "0.002121 0.011831 0.034446 0.281910 0.266278 0.365501 "
        "0.035950 0.001142 0.000376 0.000322 0.000048 0.000075"
    )
    yield name, "p(2..13)", printed, figures(probs[2:14], 6)
    position = np.arange(len(y))
    moments = probs @ position, probs @ (position - probs @ position) ** 2
    yield name, "mean, variance", "6.04998 1.09669", figures(moments, 5)
    yield name, "P({5, 6, 7})", "0.913689", figures([probs[5:8].sum()], 6)
    known = jaxcp.Regression(prior="reference", variance=0.00166)
    probs = jaxcp.detect(y, known, x=x, changes=1, min_size=2).change_probs
    yield name, "variance known, p(5..7)", "0.2976 0.2763 0.3517", figures(probs[5:8])


def dow_jones() -> Iterator[Row]:
    close, name = jaxcp.datasets.load("dow_jones")["close"], "Dow Jones, Schoeman ex. 2.9.4"
    model, factor = jaxcp.Normal(vary="variance", prior="reference"), jaxcp.Fractional(0.11)
    post = jaxcp.detect(np.diff(close) / close[:-1], model, changes=range(2), bayes_factor=factor)
    yield name, "none", "0.0007", figures(post.count_probs[:1])
    yield name, "mode", "89", str(post.change_probs.argmax())
    yield name, "p(89)", "0.2088", figures([post.change_probs[89]])


def quandt() -> Iterator[Row]:
    data, name = jaxcp.datasets.load("quandt"), "Quandt, Schoeman ex. 3.8.1"
    for least, printed in ((2, "0.5051"), (3, "0.5353")):
        post = jaxcp.detect(data["y"], LINES, x=data["x"], changes=1, min_size=least)
        yield name, f"p(12), min_size={least}", printed, figures([post.change_probs[12]])
    yield name, "fractional, none", "0.1894", none(data["y"], data["x"], 5, 2)


def stack_loss() -> Iterator[Row]:
    *columns, y = jaxcp.datasets.load("stack_loss").values()
    x, name = np.column_stack(columns), "Stack loss, Schoeman ex. 3.8.2"
    post = jaxcp.detect(y, LINES, x=x, changes=1, min_size=4)
    yield name, "p(4..6)", "0.8023 0.1742 0.0208", figures(post.change_probs[4:7])
    influence = post.components(given=[4]).influence
    yield name, "influence at 4", "0.3536 0.1157 0.1948 0.3359", figures(influence)
    yield name, "fractional, none", "2.3e-6", none(y, x, 9, 4)


def olympic_jumps() -> Iterator[Row]:
    data = jaxcp.datasets.load("olympic_jumps")
    settings: dict[str, Any] = {"changes": range(3), "min_size": 2, "x": data["year"]}
    name = "Olympic jumps, Schoeman ex. 3.8.3"
    for event, (counts, pair, probability) in OLYMPICS.items():
        post = jaxcp.detect(data[event], LINES, bayes_factor=jaxcp.Fractional(7 / 21), **settings)
        best = post.best(2)
        yield name, f"{event}, counts 0..2", counts, figures(post.count_probs)
        yield name, f"{event}, best pair", pair, str(tuple(best.tolist()))
        given = post.probability(best) / post.count_probs[2]
        yield name, f"{event}, its probability given two", probability, figures([given])


def stock_exchanges() -> Iterator[Row]:
    data, name = jaxcp.datasets.load("stock_exchanges"), "Stock exchanges, Schoeman ex. 3.8.5"
    y, x = data["bse"], data["nyamse"]
    post = jaxcp.detect(y, LINES, x=x, changes=1, min_size=3)
    yield name, "p(23)", "0.3115", figures([post.change_probs[23]])
    for segment, (printed, digits) in enumerate([("-110.31 0.0178", 2), ("11.075 0.0067", 3)]):
        intercept, slope = post.parameter("coefficients", segment, given=[23]).mean
        yield name, f"line {segment} given 23", printed, f"{intercept:.{digits}f} {slope:.4f}"
    yield name, "fractional, none", "0.0781", none(y, x, 5, 2)


def cotton_and_exports() -> Iterator[Row]:
    data, model = jaxcp.datasets.load("cotton_imports"), jaxcp.Regression(prior="reference")
    post = jaxcp.detect(data["imports"], model, x=data["year"], changes=1, min_size=3)
    computed = figures(post.change_probs[[15, 12]])
    yield "Cotton imports, Schoeman ex. 3.8.6", "p(15), p(12)", "0.345 after 1780", computed
    data, name = jaxcp.datasets.load("british_exports"), "British exports, Schoeman ex. 3.8.7"
    yield name, "fractional, none", "0.0020", none(data["exports"], data["year"], 5, 2)


def rows() -> Iterator[Row]:
    """(example, quantity, printed, computed)."""
    examples = illinois, warfarin, dow_jones, quandt, stack_loss, olympic_jumps, stock_exchanges
    for example in (*examples, cotton_and_exports):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Under this improper prior", jaxcp.ReliabilityWarning)
            found = list(example())
        yield from found
