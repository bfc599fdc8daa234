"""Factors and solves without LAPACK, whose batched calls can deadlock XLA's threads."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp._numerics import triangular


@pytest.mark.parametrize("size", [1, 7])
def test_they_equal_lapack_and_so_do_their_derivatives(size, random):
    wide = random.normal(size=(size, size + 2)) * 10.0 ** random.integers(-4, 5, (size, 1))
    matrix, right = wide @ wide.T, random.normal(size=(size, 2))

    def ours(matrix):
        root = triangular.cholesky(matrix)
        return root, triangular.solve_lower(root, right), triangular.solve_upper(root.T, right)

    def theirs(matrix):
        root, solve = jnp.linalg.cholesky(matrix), jax.scipy.linalg.solve_triangular
        return root, solve(root, right, lower=True), solve(root.T, right)

    with jax.enable_x64(True):
        got, expected = (
            jax.jit(lambda a, f=f: (f(a), jax.jacrev(f)(a)))(matrix) for f in (ours, theirs)
        )
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-12 * np.abs(np.asarray(b)).max())


def test_many_columns_call_no_lapack():
    evidence = jax.jit(lambda y: jaxcp.log_evidence(y, jaxcp.Normal(), changes=jaxcp.Rate(0.01)))
    assert "lapack" not in evidence.lower(np.zeros((20, 8), np.float32)).as_text()


OWN_FAMILY = """
import jax.numpy as jnp, numpy as np, jaxcp
from jax.scipy.special import multigammaln
from jaxcp._numerics import launch

class Covariance(jaxcp.SegmentModel, multivariate=True):
    def statistics(self, row):
        return jnp.ones_like(row.y[0]), jnp.outer(row.y, row.y)

    def log_marginal(self, statistics, power=1.0):
        half, root = 5 + statistics[0] / 2, jnp.linalg.cholesky(statistics[1] + jnp.eye(8))
        volume = 2 * half * jnp.log(jnp.diag(root)).sum()
        return multigammaln(half, 8) - multigammaln(5.0, 8) - volume

launch.cores = lambda: 8
y = np.random.default_rng(0).normal(size=(1100, 8)) * np.repeat([1, 9], 550)[:, None]
print(jaxcp.detect(y, Covariance()).changes)
"""


def test_a_family_that_calls_lapack_does_not_hang():
    printed = subprocess.check_output([sys.executable, "-c", OWN_FAMILY], text=True, timeout=300)
    assert printed.strip() == "[550]"
