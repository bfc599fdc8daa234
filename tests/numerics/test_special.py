import jax
import numpy as np
from scipy import special as exact

from jaxcp._numerics import special
from jaxcp._numerics.launch import run
from jaxcp._numerics.quadrature.branch_and_bound import Lattice, find_nodes


def functions(x, t):
    return (
        special.log(x),
        special.lgamma(x),
        special.decay(t),
        jax.vmap(jax.grad(special.lgamma))(x),
    )


def test_special_functions_against_scipy(random):
    x = np.concatenate(
        [10 ** random.uniform(-200, 200, 500), random.uniform(0, 20, 500), [1, 2, 8]]
    )
    t = np.concatenate([-(10 ** random.uniform(-10, 2.5, 500)), [0, -1e300, -np.inf]])
    log, lgamma, decay, digamma = run(functions, x, t)
    np.testing.assert_allclose(log, np.log(x), rtol=1e-15, atol=1e-15)
    np.testing.assert_allclose(lgamma, exact.gammaln(x), rtol=1e-14, atol=3e-14)
    np.testing.assert_allclose(decay, np.exp(t), rtol=1e-13)
    np.testing.assert_allclose(digamma, exact.digamma(x), rtol=1e-12, atol=1e-13)
    assert not np.isfinite(run(special.log, np.array([np.inf, np.nan]), quick_compile=False)).any()


def two_peaks(lattice):
    return find_nodes(
        lambda u: jax.numpy.logaddexp(-200 * (u + 31) ** 2, -200 * (u - 7) ** 2), lattice
    )


def test_the_lattice_finds_narrow_peaks_far_apart():
    nodes = run(two_peaks, Lattice(*np.array([-50.0, 50.0, 0.04, 400.0])))
    assert nodes.converged
    total = np.exp(nodes.values + nodes.log_weights).sum()
    np.testing.assert_allclose(total, 2 * np.sqrt(np.pi / 200), rtol=1e-10)
    assert not run(two_peaks, Lattice(*np.array([-50.0, 7.0, 0.04, 400.0]))).converged
