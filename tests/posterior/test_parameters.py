"""Parameters, fits and predictions of a posterior, against enumeration in plain NumPy."""

import numpy as np
import pytest
from numpyro.distributions import Gamma
from scipy import stats

import jaxcp
from examples.papers import results as published
from jaxcp._posterior.parameters import ensembles
from jaxcp._solvers.solution import Trace, padded
from tests.reference import enumeration as reference

COUNTS = np.array([2, 1, 3, 2, 1, 9, 12, 8, 11, 10, 4, 3, 5, 4.0])
N = len(COUNTS)
EXPOSURE = np.linspace(0.8, 1.3, N)
RANGE = {0: 1.0, 1: 1.0, 2: 1.0, 3: 0.2}


def counted(changes=RANGE, **settings):
    model = jaxcp.Poisson(prior=Gamma(2.0, 0.5))
    return jaxcp.detect(COUNTS, model, changes=changes, exposure=EXPOSURE, **settings)


def enumerated(changes=RANGE):
    return reference.enumerate_posterior(N, reference.poisson(COUNTS, EXPOSURE, 2, 0.5), changes)


def given_count(probs, count):
    total = sum(p for s, p in probs.items() if len(s) == count)
    return {s: p / total for s, p in probs.items() if len(s) == count}


def rate(changes, segment):
    """The shape and the rate of a segment's Gamma posterior."""
    rows = slice(*(0, *changes, N)[segment : segment + 2])
    return 2 + COUNTS[rows].sum(), 0.5 + EXPOSURE[rows].sum()


def mean_rate(changes, segment):
    return np.divide(*rate(changes, segment))


@pytest.fixture(scope="module")
def post():
    return counted()


@pytest.mark.parametrize("changes", [RANGE, 0.1])
def test_parameters_are_averaged_exactly_given_the_count(changes):
    post = counted(changes if changes is RANGE else jaxcp.Rate(changes))
    assert len(post.changes) == 2
    probs = given_count(enumerated(changes).probs, 2)

    def averaged(value):
        return pytest.approx(sum(p * value(s) for s, p in probs.items()), rel=1e-7)

    for j in range(3):
        ours = post.parameter("rate", j)
        assert ours.diagnostics == {}
        assert ours.mean == averaged(lambda s, j=j: mean_rate(s, j))
    assert ours.cdf(3) == averaged(lambda s: stats.gamma.cdf(3 * rate(s, 2)[1], rate(s, 2)[0]))
    assert post.difference("rate", 1).mean == averaged(lambda s: mean_rate(s, 2) - mean_rate(s, 1))

    def fell(s):
        (a, b), (c, d) = rate(s, 1), rate(s, 2)
        return stats.f.cdf(a * d / (b * c), 2 * c, 2 * a)

    assert post.ratio("rate", 1).cdf(1) == averaged(fell)
    assert post.difference("rate", 1).cdf(0) == averaged(fell)
    joint = post.joint_location()
    assert joint.mode == max(probs, key=probs.get)
    np.testing.assert_allclose(joint.pdf(*np.array(list(probs)).T), list(probs.values()), atol=1e-9)
    assert sum(probs[tuple(pair)] for pair in joint.hpd(0.9)) >= 0.9


def test_given_one_segmentation(post):
    assert post.parameter("rate", 1, given=[3]).mean == pytest.approx(mean_rate([3], 1))
    assert post.parameter("rate", given=[]).mean == pytest.approx(mean_rate([], 0))
    many = [2, 4, 6, 8, 10]
    expected = mean_rate(many, 5) - mean_rate(many, 4)
    assert post.difference("rate", 4, given=many).mean == pytest.approx(expected)


def test_draws_take_over_from_a_long_list_and_say_so(post, monkeypatch):
    exact = post.difference("rate")
    monkeypatch.setattr(ensembles, "_MOST_SCORED", 0)
    first, again = (counted().difference("rate") for _ in range(2))
    assert first.diagnostics["draws"] > 3000
    assert "draws of segmentations" in repr(first)
    assert first.mean == again.mean == pytest.approx(exact.mean, abs=0.05 * exact.std)


