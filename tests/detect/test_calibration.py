"""For series drawn from a model's own prior, what is given probability p happens at rate p."""

import numpy as np
import pytest
from numpyro import distributions

import jaxcp
from jaxcp._models.robust_trend.family import RobustTrendFamily
from jaxcp._posterior import estimate
from tests.reference import robust_trend
from tests.reference.robust_trend import components

PRIOR = RobustTrendFamily(*robust_trend.PRIOR)

SIZE, RATE, SERIES = 20, 0.1, 100
TIME = np.arange(SIZE)
X = np.cos(TIME)
GAMMA, BETA = distributions.Gamma(2.0, 1.0), distributions.Beta(1.0, 1.0)
DIRICHLET = distributions.Dirichlet(np.full(3, 0.5))
LINE = jaxcp.NormalInverseGamma(0.0, 0.2, 3.0, 2.0)


def linear(*regressors):
    def segment(random, rows):
        design = np.array([np.ones(SIZE), *regressors]).T[rows]
        line = design @ random.normal(size=design.shape[1]) / np.sqrt(0.2)
        return np.sqrt(2 / random.gamma(3)) * (line + random.normal(size=len(rows)))

    return segment


def drifting(random, rows):
    parts = list(components(PRIOR, len(rows)))
    _, _, scale, design, line, noise = parts[
        random.choice(len(parts), p=[part[0] for part in parts])
    ]
    z = np.linalg.cholesky(design @ line @ design.T + noise) @ random.normal(size=len(rows))
    return PRIOR.centre + PRIOR.unit * np.sqrt(scale / random.gamma(1)) * z


# The model, and a draw of one segment's parameters and then of its values.
FAMILIES = {
    "Normal": (jaxcp.Normal(prior=LINE), linear()),
    "Regression": (jaxcp.Regression(prior=LINE), linear(X)),
    "default": (PRIOR, drifting),
    "Poisson": (jaxcp.Poisson(GAMMA), lambda r, rows: r.poisson(r.gamma(2), len(rows))),
    "Exponential": (
        jaxcp.Exponential(prior=GAMMA),
        lambda r, rows: r.exponential(1 / r.gamma(2), len(rows)),
    ),
    "Binomial": (jaxcp.Binomial(BETA), lambda r, rows: r.binomial(5, r.random(), len(rows))),
    "NegativeBinomial": (
        jaxcp.NegativeBinomial(2, BETA),
        lambda r, rows: r.negative_binomial(2, r.random(), len(rows)),
    ),
    "Multinomial": (
        jaxcp.Multinomial(range(3), DIRICHLET),
        lambda r, rows: r.choice(3, len(rows), p=r.dirichlet([0.5] * 3)),
    ),
}
COLUMNS = {"Regression": {"x": X}, "Binomial": {"trials": 5}}


def assert_calibrated(claimed, happened):
    """One event for each series, so that they are independent: within 3.5 standard errors."""
    claimed = np.array(claimed)
    error = np.sqrt(np.sum(claimed * (1 - claimed)))
    assert abs(np.sum(happened) - claimed.sum()) <= 3.5 * error + 0.5


@pytest.mark.parametrize("name", FAMILIES)
def test_probabilities_and_intervals(random, name):
    model, segment = FAMILIES[name]
    events = {"likeliest row": [], "no change": [], "reported": [], "interval": []}
    for _ in range(SERIES):
        true = np.flatnonzero((random.random(SIZE) < RATE) & (TIME > 0))
        y = np.concatenate([segment(random, rows) for rows in np.split(TIME, true)])
        post = jaxcp.detect(y, model, changes=jaxcp.Rate(RATE), **COLUMNS.get(name, {}))
        row = np.argmax(post.change_probs)
        events["likeliest row"].append((post.change_probs[row], row in true))
        events["no change"].append((post.count_probs[0], len(true) == 0))
        for change in post.to_dict()["changes"][:1]:
            low, high = change["interval"]
            inside = np.any((low <= true) & (true <= high))
            events["interval"].append((post.probability_between(low, high + 1), inside))
            reaches = estimate.reaches(post.change_probs, post.changes)
            near = np.any((reaches.starts[0] <= true) & (true < reaches.stops[0]))
            events["reported"].append((change["probability"], near))
    for pairs in events.values():
        assert len(pairs) >= 10
        assert_calibrated(*zip(*pairs, strict=True))
