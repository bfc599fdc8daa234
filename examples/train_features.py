"""Train a small network to make a feature in which changes show, from marked changes.

The correlation of two channels flips at each change. Neither channel's mean or variance moves, so
the network must find their product.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcp

N = 64
MODEL = jaxcp.Normal(vary="mean", prior=jaxcp.NormalInverseGamma(0.0, 0.5, 2.0, 1.0))
Weights = tuple[jax.Array, jax.Array, jax.Array]


def simulate(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Series of shape (N, 2), and the index of each one's change."""
    random = np.random.default_rng(seed)
    change = random.integers(16, N - 16, count)
    first, noise = random.normal(size=(2, count, N))
    sign = np.where(np.arange(N) < change[:, None], 1, -1) * random.choice([-1, 1], (count, 1))
    return np.stack([first, 0.95 * sign * first + 0.3 * noise], -1).astype(np.float32), change


def loss(weights: Weights, series: np.ndarray, changes: np.ndarray) -> jax.Array:
    """Minus the mean log probability of the marked changes."""
    hidden, bias, out = weights
    features = jax.nn.relu(series @ hidden + bias[None, None]) @ out
    probs = jax.vmap(lambda y: jaxcp.change_probs(y, MODEL, changes=1))(features)
    return -jnp.mean(jnp.log(probs[jnp.arange(len(changes)), changes] + 1e-6))


def main() -> tuple[float, float]:
    random = np.random.default_rng(0)
    weights = tuple(random.normal(0, 0.3, s).astype(np.float32) for s in [(2, 16), 16, 16])
    optimizer = optax.adam(0.03)

    @jax.jit
    def step(weights: Weights, state: optax.OptState, *batch: np.ndarray) -> tuple:
        value, gradient = jax.value_and_grad(loss)(weights, *batch)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value

    state, losses = optimizer.init(weights), []
    for seed in range(150):  # fresh series at each step, so every loss is on unseen ones
        weights, state, value = step(weights, state, *simulate(32, seed))
        losses.append(float(value))
    before, after = np.exp(-losses[0]), np.exp(-np.mean(losses[-10:]))
    print(f"Probability of the marked index: {before:.3f} before training, {after:.3f} after")
    return before, after


if __name__ == "__main__":
    main()
