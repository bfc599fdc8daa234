"""A level that changes under Student-t noise, which has no closed form."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

import jaxcp
from jaxcp.samplers import NumPyroModel


def observation(parameters: dict[str, Any], row: Any) -> dist.Distribution:
    return dist.StudentT(3.0, parameters["level"], parameters["scale"])


def main() -> None:
    y = np.random.default_rng(0).standard_t(3, 120) + np.repeat([0.0, 3.0, 1.0], 40)
    y[20] = 25.0
    priors = {"level": dist.Normal(0.0, 5.0), "scale": dist.LogNormal(0.0, 0.5)}
    robust = jaxcp.detect(
        y, NumPyroModel(priors, observation), changes=range(5), method=jaxcp.ReversibleJump(1000)
    )
    print(robust.summary())
    print(robust.difference("level", 0))
    print("Normal noise takes the outlier for a segment:", jaxcp.detect(y, jaxcp.Normal()).changes)


if __name__ == "__main__":
    main()
