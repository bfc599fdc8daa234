"""Brute force in plain NumPy and SciPy. It shares no code with jaxcp."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammaln, logsumexp


class Enumerated(NamedTuple):
    probs: dict  # segmentation -> posterior probability
    change_probs: np.ndarray
    count_probs: np.ndarray
    log_evidence: float


def enumerate_posterior(n, log_marginal, changes, *, candidates=None, min_size=1, fraction=None):
    """The posterior over all segmentations of n rows.

    `log_marginal(edges, power)` scores the segments between `edges`, which start with 0 and end
    with n. `changes` maps counts to weights, or is a rate, or one for each row. `candidates` is a
    list or maps indices to weights. `fraction` gives b for a count.
    """
    if not isinstance(candidates, dict):
        candidates = dict.fromkeys(range(1, n) if candidates is None else candidates, 1.0)
    counted = isinstance(changes, dict)
    rate = None if counted else np.broadcast_to(changes, n)
    scores, priors = {}, {}
    for r in changes if counted else range(n):
        for s in itertools.combinations(sorted(candidates), r):
            edges = (0, *s, n)
            if min(np.diff(edges)) < min_size:
                continue
            parts = [log_marginal(edges, 1.0)]
            if fraction is not None:
                b = fraction(r)
                parts += [
                    -log_marginal(edges, b),
                    -log_marginal((0, n), 1),
                    log_marginal((0, n), b),
                ]
            if np.all(np.isfinite(parts)):
                scores[s] = sum(parts)
                priors[s] = np.prod(
                    [candidates[k] if counted else rate[k] / (1 - rate[k]) for k in s]
                )
    if counted:
        totals = {r: sum(p for s, p in priors.items() if len(s) == r) for r in changes}
        priors = {s: p * changes[len(s)] / totals[len(s)] for s, p in priors.items()}
    total = sum(priors.values())
    joint = {s: scores[s] + np.log(p / total) for s, p in priors.items() if p > 0}
    log_evidence = logsumexp(list(joint.values()))
    probs = {s: np.exp(value - log_evidence) for s, value in joint.items()}
    change_probs, count_probs = np.zeros(n), np.zeros(max(changes) + 1 if counted else n)
    for s, p in probs.items():
        change_probs[list(s)] += p
        count_probs[len(s)] += p
    return Enumerated(probs, change_probs, count_probs, log_evidence)


def assert_matches(post, expected, tolerance=1e-9):
    """The probabilities, and the evidence where there is one, equal the enumeration's."""
    np.testing.assert_allclose(post.change_probs, expected.change_probs, atol=tolerance, rtol=0)
    slots = max(len(post.count_probs), len(expected.count_probs))
    ours, theirs = (
        np.pad(p, (0, slots - len(p))) for p in (post.count_probs, expected.count_probs)
    )
    np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=0)
    if post.log_evidence is not None:
        np.testing.assert_allclose(post.log_evidence, expected.log_evidence, atol=tolerance, rtol=0)


def independent(segment):
    """A `log_marginal` from `segment(start, stop, power)`."""
    return lambda edges, power: sum(segment(a, b, power) for a, b in itertools.pairwise(edges))


def linear_marginal(y, design, prior, power):
    """log m. `prior` is "reference", "limit" or (mean, precision, shape, scale)."""
    m, k = power * len(y), design.shape[1]
    gram = power * design.T @ design
    if isinstance(prior, str):
        freedom = m - (k if prior == "reference" else 0)
        if freedom < 1e-9 or np.linalg.matrix_rank(design) < k or len(y) <= k:
            return np.nan
        residual = power * np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)
        volume = -np.linalg.slogdet(gram)[1] / 2
        return volume + gammaln(freedom / 2) - freedom / 2 * np.log(np.pi * residual)
    mean, precision, shape, scale = prior
    fitted = np.linalg.solve(precision + gram, precision @ mean + power * design.T @ y)
    residual = power * np.sum((y - design @ fitted) ** 2) + (fitted - mean) @ precision @ (
        fitted - mean
    )
    volume = (np.linalg.slogdet(precision)[1] - np.linalg.slogdet(precision + gram)[1]) / 2
    gammas = gammaln(shape + m / 2) - gammaln(shape) + shape * np.log(scale)
    return (
        volume + gammas - m / 2 * np.log(2 * np.pi) - (shape + m / 2) * np.log(scale + residual / 2)
    )


def own_variance(y, design, prior):
    return independent(lambda a, b, power: linear_marginal(y[a:b], design[a:b], prior, power))


def shared_variance(y, design, prior):
    def log_marginal(edges, power):
        blocks = [design[a:b] for a, b in itertools.pairwise(edges)]
        joint = prior
        if not isinstance(prior, str):
            joint = (
                np.tile(prior[0], len(blocks)),
                block_diag(*[prior[1]] * len(blocks)),
                *prior[2:],
            )
        return linear_marginal(y, block_diag(*blocks), joint, power)

    return log_marginal


def poisson(y, exposure, shape=0.0, rate=0.0):
    def segment(a, b, power):
        events, time = shape + power * y[a:b].sum(), rate + power * exposure[a:b].sum()
        constant = power * np.sum(y[a:b] * np.log(exposure[a:b]) - gammaln(y[a:b] + 1))
        normaliser = shape * np.log(rate) - gammaln(shape) if shape else 0
        return gammaln(events) - events * np.log(time) + constant + normaliser if events else np.nan

    return independent(segment)
