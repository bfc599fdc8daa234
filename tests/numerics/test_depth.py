"""The count of dependent steps, on programs whose count is known."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bench.depth import dependent_steps


def halvings(x):
    """Three inner steps in each halving down to 1."""

    def halve(x):
        return lax.scan(lambda x, _: (x * 0.5 ** (1 / 3), None), x, length=3)[0]

    return lax.while_loop(lambda x: x > 1, halve, x)


def test_loops_that_depend_on_the_data():
    assert dependent_steps(halvings, 1000.0) == 10 * 4
    assert dependent_steps(jax.vmap(jax.jit(halvings)), np.array([3.0, 1000.0])) == 10 * 4
    assert dependent_steps(lambda x: lax.map(halvings, x), np.array([3.0, 1000.0])) == 2 + 12 * 4


def test_only_the_branch_taken_and_the_results_read_count():
    def either(x):
        return lax.cond(x < 100, halvings, lambda x: x, x), halvings(1e3 * x)

    assert [dependent_steps(lambda x: either(x)[0], x) for x in (3.0, 1000.0)] == [8, 0]


def test_a_gradient_runs_its_loop_both_ways():
    def loss(x):
        return lax.fori_loop(0, 7, lambda _, x: jnp.sin(x), x)

    assert dependent_steps(jax.grad(loss), 1.0) == 14
