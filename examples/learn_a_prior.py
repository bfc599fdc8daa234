"""Learn a prior from a batch, and beat the default with it on series that it has not seen."""

import numpy as np

import jaxcp

TRUTH = jaxcp.NormalInverseGamma(mean=5.0, precision=0.25, shape=4.0, scale=3.0)
RATE = 0.04


def simulate(count: int, seed: int, n: int = 64) -> tuple[np.ndarray, np.ndarray]:
    """Series drawn from the model, and where their segments start."""
    random = np.random.default_rng(seed)
    starts = (random.random((count, n)) < RATE) & (np.arange(n) > 0)
    variance = TRUTH.scale / random.gamma(TRUTH.shape, size=(count, n))
    mean = random.normal(TRUTH.mean, np.sqrt(variance / TRUTH.precision))
    segment = np.arange(count)[:, None], np.cumsum(starts, 1)
    return random.normal(mean[segment], np.sqrt(variance[segment])), starts


def main() -> tuple[jaxcp.Learned, float, float]:
    learned = jaxcp.learn(simulate(1000, seed=0)[0], jaxcp.Normal())
    print(learned.summary())
    ys, starts = simulate(100, seed=1)
    tuned = jaxcp.detect_batch(ys, learned.model, changes=learned.changes)
    errors = [np.mean((b.change_probs - starts) ** 2) for b in (tuned, jaxcp.detect_batch(ys))]
    print("Brier score on held-out series: learned {:.4f}, default {:.4f}".format(*errors))
    return learned, *errors


if __name__ == "__main__":
    main()
