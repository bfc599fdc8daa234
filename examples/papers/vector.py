"""Schoeman's multivariate examples (2.9.1, 2.9.2) and the one with correlated errors (3.8.7)."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

import jaxcp

Line = tuple[str, str, str, str]
EPOCHS = [30, 60, 90, 120]
REFERENCE = jaxcp.Normal(vary="mean", prior="reference")


def table(name: str) -> Any:
    """The measurements of a data set, as (n, p)."""
    return np.column_stack([v for key, v in jaxcp.datasets.load(name).items() if key != "epoch"])


def shown(values: Iterable[float]) -> str:
    return " ".join(f"{value:.4f}".removeprefix("0") for value in values)


def skulls() -> Iterator[Line]:
    def detect(model: Any = REFERENCE, **settings: Any) -> jaxcp.Posterior:
        return jaxcp.detect(table("skulls"), model, candidates=EPOCHS, **settings)

    example, one = "skulls, 2.9.1", detect(changes=1)
    yield example, "one change, p(60)", ".8399", shown([one.change_probs[60]])
    limit = detect(jaxcp.Normal(vary="mean", prior="limit"), changes=1)
    yield example, 'the same, prior="limit"', ".8399", shown([limit.change_probs[60]])
    influence = one.components(given=[60]).influence
    yield example, "influence at 60", ".3551 .0947 .4167 .1336", shown(influence)
    post = detect(changes=range(2), bayes_factor=jaxcp.Fractional(7 / 150))
    yield example, "b = 7/150, p(60), p(90)", ".8293 .1707", shown(post.change_probs[[60, 90]])
    several = detect(changes=range(3), bayes_factor=jaxcp.Fractional(7 / 150))
    yield example, "counts 1, 2 at b = 7/150", ".9685 .0315", shown(several.count_probs[1:])
    pairs = [several.probability([60, k]) / several.count_probs[2] for k in (90, 120)]
    yield example, "given two, (60, 90) and (60, 120)", ".8199 .1641", shown(pairs)
    # The thesis's 2.2.20 has the powers of one column in its determinants, hence the differences.
    exchangeable = jaxcp.Normal(vary="mean", prior=jaxcp.Hierarchical("flat", precision=10))
    post = detect(exchangeable, changes=range(2))
    yield example, "exchangeable, none", "6.5e-07", f"{post.count_probs[0]:.1e}"
    yield example, "exchangeable, p(60), p(90)", ".7961 .2038", shown(post.change_probs[[60, 90]])
    influence = post.components(given=[60]).influence
    yield example, "exchangeable, influence at 60", ".3549 .0954 .4152 .1345", shown(influence)


def colorado() -> Iterator[Line]:
    factor = jaxcp.Fractional(13 / 53)
    post = jaxcp.detect(table("colorado_core"), REFERENCE, changes=range(4), bayes_factor=factor)
    for count, printed in enumerate(["24", "20 34", "20 26 34"], 1):
        yield (
            "colorado_core, 2.9.2",
            f"best({count})",
            printed,
            " ".join(map(str, post.best(count))),
        )


def exports() -> Iterator[Line]:
    data, example = jaxcp.datasets.load("british_exports"), "british_exports, 3.8.7"
    model = jaxcp.Regression(vary="coefficients", prior="reference", errors="ar1")

    def detect(**settings: Any) -> jaxcp.Posterior:
        return jaxcp.detect(data["exports"], model, x=data["year"], **settings)

    for changes, quantity, printed in ((0, "no change", ".529"), (1, "one change", ".344")):
        rho = detect(changes=changes).parameter("rho", 0)
        yield example, f"mean of rho, {quantity}", printed, shown([rho.mean])
    post = detect(changes=range(2), bayes_factor=jaxcp.Fractional(5 / 31))
    yield example, "AR(1), none at b = 5/31", ".8042", shown(post.count_probs[:1])
    mode = int(np.argmax(post.change_probs))
    yield example, "its mode", "6: .0329", f"{mode}: {shown([post.change_probs[mode]])}"


def rows() -> Iterator[Line]:
    """(example, quantity, printed, computed)."""
    yield from skulls()
    yield from colorado()
    yield from exports()