def test_a_count_that_no_draw_has(post):
    solution, estimate = post._solution, np.array([2, 5, 7, 10, 12])
    found = ensembles.of_count(solution, estimate, 0, None)
    assert "nearest" in found.notes["drawn"]
    assert np.all(np.diff(found.changes[:, :5]) > 0)
    anew = ensembles.of_count(solution, estimate, 0, post._with_count)
    expected = given_count(enumerated({5: 1.0}).probs, 5)
    assert anew.weights.max() == pytest.approx(max(expected.values()))


def test_a_doubtful_change_does_not_renumber_many(random):
    rates = np.repeat([20, 27, *[200, 20] * 6], 9)
    post = jaxcp.detect(random.poisson(rates), jaxcp.Poisson(), changes=jaxcp.Rate(0.1))
    rise = post.difference("rate", post.changes.tolist().index(54))
    assert "nearest" in rise.diagnostics["drawn"]
    assert 150 < rise.interval(0.99)[0] < rise.interval(0.99)[1] < 210


def test_fitted_and_its_band(post):
    probs, fitted = enumerated().probs, post.fitted(0.8)
    weights = np.array(list(probs.values()))
    for row in range(N):
        shape, scale = np.array([rate(s, np.searchsorted(s, row, "right")) for s in probs]).T
        assert fitted.mean[row] == pytest.approx(
            EXPOSURE[row] * weights @ (shape / scale), rel=0.03
        )
        for end, tail in ((fitted.low, 0.1), (fitted.high, 0.9)):
            below = weights @ stats.gamma.cdf(end[row] / EXPOSURE[row] * scale, shape)
            assert below == pytest.approx(tail, abs=0.02)


def test_predict_is_a_ratio_of_marginal_likelihoods(post):
    probs, ours = enumerated().probs, post.predict(exposure=[1, 2.5])
    for value in (0, 9):
        longer = reference.poisson(np.append(COUNTS, value), np.append(EXPOSURE, 2.5), 2, 0.5)
        terms = (
            p * np.exp(longer((0, *s, N + 1), 1) - longer((0, *s, N), 1)) for s, p in probs.items()
        )
        assert ours[1].pdf(value) == pytest.approx(sum(terms), rel=1e-6)
    assert ours.mean[1] == pytest.approx(2.5 * ours.mean[0])


def test_predict_along_dates(random):
    days = np.cumsum(random.integers(1, 4, 30))
    y = np.where(days < 30, 0, 0.5 * days) + random.normal(size=30)
    index = np.datetime64("2021-01-01") + days
    model = jaxcp.Trend(prior="reference")
    post = jaxcp.detect(y, model, changes=1, candidates=[15], index=index)
    design, new = np.vander(days[15:], 2), np.array([days[-1] + 10, 1])
    line, residual = np.linalg.lstsq(design, y[15:])[:2]
    spread = residual[0] / 13 * (1 + new @ np.linalg.solve(design.T @ design, new))
    expected = stats.t(13, new @ line, np.sqrt(spread)).interval(0.9)
    assert post.predict(index=str(index[-1] + 10)).interval(0.9) == pytest.approx(expected)
    step = np.median(np.diff(days))
    assert np.diff(post.predict(steps=[1, 2]).mean)[0] == pytest.approx(step * line[0])
    assert post.parameter("coefficients", 1)[1].mean == pytest.approx(line[0])
    assert post.joint_difference("coefficients", 0, 1).positions.tolist() == [15]


def test_joint_of_position_and_shift():
    y = jaxcp.datasets.load("illinois_traffic")["change_in_deaths"]
    post = jaxcp.detect(y, jaxcp.Normal(vary="mean", prior="reference"), changes=1, min_size=1)
    n, shifts = len(y), np.linspace(-60, 60, 12001)

    def lee_and_heghinian(k):
        moved = y - shifts[:, None] * (np.arange(n) >= k)
        return moved.var(1) ** (-(n - 1) / 2)

    expected = np.array([lee_and_heghinian(k) for k in range(1, n)])
    expected /= expected.sum() * 0.01
    joint = post.joint_difference("mean")
    ours = joint.pdf(np.arange(1, n)[:, None], shifts[::100])
    np.testing.assert_allclose(ours, expected[:, ::100], rtol=1e-6)
    assert joint.given(4).mean == pytest.approx(y[4:].mean() - y[:4].mean())
    with pytest.warns(jaxcp.ReliabilityWarning, match="either side of zero"):
        assert np.isnan(post.ratio("mean").mean)
    with pytest.raises(jaxcp.InputError, match="All segments share 'variance'"):
        post.difference("variance")


