"""Lifetimes in whole units: against brute force, and as users have them."""

import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcp
from jaxcp import InputError, ReliabilityWarning, hazard
from tests.reference import hazard as reference

# Months rounded up, with a hazard so high that an event's place in its month matters.
EVENTS, CENSORED = {1: 21, 2: 9, 3: 2, 5: 4, 6: 3}, {2: 2, 6: 1}
TIMES = np.repeat([*EVENTS, *CENSORED], [*EVENTS.values(), *CENSORED.values()]) * 1.0
OBSERVED = np.arange(len(TIMES)) < sum(EVENTS.values())
TABLE = [(t - 1.0, t, n) for t, n in EVENTS.items()] + [(t, None, n) for t, n in CENSORED.items()]
PRIOR, MONTHS = dist.Gamma(2.0, 4.0), np.arange(1.0, 6)
LOG_RATES = np.linspace(-8, 2, 51)
RATES = np.exp(LOG_RATES)
RATE_MASSES = stats.gamma.pdf(RATES, 2, scale=1 / 4) * RATES * 0.2


def fit(shape, **settings):
    return hazard.fit(TIMES, shape, OBSERVED, **settings)


def times_in_distinct_months(count, order):
    nodes, weights = reference.gauss(MONTHS, order)
    chosen = [
        c for c in itertools.combinations(range(len(nodes)), count)
        if len({i // order for i in c}) == count
    ]  # fmt: skip
    masses = weights[np.array(chosen)].prod(-1)
    return nodes[np.array(chosen)].T, masses / masses.sum()


def on_a_grid(*axes):
    """Each axis's values and their joint weights, broadcast against each other."""
    values, weights = [], 1.0
    for index, (nodes, masses) in enumerate(axes):
        shape = [-1 if i == index else 1 for i in range(len(axes))]
        values += [row.reshape(shape) for row in np.atleast_2d(nodes)]
        weights = weights * masses.reshape(shape)
    return values, weights


def bends(shape, table=TABLE):
    falling, rising = reference.gauss([0, 0.5, 1], 8), reference.gauss([1, 2.5, 6], 8)
    rising = rising[0], rising[1] / rising[0] / np.log(6)
    rate, one = (RATES, RATE_MASSES), times_in_distinct_months(1, 6)
    if isinstance(shape, hazard.Bathtub):
        names, axes = (
            "rate tau1 tau2 beta1 beta2",
            (times_in_distinct_months(2, 5), falling, rising),
        )
    elif isinstance(shape, hazard.Weibull):
        both = np.append(falling[1], rising[1] * np.log(6)) / (1 + np.log(6))
        names, axes = "rate beta", [(np.append(falling[0], rising[0]), both)]
    elif isinstance(shape, hazard.Constant):
        names, axes = "rate", ()
    else:
        names, axes = (
            "rate tau beta",
            (one, falling if isinstance(shape, hazard.BurnIn) else rising),
        )
    values, weights = on_a_grid(rate, *axes)
    v = dict(zip(names.split(), values, strict=True))
    pivot = stats.gmean(TIMES[OBSERVED] - 0.5)
    arms = {
        hazard.Constant: lambda: (1, 1, 1, 1),
        hazard.Weibull: lambda: (pivot, v["beta"], pivot, v["beta"]),
        hazard.BurnIn: lambda: (v["tau"], v["beta"], 9, 1),
        hazard.WearOut: lambda: (0.1, 1, v["tau"], v["beta"]),
        hazard.Bathtub: lambda: (v["tau1"], v["beta1"], v["tau2"], v["beta2"]),
    }[type(shape)]()
    cumulative = reference.bent_cumulative(v["rate"], *arms)
    return weights * np.exp(reference.interval_censored(cumulative, table)), v


def steps(count, taus=None, table=TABLE):
    rates = (RATES, RATE_MASSES) if count < 2 else (RATES[10:], RATE_MASSES[10:])
    values, weights = on_a_grid(
        taus or times_in_distinct_months(count, 8 // count), *[rates] * (count + 1)
    )
    cumulative = reference.stepped_cumulative(values[count:], values[:count])
    names = ["tau"] if count == 1 else [f"tau{j + 1}" for j in range(count)]
    names += [f"rate{j + 1}" for j in range(count + 1)]
    masses = weights * np.exp(reference.interval_censored(cumulative, table))
    return masses, dict(zip(names, values, strict=True))


def assert_agrees(found, masses, values, tolerance=2e-3):
    assert found.log_evidence == pytest.approx(np.log(masses.sum()), abs=tolerance)
    draws = found.sample(20_000)
    for name, value in values.items():
        marginal, mean = found.parameter(name), (masses * value).sum() / masses.sum()
        assert marginal.mean == pytest.approx(mean, abs=5 * tolerance * marginal.std), name
        assert draws[name].mean() == pytest.approx(mean, abs=0.04 * marginal.std), name
    first, last = (values[name] for name in (min(values), max(values)))
    product = draws[min(values)] * draws[max(values)]
    assert product.mean() == pytest.approx((masses * first * last).sum() / masses.sum(), rel=0.03)


BENDS = [
    hazard.Constant(prior=PRIOR),
    hazard.Weibull(max_shape=6, prior=PRIOR),
    hazard.BurnIn(prior=PRIOR),
    hazard.WearOut(6, prior=PRIOR),
    hazard.Bathtub(6, prior=PRIOR),
]


@pytest.mark.parametrize("shape", BENDS, ids=lambda shape: type(shape).__name__)
def test_bends_against_brute_force(shape):
    assert_agrees(fit(shape), *bends(shape))


def test_steps_against_brute_force():
    one, two = steps(1), steps(2)
    assert_agrees(fit(hazard.Step(prior=PRIOR)), *one)
    assert_agrees(fit(hazard.Step(2, prior=PRIOR)), *two)
    evidence = np.array([3 * bends(BENDS[0])[0].sum(), 2 * one[0].sum(), two[0].sum()])
    found = fit(hazard.Step({0: 3, 1: 2, 2: 1}, prior=PRIOR))
    np.testing.assert_allclose(found.count_probs, evidence / evidence.sum(), atol=1e-3)
    masses, values = steps(2, (np.array([[1.5], [4.0]]), np.ones(1)))
    expected = (masses * values["rate2"]).sum() / masses.sum()
    assert found.parameter("rate2", given=(1.5, 4)).mean == pytest.approx(expected, rel=2e-3)
    with pytest.raises(InputError, match="one unit"):
        found.parameter("rate2", given=(1.2, 1.8))
    assert fit(hazard.Step({1: 1, 5: 1}, prior=PRIOR)).count_probs[5] == 0
    with pytest.raises(InputError, match="5 units of time"):
        fit(hazard.Step(5))


def test_a_step_with_a_direction_or_at_an_event():
    masses, values = steps(1)
    falls = masses * (1 + np.sign(values["rate1"] - values["rate2"]))
    assert_agrees(fit(hazard.Step(direction="down", prior=PRIOR)), falls, values, 0.01)
    ends = np.array([[1.0, 2, 3, 5]]), np.full(4, 0.25)
    assert_agrees(fit(hazard.Step(at="events", prior=PRIOR)), *steps(1, ends))


@pytest.mark.parametrize(
    ("rounding", "table"),
    [
        ("down", [*TABLE[:4], (1.5, None, 2), (5.0, None, 4)]),
        (
            "nearest",
            [(max(t - 1.5, 0), t - 0.5, n) for t, n in list(EVENTS.items())[:4]]
            + [(1.0, None, 2), (4.5, None, 4)],
        ),
    ],
)
def test_other_directions_leave_out_the_unit_in_which_the_study_ended(rounding, table):
    found = hazard.fit(TIMES - 1, BENDS[0], OBSERVED, resolution=1, rounding=rounding)
    assert found.log_evidence == pytest.approx(np.log(bends(BENDS[0], table)[0].sum()), abs=1e-3)
    assert "watched only in part: 3." in found.summary()


def test_many_intervals_use_a_series_that_is_as_good(random):
    times = np.ceil(20 * random.weibull(2.5, 1000))
    values, counts = np.unique(times, return_counts=True)
    found = hazard.fit(times, hazard.WearOut(prior="reference"))
    taus = np.array([[3.3]])
    (rate, beta), weights = on_a_grid(
        reference.gauss(np.linspace(0.002, 0.016, 30), 4),
        reference.gauss(np.linspace(1.9, 3.3, 20), 4),
    )
    cumulative = reference.bent_cumulative(rate, 0.1, 1, taus, beta)
    logs = reference.interval_censored(cumulative, zip(values - 1, values, counts, strict=True))
    masses = weights * np.exp(logs - logs.max()) / rate / beta
    for name, value in {"rate": rate, "beta": beta}.items():
        marginal = found.parameter(name, given=3.3)
        assert marginal.mean == pytest.approx(
            (masses * value).sum() / masses.sum(), abs=5e-3 * marginal.std
        )


@pytest.mark.parametrize("shape", [hazard.Step(), hazard.Step(2), hazard.Bathtub()], ids=repr)
def test_a_fine_resolution_is_nearly_exact(shape, random):
    times = random.weibull(0.7, 20)
    exact, fine = (hazard.fit(times, shape, resolution=unit) for unit in (0, 1e-6))
    assert fine.log_evidence - 20 * np.log(1e-6) == pytest.approx(exact.log_evidence, abs=0.01)


def churn(times, shape):
    return hazard.fit(np.minimum(times, 36), shape, times <= 36)


@pytest.mark.parametrize(
    ("whole", "word"), [(np.ceil, "up"), (np.floor, "down"), (np.round, "nearest")]
)
def test_whole_months_make_no_step(whole, word, random):
    found = churn(whole(random.exponential(12, 1000)), hazard.Step(range(2)))
    assert found.count_probs[0] > 0.6
    assert (found.diagnostics["resolution"], found.diagnostics["rounding"]) == (1, word)
    assert word in found.summary()
    assert found.parameter("rate1").mean == pytest.approx(1 / 12, rel=0.08)


def test_a_step_is_found_within_its_month(random):
    def months(size, tau, after):
        reached = 12 * random.exponential(size=size)
        return np.ceil(np.where(reached < tau, reached, tau + (reached - tau) * after / 12))

    low, high = churn(months(4000, 12, 15), hazard.Step()).parameter("tau").interval(0.9)
    assert 6 < low < 12 < high < 20
    sharp = churn(months(50_000, 12.5, 48), hazard.Step(range(3)))
    assert np.argmax(sharp.count_probs) == 1
    assert sharp.parameter("tau").interval(0.99) == pytest.approx((12.5, 12.5), abs=0.15)


def test_late_entry_splits_a_rounded_lifetime():
    middle, shape = np.floor(TIMES / 2), hazard.Step(prior=PRIOR)
    times, observed, entry = np.hstack([[middle, 0 * TIMES, 0 * TIMES], [TIMES, OBSERVED, middle]])
    split = hazard.fit(times, shape, observed, entry=entry)
    assert split.log_evidence == pytest.approx(fit(shape).log_evidence, abs=1e-6)


def test_gibbs_agrees_with_the_grid():
    grid = fit(BENDS[-1])
    sampled = fit(BENDS[-1], method=jaxcp.Gibbs(draws=1500, warmup=100, chains=2))
    for name, error in sampled.diagnostics["mcse"].items():
        assert sampled.parameter(name).mean == pytest.approx(
            grid.parameter(name).mean, abs=4 * error
        )


def test_the_unit_is_found(random):
    months = np.ceil(random.exponential(12, 300))
    for times, unit in [
        (months * 7, 7),
        (np.float32(months / 10), 0.1),
        (np.round(months / 12, 2), 1 / 12),
        (months - 0.5, 1),
        (months + random.random(300), 0),
        (jaxcp.datasets.load("electronic_failures")["hours"], 0),
    ]:
        found = hazard.fit(times, hazard.Constant())
        assert found.diagnostics["resolution"] == pytest.approx(unit, rel=1e-3)
    assert hazard.fit(months - 0.5, hazard.Constant()).log_evidence == pytest.approx(
        hazard.fit(months, hazard.Constant()).log_evidence
    )
    visits = np.array([1, 3, 6, 12, 24, 100])
    with pytest.warns(ReliabilityWarning, match="inspected"):
        hazard.fit(visits[np.searchsorted(visits, months)], hazard.Step())
    with pytest.warns(ReliabilityWarning, match="inspected"):
        hazard.fit(14 * np.ceil(months / 3) + random.integers(-1, 2, 300), hazard.Step())


@pytest.mark.parametrize("whole", [np.ceil, np.floor])
def test_the_days_between_whole_months_count_as_months(whole, random):
    months = whole(random.exponential(12, 1000)).astype(int)
    joined = np.datetime64("2020-01") + random.integers(0, 24, 1000)
    days = (joined + np.minimum(months, 36)).astype("M8[D]") - joined.astype("M8[D]")
    found = hazard.fit(days, hazard.Step(range(2)), months <= 36)
    assert found.diagnostics["resolution"] == 30.4375
    expected = churn(months, hazard.Step(range(2))).count_probs
    np.testing.assert_allclose(found.count_probs, expected, atol=0.005)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"resolution": -1}, "resolution"),
        ({"resolution": "month"}, "resolution"),
        ({"resolution": 1e-20}, "too fine"),
        ({"rounding": "ceil"}, "rounding"),
        ({"rounding": "up"}, r"times\[0\] is 0"),
        ({"resolution": 100}, "finer resolution"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        hazard.fit(TIMES - 1, hazard.Step(), OBSERVED, **settings)
