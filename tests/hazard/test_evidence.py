"""The pure log evidence and batches, against `fit`, whose grids are checked by brute force."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcp
from jaxcp import InputError, ReliabilityWarning, hazard

RANDOM = np.random.default_rng(0)
ENDS, LIMITS = 9 * RANDOM.weibull(0.8, (3, 40)), RANDOM.exponential(40, (3, 40))
TIMES, OBSERVED = np.minimum(ENDS, LIMITS), ENDS <= LIMITS


@pytest.mark.parametrize(
    ("shape", "resolution"),
    [
        (hazard.Step(range(2)), 0),
        (hazard.Step(at="events", direction="down"), 0),
        (hazard.Step(range(3)), 0),
        (hazard.Weibull(), 0),
        (hazard.Bathtub(), 0),
        (hazard.Step(range(2)), 1),
        (hazard.WearOut(), 1),
    ],
    ids=repr,
)
def test_a_batch_equals_its_fits(shape, resolution):
    times = np.ceil(TIMES) if resolution else TIMES
    sets, flags = [*times[:2], times[2, :25], [-1.0]], [*OBSERVED[:2], OBSERVED[2, :25], [1]]
    fits = pickle.loads(pickle.dumps(hazard.fit_batch(sets, shape, flags, resolution=resolution)))
    for i in range(3):
        alone = hazard.fit(sets[i], shape, flags[i], resolution=resolution)
        assert fits.log_evidence[i] == pytest.approx(alone.log_evidence, abs=0.005)
        np.testing.assert_allclose(fits.count_probs[i], alone.count_probs, atol=0.002)
    assert fits[2].log_evidence == alone.log_evidence
    assert fits.status[0] == "ok" and "negative" in fits.status[3]
    assert np.isnan(fits.log_evidence[3]) and "1 with no answer" in fits.summary()
    with pytest.raises(InputError, match="negative"):
        fits[3]


@pytest.mark.parametrize(("kind", "tolerance"), [(hazard.Step, 1e-3), (hazard.Bathtub, 0.02)])
def test_the_pure_evidence_and_its_gradient_in_float32(kind, tolerance):
    def pure(times, observed, rate):
        return hazard.log_evidence(times, kind(prior=dist.Gamma(2.0, rate)), observed)

    def fitted(times, rate):
        return hazard.fit(times, kind(prior=dist.Gamma(2.0, rate)), OBSERVED[0]).log_evidence

    times = TIMES.copy()
    times[0, 30:], times[2] = np.nan, -1
    both = jax.jit(jax.vmap(jax.value_and_grad(pure, (0, 2)), (0, 0, None)))
    values, (in_times, in_rate) = jax.tree.map(np.asarray, both(times, OBSERVED, 12.0))
    assert values.dtype == np.float32 and np.isnan(values[2]) and not in_times[0, 30:].any()
    assert values[0] == pytest.approx(fitted(times[0], 12.0), abs=0.005)
    slope = (fitted(times[0], 12.1) - fitted(times[0], 11.9)) / 0.2
    assert in_rate[0] == pytest.approx(slope, rel=tolerance, abs=1e-4)
    step = 0.01 * np.sqrt(TIMES[0]) * np.minimum(TIMES[0], 1)  # which keeps the times in order
    change = (fitted(times[0] + step, 12.0) - fitted(times[0] - step, 12.0)) / 2
    assert in_times[0] @ step == pytest.approx(change, rel=tolerance)


def test_a_fractional_evidence_gives_the_factor_of_compare():
    factor = jaxcp.Fractional(0.1)
    shapes = {"flat": hazard.Constant(prior="reference"), "step": hazard.Step(prior="reference")}
    flat, step = (
        hazard.log_evidence(TIMES[0], shape, OBSERVED[0], bayes_factor=factor)
        for shape in shapes.values()
    )
    weighed = hazard.compare(TIMES[0], shapes, OBSERVED[0], bayes_factor=factor)
    assert step - flat == pytest.approx(weighed.log_bayes_factors["step"], abs=1e-3)
    with pytest.raises(InputError, match="improper"):
        hazard.log_evidence(TIMES[0], shapes["step"])


def test_bad_input():
    for call, message in [
        (lambda: hazard.log_evidence(TIMES, hazard.Step()), "jax.vmap"),
        (lambda: hazard.log_evidence([1, 2], hazard.Step()), "3 or more"),
        (lambda: hazard.log_evidence(TIMES[0], hazard.Step(), resolution="auto"), "plain number"),
        (lambda: hazard.fit_batch(TIMES[0], hazard.Step()), "not a batch"),
        (lambda: hazard.fit_batch(TIMES, hazard.Step(), OBSERVED[:2]), "2 sets"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(ReliabilityWarning, match="resolution=1"):
        hazard.log_evidence(np.ceil(TIMES[0]), hazard.Step())
