"""How often AR(1) noise with no change is reported as having one."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

import jaxcp
from bench.harness import Row

TITLE = "False changes in correlated noise"

RHO, SIZE = 0.7, 300


def noise(series: int) -> NDArray[np.float64]:
    """Stationary AR(1) series, one in each row."""
    innovations = np.random.default_rng(0).normal(size=(series, SIZE))
    innovations[:, 0] /= np.sqrt(1 - RHO**2)
    return lfilter([1], [1, -RHO], innovations)


def rows(quick: bool) -> Iterator[Row]:
    runs: list[tuple[str, Any, int]] = [
        ("independent", range(2), 100),
        ("ar1", range(2), 500),
        ("ar1-restart", range(2), 500),
        ("ar1", None, 20),
        ("ar1-restart", None, 60),
    ]
    for errors, changes, series in runs:
        model, series = jaxcp.Normal(errors=errors), 1 if quick else series
        asked = "any number of changes" if changes is None else "no change or one"
        method: Any = "auto"
        expected = ".*has an autocorrelation of" if errors == "independent" else None
        if errors == "ar1" and changes is None:
            expected = "The chains have not converged"  # they are short, to save time
            method, asked = jaxcp.ReversibleJump(draws=300, warmup=100), f"{asked}, 4 x 300 draws"
        with warnings.catch_warnings():
            if expected:
                warnings.filterwarnings("ignore", expected, jaxcp.ReliabilityWarning)
            found = [jaxcp.detect(y, model, changes=changes, method=method) for y in noise(series)]
        alarms = [len(post.changes) > 0 for post in found]
        yield Row(
            f'{series:,} series of {SIZE} with rho = {RHO}, errors="{errors}", {asked}',
            "",
            100 * float(np.mean(alarms)),
            "% report a change",
            at_most=None if errors == "independent" else 5,
        )
