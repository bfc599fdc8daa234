"""Hazards and their posteriors by brute force, in plain NumPy."""

import itertools

import numpy as np
from scipy import special


def hazard(t, rate=1.0, tau1=None, beta1=1.0, tau2=None, beta2=1.0):
    if tau1 is not None and t <= tau1:
        return rate * (t / tau1) ** (beta1 - 1)
    return rate * (t / tau2) ** (beta2 - 1) if tau2 is not None and t > tau2 else rate


def gauss(edges, order):
    """Gauss-Legendre nodes and weights between consecutive edges."""
    x, w = np.polynomial.legendre.leggauss(order)
    low, half = np.asarray(edges)[:-1, None], np.diff(edges)[:, None] / 2
    return (low + half * (x + 1)).ravel(), (half * w).ravel()


def gaps(times, observed, entry):
    """The edges between which the density of a change time is smooth."""
    low, high = np.unique(times[observed])[[0, -2]]
    edges = np.unique([*times, *entry])
    return edges[(edges >= low) & (edges <= high)]


def gamma_integral(events, exposure, prior, power=1.0):
    a, b = prior
    constant = a * np.log(b) - special.gammaln(a) if a else 0
    shape = a + power * events
    return constant + special.gammaln(shape) - shape * np.log(b + power * exposure)


def bent(times, observed, entry, tau1, beta1, tau2, beta2):
    """The sum of log h / rate over events and the exposure, for parameters that broadcast."""

    def integral(t):
        early = tau1 / beta1 * (np.minimum(t, tau1) / tau1) ** beta1
        late = tau2 / beta2 * ((np.maximum(t, tau2) / tau2) ** beta2 - 1)
        return early + np.clip(t, tau1, tau2) - tau1 + late

    gain = sum(
        (beta1 - 1) * np.log(np.minimum(t / tau1, 1))
        + (beta2 - 1) * np.log(np.maximum(t / tau2, 1))
        for t in times[observed]
    )
    return gain, sum(integral(t) - integral(e) for t, e in zip(times, entry, strict=True))


def ordered_times(edges, count, order):
    """Nodes (count, n) and prior weights for ascending change times, exact on the diagonals."""
    x, w = gauss([0, 1], order)
    shares = np.array(list(itertools.product(x, repeat=count))).T
    base = np.prod(list(itertools.product(w, repeat=count)), axis=1)
    nodes, weights = [], []
    for cells in itertools.combinations_with_replacement(range(len(edges) - 1), count):
        taus, weight = [np.full(len(base), edges[0])], base
        for cell, share in zip(cells, shares, strict=True):
            low = np.maximum(taus[-1], edges[cell])
            taus.append(low + share * (edges[cell + 1] - low))
            weight = weight * (edges[cell + 1] - low)
        nodes.append(taus[1:])
        weights.append(weight)
    return np.hstack(nodes), np.hstack(weights) * special.factorial(count) / np.ptp(edges) ** count


def stretches(times, observed, entry, taus):
    """The events and exposure (changes + 1, n) between change times (changes, n)."""
    edges = np.pad(taus, [(1, 1), (0, 0)], constant_values=(0, np.inf))[..., None]
    low, high = edges[:-1], edges[1:]
    events = ((times > low) & (times <= high) & observed).sum(-1)
    return events, (np.clip(times, low, high) - np.clip(entry, low, high)).sum(-1)


def bent_cumulative(rate, tau1, beta1, tau2, beta2):
    def cumulative(t):
        early = tau1 / beta1 * (np.minimum(t, tau1) / tau1) ** beta1
        late = tau2 / beta2 * ((np.maximum(t, tau2) / tau2) ** beta2 - 1)
        return rate * (early + np.clip(t, tau1, tau2) - tau1 + late)

    return cumulative


def stepped_cumulative(rates, taus):
    edges = [0, *taus, np.inf]
    return lambda t: sum(
        rate * (np.clip(t, low, high) - low)
        for rate, low, high in zip(rates, edges[:-1], edges[1:], strict=True)
    )


def interval_censored(cumulative, table):
    """The log likelihood of (low, high, count) rows: S(low) - S(high), or S(low) alone."""
    total = 0.0
    for low, high, count in table:
        reached = cumulative(low)
        share = 1.0 if high is None else -np.expm1(reached - cumulative(high))
        total = total + count * (np.log(np.maximum(share, 1e-300)) - reached)
    return total
