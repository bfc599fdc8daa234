"""Marginals on their own, against SciPy's closed forms and numerical integration."""

import json

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcp
from jaxcp._marginals import contrasts
from jaxcp._marginals.marginal import Discrete
from jaxcp._marginals.mixtures import Laws, from_law
from jaxcp._marginals.sampled import from_draws

ONE = np.ones(1)


def laws(name, **arguments):
    columns = np.broadcast_arrays(*(np.atleast_1d(value) * 1.0 for value in arguments.values()))
    return Laws(name, dict(zip(arguments, columns, strict=True)))


def shortest(law, level):
    found = optimize.minimize_scalar(
        lambda p: law.ppf(p + level) - law.ppf(p), bounds=(0, 1 - level), options={"xatol": 1e-10}
    )
    return law.ppf(found.x), law.ppf(found.x + level)


@pytest.mark.parametrize(
    ("name", "arguments", "mode"),
    [
        ("t", {"df": 3, "loc": 1e9, "scale": 2}, 1e9),
        ("gamma", {"a": 4, "scale": 1e-9}, 3e-9),
        ("gamma", {"a": 1, "scale": 1}, 0),
        ("gamma", {"a": 0.5, "scale": 1}, 0),
        ("invgamma", {"a": 2.5, "scale": 7}, 2),
        ("beta", {"a": 9, "b": 0.5}, 1),
    ],
)
def test_one_law(name, arguments, mode):
    ours, law = from_law("x", laws(name, **arguments), ONE), getattr(stats, name)(**arguments)
    width = np.ptp(law.interval(0.9))
    assert (ours.mean, ours.std, ours.median) == pytest.approx(
        (law.mean(), law.std(), law.median())
    )
    assert ours.mode == pytest.approx(mode, abs=1e-4 * width, rel=0)
    np.testing.assert_allclose(ours.hpd(0.9), [shortest(law, 0.9)], atol=1e-4 * width, rtol=0)


def test_two_modes_give_two_ranges():
    ours = from_law("x", laws("norm", loc=[0, 1000], scale=[1, 0.01]), np.array([0.7, 0.3]))
    ranges = np.array(ours.hpd(0.9))
    assert ranges.shape == (2, 2)
    assert np.diff(ours.cdf(ranges)).sum() == pytest.approx(0.9, abs=1e-5)
    np.testing.assert_allclose(ours.pdf(ranges), ours.pdf(ranges[0, 0]), rtol=1e-2)
    assert ours.mode == pytest.approx(1000)
    assert ours.median == pytest.approx(stats.norm.ppf(0.5 / 0.7))


def test_moments_that_do_not_exist_say_so():
    cauchy = from_law("x", laws("t", df=[1, 9]), np.array([0.01, 0.99]))
    with pytest.warns(jaxcp.ReliabilityWarning, match="mean of x does not exist"):
        assert np.isnan(cauchy.mean)
    assert cauchy.median == pytest.approx(0, abs=1e-9)
    assert json.loads(json.dumps(cauchy.to_dict(), allow_nan=False))["mean"] is None
    variance = from_law("v", laws("invgamma", a=1.5), ONE)
    assert variance.mean == pytest.approx(2)
    with pytest.warns(jaxcp.ReliabilityWarning, match="standard deviation of v"):
        assert variance.std == np.inf


PAIRS = [
    (("gamma", {"a": 30, "scale": 0.1}), ("gamma", {"a": 3, "scale": 0.5})),
    (("gamma", {"a": 3, "scale": 0.5}), ("gamma", {"a": 300, "scale": 0.01})),
    (("beta", {"a": 8, "b": 3}), ("beta", {"a": 4, "b": 20})),
    (("beta", {"a": 40, "b": 200}), ("beta", {"a": 4, "b": 5})),
    (("invgamma", {"a": 6, "scale": 2}), ("invgamma", {"a": 9, "scale": 30})),
    (("t", {"df": 5, "loc": 1, "scale": 0.5}), ("t", {"df": 12, "loc": 3, "scale": 0.7})),
]


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_contrasts_against_integration(first, second):
    before, after = (getattr(stats, name)(**arguments) for name, arguments in (first, second))
    pair = [laws(name, **arguments) for name, arguments in (first, second)]
    a = np.linspace(*before.interval(1 - 1e-10), 100_001)

    def expected(values):
        return integrate.simpson(values * before.pdf(a), x=a)

    ours = contrasts.difference("d", *pair, ONE, {})
    assert ours.mean == pytest.approx(after.mean() - before.mean())
    assert ours.std == pytest.approx(np.hypot(after.std(), before.std()))
    for x, probability in zip(ours.interval(0.8), (0.1, 0.9), strict=True):
        assert expected(after.cdf(x + a)) == pytest.approx(probability, abs=1e-6)
        assert expected(after.pdf(x + a)) == pytest.approx(ours.pdf(x), rel=1e-5)
    ours = contrasts.ratio("r", *pair, ONE, {})
    if first[0] == "t":
        assert ours is None
        return
    assert ours.mean == pytest.approx(after.mean() * expected(1 / a), rel=1e-4)
    assert ours.std**2 + ours.mean**2 == pytest.approx(after.moment(2) * expected(a**-2), rel=1e-3)
    for x, probability in zip(ours.interval(0.8), (0.1, 0.9), strict=True):
        assert expected(after.cdf(x * a)) == pytest.approx(probability, abs=1e-6)


