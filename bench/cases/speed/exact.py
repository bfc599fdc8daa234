"""One series, any number of changes, exact."""

import functools
from collections.abc import Iterator

import numpy as np

import jaxcp
from bench import numpy_peers
from bench.harness import Row, cost, measure, race, speedup
from bench.series import steps

TITLE = "Exact inference on one series"
PRIOR = (0.0, 0.1, 1.0, 1.0)
MODEL = jaxcp.Normal(prior=jaxcp.NormalInverseGamma(*PRIOR))
RATE = 0.002


def _detect(y: np.ndarray) -> jaxcp.Posterior:
    return jaxcp.detect(y, MODEL, changes=jaxcp.Rate(RATE), method="exact")


def _rival(y: np.ndarray) -> np.ndarray:
    import bayesian_changepoint_detection as peer
    import torch
    from bayesian_changepoint_detection.offline_likelihoods import StudentT

    mean, precision, shape, scale = PRIOR
    likelihood = StudentT("cpu", alpha0=shape, beta0=scale, kappa0=precision, mu0=mean)
    lengths = functools.partial(peer.geometric_prior, p=RATE)
    table = peer.offline_changepoint_detection(torch.tensor(y), lengths, likelihood)[2]
    return np.concatenate([[0], table.exp().sum(0).numpy()])


def rows(quick: bool) -> Iterator[Row]:
    y = steps(200 if quick else 2_000, 500)
    np.testing.assert_allclose(
        _detect(steps(100, 30)).change_probs, _rival(steps(100, 30)), atol=1e-5
    )
    ours, peer = race(lambda: _detect(y).change_probs, lambda: _rival(y), 3)
    against = "`bayesian-changepoint` offline, torch on CPU: the same, and for each change apart"
    work = f"`change_probs`, `Normal`, n = {len(y):,}"
    yield speedup(work, against, ours, peer.warm, 100, len(y))

    y = steps(500 if quick else 10_000, 500)
    ours, peer = race(
        lambda: _detect(y).change_probs, lambda: numpy_peers.any_changes(y, PRIOR, RATE), 7
    )
    np.testing.assert_allclose(
        _detect(y).change_probs, numpy_peers.any_changes(y, PRIOR, RATE), atol=1e-6
    )
    against = "NumPy forward-backward, tabulated lgamma, one thread: the same probabilities"
    yield speedup(f"`change_probs`, `Normal`, n = {len(y):,}", against, ours, peer.warm, 3, len(y))
    whole = measure(lambda: _detect(y).summary(), 3)
    work = "the same with `summary()`: the point estimate, its intervals and `count_probs`"
    yield cost(work, "`change_probs` alone", whole, ours.warm, None)
