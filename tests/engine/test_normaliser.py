"""The weight of the valid segmentations, under both tunings, against a plain recursion."""

import numpy as np
import pytest

from jaxcp._engine.normaliser import prior_totals
from jaxcp._numerics.launch import run
from jaxcp._priors.changes import SegmentationPrior


@pytest.mark.parametrize("tuning", ["cpu", "accelerator"])
@pytest.mark.parametrize("layered", [False, True])
def test_it_sums_the_odds_of_all_valid_segmentations(tuning, layered, monkeypatch, random):
    monkeypatch.setenv("JAXCP_TUNING", tuning)
    size, odds = 100, random.uniform(size=128) * (random.random(128) < 0.8)
    odds[0] = odds[size:] = 0
    for least in (1, 2, 7, 60):
        ending = np.zeros((size + 1, size + 1))  # by the number of rows, and of changes
        for stop in range(least, size + 1):
            ending[stop, 0] = 1
            ending[stop, 1:] = odds[: stop - least + 1] @ ending[: stop - least + 1, :-1]
        log_odds = np.log(odds, out=np.full(128, -np.inf), where=odds > 0)
        counts = np.zeros(4 if layered else 1)
        prior = SegmentationPrior(log_odds, counts, np.int32(least), None, None, layered, layered)
        found = np.exp(run(prior_totals, prior, np.int32(size)))
        np.testing.assert_allclose(found, ending[-1, :4] if layered else ending[-1].sum(), 1e-10)