def test_contrasts_with_a_known_value():
    known, free = laws("norm", loc=2, scale=0), laws("gamma", a=3)
    law = stats.gamma(3)
    assert contrasts.difference("d", free, known, ONE, {}).cdf(-1) == pytest.approx(law.sf(3))
    assert contrasts.ratio("r", known, free, ONE, {}).cdf(1) == pytest.approx(law.cdf(2))
    assert contrasts.ratio("r", free, known, ONE, {}).cdf(1) == pytest.approx(law.sf(2))
    assert from_law("k", known, ONE).interval() == (2, 2)


def test_counts():
    ours, law = from_law("y", laws("nbinom", n=2.5, p=0.02), ONE), stats.nbinom(2.5, 0.02)
    np.testing.assert_allclose(ours.pdf([0, 7, 300, 0.5]), law.pmf([0, 7, 300, 0.5]), rtol=1e-7)
    assert ours.interval(0.9) == law.interval(0.9)
    assert ours.std == pytest.approx(law.std())
    bounded = from_law("y", laws("betabinom", n=10, a=1, b=1), ONE)
    np.testing.assert_allclose(bounded.pdf(np.arange(12)), [1 / 11] * 11 + [0])


def test_a_mixture_too_long_to_keep_says_so(random):
    centres = random.normal(size=250_000)
    ours = from_law("x", laws("norm", loc=centres, scale=1), np.ones(len(centres)))
    assert "draws" in repr(ours.diagnostics)
    assert ours.mean == pytest.approx(centres.mean())
    assert ours.cdf(0.7) == pytest.approx(stats.norm.cdf(0.7 - centres).mean(), abs=1e-3)


def test_draws(random):
    law = stats.gamma(3)
    ours = from_draws("x", law.rvs(20_000, random_state=random))
    np.testing.assert_allclose(ours.hpd(0.9), [shortest(law, 0.9)], atol=0.12)
    np.testing.assert_allclose(ours.pdf([1, 2, 5]), law.pdf([1, 2, 5]), atol=0.02)
    assert "20,000 draws" in repr(ours)
    cauchy = from_draws("x", random.standard_cauchy(20_000))
    assert cauchy.pdf(0) == pytest.approx(1 / np.pi, rel=0.08)
    assert from_draws("k", np.array([1, 1, 1, 4])).pdf(4) == 0.25
    spiked = from_draws("slope", random.normal(size=1000) * (np.arange(1000) < 300))
    assert (spiked.mode, spiked.test(0).probability, spiked.test(0).rejected) == (0, 0.7, False)


def test_components(random):
    draws = random.normal(size=(500, 2, 2)) + np.array([[[0, 10], [20, 30]]])
    ours = from_draws("m", draws, labels=["a", "b"])
    np.testing.assert_allclose(ours.mean, draws.mean(0))
    assert ours["b", 0] is ours[1]["a"] is ours[-1][0]
    assert list(ours.to_frame()["name"]) == ["m[a][a]", "m[a][b]", "m[b][a]", "m[b][b]"]
    with pytest.raises(jaxcp.InputError, match="no component 'c'"):
        ours["c"]


def test_holberts_three_tests():
    normal = from_law("x", laws("norm", loc=0, scale=1), ONE)
    point, tail = normal.test(2.0), normal.test((1, np.inf))
    assert (point.rejected, point.probability) == (True, 0)
    assert point.density_ratio == pytest.approx(np.exp(-2))
    assert not normal.test(1.9).rejected
    assert tail.odds == pytest.approx(stats.norm.sf(1) / stats.norm.cdf(1))
    assert normal.test([(-1, 0.5), (0, 1)]).probability == pytest.approx(0.682689492)
    position = Discrete("k", np.arange(4), np.array([0.02, 0.5, 0.3, 0.18]))
    assert position.test([0, 2]).probability == pytest.approx(0.32)
    assert position.test([0, 2]).density_ratio == pytest.approx(0.6)
    assert position.test(0).rejected
    for bad in ([], (2, 1), "a", np.nan, (1, 2, 3)):
        with pytest.raises(jaxcp.InputError, match="hypothesis"):
            normal.test(bad)