def test_missing_rows_keep_the_original_indices(post):
    y, exposure = (np.insert(column, [0, 3, N], np.nan) for column in (COUNTS, EXPOSURE))
    holed = jaxcp.detect(y, post.model, changes=RANGE, exposure=exposure)
    assert holed.joint_location().mode == tuple(np.add(post.joint_location().mode, 2))
    assert holed.parameter("rate", 1, given=[7]).mean == pytest.approx(mean_rate([5], 1))
    np.testing.assert_array_equal(np.isnan(holed.fitted().mean), np.isnan(y))
    np.testing.assert_allclose(holed.fitted().mean[~np.isnan(y)], post.fitted().mean)
    assert holed.breakpoints() == [7, 12, N + 3]
    with pytest.raises(jaxcp.InputError, match="missing row"):
        holed.parameter("rate", given=[4])


def test_float32_reports_in_the_users_units(step):
    y = step[60:140] + 1e9
    narrow, wide = (jaxcp.detect(y, jaxcp.Normal(), changes=1, dtype=d) for d in ("f4", "f8"))
    assert narrow.parameter("mean", 1).mean == pytest.approx(
        wide.parameter("mean", 1).mean, abs=1e-3
    )


def test_a_samplers_own_draws_are_used(random):
    post = counted()
    changes = [np.array([5, 10] if i % 4 else [5]) for i in range(400)]
    rates = random.gamma(9, size=padded(changes, N)[:400].shape)
    trace = Trace(changes, {"rate": rates}, {"spread": random.normal(size=400)}, 2)
    post._solution.trace = lambda: trace
    two = np.arange(400) % 4 > 0
    assert post.difference("rate", 1).mean == pytest.approx(np.diff(rates[two])[:, 1].mean())
    assert post.parameter("rate", 1, given=[5]).mean == pytest.approx(rates[~two, 1].mean())
    assert post.parameter("spread").mean == pytest.approx(
        trace.hyperparameters["spread"][two].mean()
    )
    assert post.fitted().mean[0] == pytest.approx(EXPOSURE[0] * rates[:, 0].mean())
    assert post.predict(exposure=1).diagnostics == {"draws": 400, "drawn": "parameters"}
    assert set(post.sample(10).hyperparameters["spread"]) <= set(trace.hyperparameters["spread"])
    with pytest.raises(jaxcp.InputError, match="Only 0 of the sampler's 400 draws"):
        post.parameter("rate", given=[2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.parameter("mean"), "no parameter 'mean'. Use one of 'rate'"),
        (lambda p: p.parameter("rate", 3), "no segment 3: the point estimate has 3"),
        (lambda p: p.ratio("rate", 1, given=[5]), "no change 1: given= has 1"),
        (lambda p: p.difference("rate", given=[N]), "not a segmentation"),
        (lambda p: p.joint_location(1, 1), "both 1"),
        (lambda p: p.joint_difference("rate", 0, 0), "none for a number"),
        (lambda p: p.joint_difference("rate").given(0), "no probability"),
        (lambda p: p.fitted(95), "level=95"),
        (lambda p: p.predict(), "Give exposure="),
        (lambda p: p.predict(exposure=-1), "exposure is -1"),
        (lambda p: p.predict(exposure="a"), "finite numbers"),
        (lambda p: p.predict(1.0, exposure=1), "does not use x"),
        (lambda p: p.predict(exposure=[1, 2], steps=[1, 2, 3]), "one entry for each new row"),
        (lambda p: p.predict(exposure=1, steps=0), "steps=0"),
    ],
)
def test_refusals(post, call, message):
    with pytest.raises(jaxcp.InputError, match=message):
        call(post)


def test_published_rows():
    rows = list(published.rows())
    assert len(rows) == 5
    for example, quantity, printed, computed in rows:
        for theirs, ours in zip(printed.split(), computed.split(), strict=True):
            digit = 10.0 ** -len(theirs.partition(".")[2])
            assert abs(float(theirs) - float(ours)) < 1.5 * digit, (example, quantity)
