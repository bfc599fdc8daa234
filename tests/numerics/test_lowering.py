"""Every subject's kernels lower for CUDA and TPU, and call no host. It proves no speed."""

import contextlib
import warnings

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp._numerics import backend, programs
from tests.numerics import lowering
from tests.reference.integrated import CASES

RANDOM = np.random.default_rng(0)
X = np.arange(30.0)
Y = RANDOM.normal(size=30) + 4.0 * (X >= 15)
COLUMNS = np.c_[Y, RANDOM.normal(size=30)]
TIMES = RANDOM.weibull(0.8, 30)
SHORT_RUN = {"draws": 20, "warmup": 20, "chains": 1}


def whole(post):
    return post.summary(), post.count_probs, post.fitted(), post.predict().mean


def family(name):
    case = CASES[name]()
    return lambda: jaxcp.detect(model=case.model, changes=range(2), **case.data).sample(4)


def watched():
    with jax.default_device(jax.devices()[0]):  # or the loop would bypass `programs.call`
        jaxcp.Monitor(jaxcp.Normal(prior=jaxcp.NormalInverseGamma(0.0, 0.2, 2.0, 2.0))).update(Y)


CALLS = {name: family(name) for name in CASES} | {
    "default": lambda: whole(jaxcp.detect(Y)),
    "pruned": lambda: whole(jaxcp.detect(Y, jaxcp.Normal(), method="pruned")),
    "shared variance": lambda: jaxcp.detect(Y, jaxcp.Normal(vary="mean")).count_probs,
    "fractional": lambda: jaxcp.detect(Y, jaxcp.Normal(prior="reference"), changes=range(3)),
    "ar1": lambda: jaxcp.detect(Y, jaxcp.Normal(vary="mean", errors="ar1"), changes=1),
    "columns": lambda: jaxcp.detect(COLUMNS, jaxcp.Normal()),
    "gibbs": lambda: jaxcp.detect(Y, jaxcp.Normal(), changes=2, method=jaxcp.Gibbs(**SHORT_RUN)),
    "jump": lambda: jaxcp.detect(Y, jaxcp.Normal(), method=jaxcp.ReversibleJump(**SHORT_RUN)),
    "batch": lambda: jaxcp.detect_batch([Y, Y[::-1]], jaxcp.Normal()).change_probs,
    "monitor": watched,
    "threshold": lambda: jaxcp.threshold(Y, np.sin(X), X),
    "switchpoint": lambda: jaxcp.switchpoint(Y, X),
    "hazard grid": lambda: jaxcp.hazard.fit(TIMES, jaxcp.hazard.Bathtub()),
    "hazard gibbs": lambda: jaxcp.hazard.fit(
        TIMES, jaxcp.hazard.BurnIn(), method=jaxcp.Gibbs(**SHORT_RUN)
    ),
}


@contextlib.contextmanager
def rough_answers_allowed():
    """The samplers run for a few draws only, a small b loses positions, and no answer is read."""
    with warnings.catch_warnings():
        for expected in ("The chains .*have not converged", "Under this improper prior"):
            warnings.filterwarnings("ignore", expected, jaxcp.ReliabilityWarning)
        yield


@pytest.mark.parametrize("name", CALLS)
def test_kernels_lower_for_cuda_and_tpu(name, monkeypatch):
    if name == "pruned":  # its kernels hand each other arrays whose shapes depend on the tile
        tiled = backend.BY_BACKEND["cpu"]._replace(tile=backend.ACCELERATOR.tile)
        monkeypatch.setitem(backend.BY_BACKEND, "cpu", tiled)
    calls = {}
    monkeypatch.setattr(programs, "call", lowering.recording(calls))
    with rough_answers_allowed():
        CALLS[name]()
    assert calls
    for kernel, call in calls.items():
        lowering.for_accelerators(kernel, *call)
