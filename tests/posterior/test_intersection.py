import json
from importlib import resources

import numpy as np
import pytest

import jaxcp
from jaxcp import InputError, Regression, ReliabilityWarning
from jaxcp._cli.main import execute

X, Y = jaxcp.datasets.load("warfarin").values()
FLAT = {"vary": "coefficients", "prior": "reference"}
DRAWS = 200_000


def fitted(x=X, min_size=3, **settings):
    return jaxcp.detect(Y, Regression(**settings), x=x, changes=1, min_size=min_size)


def simulated(post, settings, random):
    """Draws of the change and the crossing, from least squares on each side."""
    known = settings.get("before"), settings.get("after")
    found = []
    for k, draws in enumerate(random.multinomial(DRAWS, post.change_probs)):
        if not draws:
            continue
        sides = []
        for rows, line in zip((np.s_[:k], np.s_[k:]), known, strict=True):
            design = np.vander(X[rows], 2, increasing=True)
            mean = np.linalg.lstsq(design, Y[rows])[0] if line is None else np.array(line)
            root = np.linalg.cholesky(np.linalg.inv(design.T @ design)) * (line is None)
            freedom = len(design) - 2 * (line is None)
            sides.append((mean, root, np.sum((Y[rows] - design @ mean) ** 2), freedom))
        shared = sum(s[2] for s in sides) / random.chisquare(sum(s[3] for s in sides), draws)
        lines = []
        for mean, root, squares, freedom in sides:
            own = settings["vary"] == "both"
            variance = squares / random.chisquare(freedom, draws) if own else shared
            noise = np.sqrt(settings.get("variance", variance)) * random.normal(size=(2, draws))
            lines.append(mean[:, None] + root @ noise)
        intercept, slope = lines[1] - lines[0]
        found.append([np.full(draws, k), -intercept / slope])
    changes, places = np.concatenate(found, 1)
    return changes.astype(int), places


@pytest.mark.parametrize(
    "extra",
    [{}, {"variance": 0.00166}, {"before": (0.02, 0.19), "variance": 0.00166}, {"vary": "both"}],
)
def test_against_simulated_lines(random, extra):
    post = fitted(**FLAT | extra)
    changes, places = simulated(post, FLAT | extra, random)
    for within, inside in [
        ("line", np.isfinite(places)),
        ("range", (places > 2) & (places < 9)),
        ("gap", (places > X[changes - 1]) & (places < X[changes])),
        ((4.5, np.inf), places > 4.5),
    ]:
        crossing = post.intersection(within=within)
        shares = np.array([0.002, 0.05, 0.3, 0.5, 0.7, 0.95, 0.998])
        error = crossing.cdf(np.quantile(places[inside], shares)) - shares
        assert np.all(np.abs(error) < 4 * np.sqrt(shares * (1 - shares) / inside.sum()))
        assert crossing.diagnostics == {"probability": pytest.approx(inside.mean(), abs=0.005)}
    assert post.intersection(within="line").diagnostics["probability"] == pytest.approx(1, abs=1e-6)
    given = post.intersection(given=[6], within="line")
    assert given.cdf(np.median(places[changes == 6])) == pytest.approx(0.5, abs=0.02)


def test_moments_exist_only_within_bounds():
    post = fitted(**FLAT)
    line = post.intersection(within="line")
    with pytest.warns(ReliabilityWarning, match="mean of intersection does not exist"):
        assert np.isnan(line.mean)
    with pytest.warns(ReliabilityWarning, match="Cauchy"):
        assert line.std == np.inf
    assert line.to_dict()["mean"] is None and 0 < post.intersection().std < 1


@pytest.mark.parametrize(("stretch", "shift"), [(1, 1e9), (-1e-6, 0)])
@pytest.mark.parametrize("within", ["range", "gap", "line"])
def test_units_and_offsets_of_x(stretch, shift, within):
    base = fitted().intersection(within=within).interval()
    moved = fitted(stretch * X + shift).intersection(within=within).interval()
    np.testing.assert_allclose(np.sort((np.array(moved) - shift) / stretch), base, atol=1e-4)


def test_lines_with_almost_no_noise(random):
    y = np.abs(X - 5.2) + 1e-6 * random.normal(size=len(X))
    crossing = jaxcp.detect(y, Regression(**FLAT), x=X, changes=1).intersection()
    assert crossing.diagnostics["probability"] == pytest.approx(1, abs=1e-5)
    low, high = crossing.interval(0.999)
    assert low < 5.2 < high < low + 1e-4


def test_known_lines_cross_at_a_point():
    crossing = fitted(**FLAT, before=(0, 0.2), after=(0.96, 0)).intersection()
    assert crossing.mean == pytest.approx(4.8) and crossing.std == 0


def test_a_family_without_a_closed_form_uses_draws():
    crossing = fitted(prior="reference", proportional=1.0).intersection()
    assert crossing.diagnostics["draws"] > 10_000
    assert crossing.interval() == pytest.approx(fitted(**FLAT).intersection().interval(), abs=0.05)


def test_refusals():
    post = fitted(**FLAT)
    for within in ("all", (5, 4), 3, (1, "2")):
        with pytest.raises(InputError, match="no stretch of x"):
            post.intersection(within=within)
    with pytest.raises(InputError, match="no change 1"):
        post.intersection(1)
    with pytest.warns(ReliabilityWarning, match="probability of only"):
        post.intersection(within=(8, 9))
    with pytest.raises(InputError, match="order of x"):
        fitted(np.roll(X, 1), **FLAT).intersection(within="gap")
    with pytest.raises(InputError, match="needs straight lines"):
        jaxcp.detect(Y, jaxcp.Normal(), changes=1).intersection()


@pytest.fixture
def detect(capsys):
    def detect(name, flags):
        path = resources.files("jaxcp.datasets") / f"{name}.csv"
        return execute(["detect", str(path), *flags.split()]), *capsys.readouterr()

    return detect


def test_the_command_line(detect, tmp_path):
    flags = "--model regression --x 1 --vary coefficients --prior reference --changes 1"
    result = json.loads(detect("warfarin", f"{flags} --intersection --json")[1])
    assert result["intersections"][0]["mode"] == pytest.approx(4.60, abs=0.005)
    assert "within the gap" in detect("warfarin", f"{flags} --intersection gap")[1]
    table = tmp_path / "fit.csv"
    flags = f"--model switchpoint --x wind_velocity --prior reference --json --output {table}"
    result = json.loads(detect("windmill", flags)[1])
    assert result["location"]["mean"] == pytest.approx(4.4264, abs=1e-4)
    assert "slope[after]" in table.read_text()
    wind, output = jaxcp.datasets.load("windmill").values()
    result = json.loads(detect("windmill", "--model threshold --x 1 --z 1 --json")[1])
    assert result == jaxcp.threshold(output, wind, wind).to_dict()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model switchpoint", "Give --x one column"),
        ("--model switchpoint --x 1 --min-size 2", "--min-size does not apply"),
        ("--model threshold --x 1", "Give --z"),
        ("--model regression --x 1 --z 1", "--z does not apply"),
        ("--intersection", "--intersection does not apply"),
        ("--model regression --x 1 2 --intersection", "one regressor"),
    ],
)
def test_flags_that_do_not_apply(detect, flags, message):
    status, out, err = detect("windmill", flags)
    assert (status, out) == (2, "") and message in err
