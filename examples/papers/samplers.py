"""The published examples that need a sampler: Green's coal, Colorado and the Dow Jones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpyro.distributions as dist

import jaxcp
from jaxcp.datasets import load

Row = tuple[str, str, str, str]

COLORADO_COUNTS = "0 0 0 0.0105 0.1202 0.4166 0.4346 0.0315"
COLORADO_BEST = {
    4: (20, 26, 34, 48),
    5: (20, 24, 26, 32, 48),
    6: (18, 23, 27, 34, 43, 48),
    7: (20, 23, 27, 34, 41, 43, 48),
}
COLORADO_FIVES = {
    (20, 24, 26, 32, 48): "0.0956",
    (20, 24, 26, 34, 48): "0.0894",
    (20, 24, 27, 34, 48): "0.0840",
    (20, 23, 27, 34, 48): "0.0821",
    (20, 24, 26, 32, 34): "0.0772",
}


def shown(values: Any, places: int = 3) -> str:
    return " ".join(f"{value:.{places}f}" for value in np.ravel(values))


def coal_events() -> Any:
    gaps = list(load("coal_intervals").values())[-1]
    times = 74 + np.concatenate([[0], np.cumsum(gaps)])
    model = jaxcp.Poisson(dist.Gamma(1.0, 200.0))
    return jaxcp.detect_events(times, (0, 40907), model, changes=dist.Poisson(3.0))


def colorado() -> jaxcp.Posterior:
    return jaxcp.detect(
        np.column_stack(list(load("colorado_core").values())),
        jaxcp.Normal(vary="mean", prior="reference"),
        changes=range(8),
        min_size=1,
        bayes_factor=jaxcp.Fractional(13 / 53),
    )


def dow_jones(method: str = "gibbs") -> jaxcp.Posterior:
    close = load("dow_jones")["close"]
    model = jaxcp.Normal(vary="variance", prior="reference")
    return jaxcp.detect(np.diff(close) / close[:-1], model, changes=1, method=method)


def rows() -> Iterator[Row]:
    counts = coal_events().count_probs
    printed = "0.058 0.251 0.294 0.236 0.117 0.044"
    yield "coal events, Green 2003", "counts 1..6", printed, shown(counts[1:7] / counts[1:7].sum())

    name, post = "colorado_core, table 2.9", colorado()
    yield name, "counts 0..7", COLORADO_COUNTS, shown(post.count_probs)
    for count, best in COLORADO_BEST.items():
        yield name, f"best({count})", str(best), str(tuple(post.best(count).tolist()))
    for changes, printed in COLORADO_FIVES.items():
        given = post.probability(changes) / post.count_probs[5]
        yield "colorado_core, table 2.10", f"P({changes} | 5)", printed, shown(given)

    name, post = "dow_jones, ex. 2.9.4, Gibbs", dow_jones()
    mode = int(post.change_probs.argmax())
    yield name, "mode and its probability", "89 0.2324", f"{mode} {post.change_probs[mode]:.4f}"
    for segment, printed in enumerate(["2.574 1.86 3.52", "7.767 5.55 11.00"]):
        variance = post.parameter("variance", segment)
        found = 1e4 * np.array([variance.mean, *variance.interval(0.95)])
        yield name, f"variance {segment} x 10^4: mean, 95%", printed, shown(found, 2)
