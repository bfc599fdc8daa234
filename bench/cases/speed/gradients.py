"""The cost of a gradient."""

from collections.abc import Callable, Iterator

import jax

import jaxcp
from bench.cases.speed.exact import MODEL
from bench.harness import Row, cost, peak_megabytes, race
from bench.series import steps

TITLE = "Gradients"
MEMORY = "from bench.cases.speed.gradients import calls; calls({}, {!r})[0]()"


def calls(n: int, method: str) -> list[Callable[[], object]]:
    """The value and gradient in the data, the prior and the rate; and the value alone."""
    point = steps(n, 1000), MODEL, jaxcp.Rate(1e-3)

    def evidence(point: tuple) -> jax.Array:
        return jaxcp.log_evidence(point[0], point[1], changes=point[2], method=method)

    def timed(function: Callable) -> Callable[[], object]:
        compiled = jax.jit(function)
        return jax.enable_x64()(lambda: jax.block_until_ready(compiled(point)))

    return [timed(jax.value_and_grad(evidence)), timed(evidence)]


def rows(quick: bool) -> Iterator[Row]:
    for method, n in (("exact", 10_000), ("pruned", 1_000_000)):
        n //= 10 if quick else 1
        both, value = race(*calls(n, method), repeats=3 if method == "exact" else 1)
        work = (
            f"value and gradient of `log_evidence` in the data, prior and rate, {method}, n = {n:,}"
        )
        yield cost(work, "the value alone", both, value.warm, 4)
        yield Row(
            "its peak memory, whole process",
            "",
            peak_megabytes(MEMORY.format(n, method)),
            "MB",
            at_most=1000,
        )
