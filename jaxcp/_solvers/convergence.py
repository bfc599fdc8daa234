"""How far to trust Markov chains: R-hat, effective sample size and Monte Carlo error.

R-hat and the sample size are computed on ranks, after Vehtari and others (2021).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import warn
from jaxcp._numerics.host import Floats

WORST_R_HAT = 1.05
WORST_ERROR = 0.02
FEWEST_EFFECTIVE = 50
_COMPONENTS = 16  # of one vector that are watched


def watched(draws: Mapping[str, NDArray[Any]], shared: Sequence[str]) -> dict[str, NDArray[Any]]:
    """The quantities that mean the same in every draw, each of shape (chains, draws)."""
    count, changes = draws["count"], draws["changes"]
    found = {"count": count, "log_density": draws["log_density"]}
    if count.min() == count.max():
        found |= {f"change {j}": changes[..., j] for j in range(min(count.max(), _COMPONENTS))}
    else:
        last = np.take_along_axis(changes, np.maximum(count - 1, 0)[..., None], -1)
        found |= {"first change": changes[..., 0], "last change": last[..., 0]}
    for name in shared:
        flat = draws[name].reshape(*count.shape, -1)
        for i in range(min(flat.shape[-1], _COMPONENTS)):
            found[f"{name}[{i}]" if flat.shape[-1] > 1 else name] = flat[..., i]
    return found


def mixing(values: NDArray[Any]) -> dict[str, float]:
    """Split R-hat and the effective sample size of the ranks, which heavy tails do not upset."""
    from numpyro import diagnostics

    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        return {"r_hat": 1.0, "ess": float(values.size)}
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - ties / 2)[which].reshape(values.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = float(diagnostics.split_gelman_rubin(ranks))
        ess = float(diagnostics.effective_sample_size(ranks))
    return {"r_hat": r_hat, "ess": ess if 0 < ess < values.size else float(values.size)}


def assess(quantities: Mapping[str, NDArray[Any]], batches: Floats) -> dict[str, Any]:
    """The diagnostics. Each row of `batches` estimates all probabilities from some draws."""
    each = {name: mixing(values) for name, values in quantities.items()}
    r_hat, ess = (
        rule(m[key] for m in each.values()) for rule, key in ((max, "r_hat"), (min, "ess"))
    )
    error = float(np.max(np.std(batches, 0, ddof=1))) / len(batches) ** 0.5
    converged = r_hat <= WORST_R_HAT and error <= WORST_ERROR and ess >= FEWEST_EFFECTIVE
    return {
        "r_hat": r_hat,
        "ess": ess,
        "mc_error": error,
        "converged": converged,
        "quantities": each,
    }


def warn_of(diagnostics: Mapping[str, Any], setting: str) -> None:
    """Warn if the chains did not converge, or met their capacity. `setting` names their class."""
    if diagnostics["capacity_reached"]:
        capacity = diagnostics["capacity"]
        warn(
            f"A chain reached its capacity of {capacity} change(s), so larger counts are cut off. "
            f"Raise it with jaxcp.{setting}(capacity=...), or expect fewer changes in the prior."
        )
    if not diagnostics["converged"]:
        warn(
            f"The chains have not converged: R-hat is {diagnostics['r_hat']:.3f}, the effective "
            f"sample size {diagnostics['ess']:.0f}, and the Monte Carlo error of the probabilities "
            f"{diagnostics['mc_error']:.3f}. Run longer, with method=jaxcp.{setting}(draws="
            f"{4 * diagnostics['draws']}, warmup={diagnostics['draws']}), or narrow the search "
            "with changes= or candidates=."
        )
