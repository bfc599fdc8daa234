"""float32 against float64."""

from collections.abc import Iterator

import numpy as np

import jaxcp
from bench.harness import Row
from bench.series import steps

TITLE = "float32 against float64"


def rows(quick: bool) -> Iterator[Row]:
    n, random = 5_000 if quick else 100_000, np.random.default_rng(0)
    after = np.arange(n) > 0.4 * n
    one = 1e3 * (random.normal(size=n) + 1.5 * after) + 1e6
    counts = random.poisson(20 + 3 * after)
    flags = random.binomial(1, 0.3 + 0.1 * after)
    for name, y, model, changes in [
        (
            "one step at an offset of 10⁶, no change or one",
            one,
            jaxcp.Normal(vary="mean"),
            range(2),
        ),
        ("the same, any number", one, jaxcp.Normal(), None),
        ("a step every 1,000 at an offset of 10⁶", steps(n, 1000) + 1e6, jaxcp.Normal(), None),
        ("counts of about 20, no change or one", counts, jaxcp.Poisson(), range(2)),
        ("the same, any number", counts, jaxcp.Poisson(), None),
        ("flags, no change or one", flags, jaxcp.Binomial(), range(2)),
        ("the same, any number", flags, jaxcp.Binomial(), None),
        (
            "a chain of three labels, no change or one",
            flags + (counts > 20),
            jaxcp.Markov(),
            range(2),
        ),
    ]:
        wide, narrow = (
            jaxcp.detect(y, model, changes=changes, dtype=d) for d in ("float64", "float32")
        )
        error = float(np.abs(wide.change_probs - narrow.change_probs).max())
        work = f"{name}: `{model!r}`, {wide.method}, n = {n:,}"
        yield Row(work, "float64", error, "largest difference", at_most=0.01)
