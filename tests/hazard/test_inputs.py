"""Lifetimes as users have them, what a fit reports, and the command."""

import json
import pickle
import subprocess
import sys

import matplotlib
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxcp
from jaxcp import InputError, ReliabilityWarning, hazard
from jaxcp._cli.main import execute

matplotlib.use("agg")

TRIAL = jaxcp.datasets.load("leukemia")
DAYS, RELAPSED = TRIAL["days"], TRIAL["relapsed"]
SHAPES = [
    hazard.Constant(),
    hazard.Weibull(),
    hazard.Step(),
    hazard.Step(2),
    hazard.BurnIn(),
    hazard.WearOut(),
    hazard.Bathtub(),
]


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_unit_of_time_changes_nothing(unit):
    shapes = {repr(shape): shape for shape in SHAPES}
    plain, scaled = (hazard.compare(DAYS * u, shapes, RELAPSED) for u in (1, unit))
    assert scaled.log_bayes_factors == pytest.approx(plain.log_bayes_factors, abs=1e-4)
    for name in shapes:
        assert scaled[name].survival(300 * unit) == pytest.approx(
            plain[name].survival(300), abs=2e-3
        )
        first = plain[name].parameters[0]
        power = first.startswith("tau") - first.startswith("rate")
        expected = plain[name].parameter(first).median * unit**power
        assert scaled[name].parameter(first).median == pytest.approx(expected, rel=1e-4, abs=0)


def test_frames_durations_and_missing_rows():
    expected = hazard.fit(DAYS, hazard.Step(), RELAPSED).log_evidence
    frame = pd.DataFrame(
        {
            "T": pd.to_timedelta([*DAYS, None, 5], "D"),
            "E": pd.array([*(RELAPSED == 1), True, None], "boolean"),
        }
    )[::-1]
    named = hazard.fit("T", hazard.Step(), "E", data=frame)
    assert named.diagnostics["missing"] == 2
    assert named.log_evidence == pytest.approx(expected)
    assert hazard.fit(frame[["T"]], hazard.Step(), frame["E"]).log_evidence == pytest.approx(
        expected
    )
    assert hazard.fit(DAYS.astype("uint16"), hazard.Step(), list(RELAPSED)).log_evidence == expected


@pytest.mark.parametrize("shape", SHAPES, ids=repr)
def test_splitting_a_lifetime_changes_nothing(shape):
    """A unit censored halfway and another that enters there are one unit."""
    whole = hazard.fit(DAYS, shape, RELAPSED)
    zeros = np.zeros(len(DAYS))
    times, observed, entry = np.hstack([[DAYS / 2, zeros, zeros], [DAYS, RELAPSED, DAYS / 2]])
    split = hazard.fit(times, shape, observed, entry=entry)
    assert split.log_evidence == pytest.approx(whole.log_evidence, abs=1e-5)


def test_hard_lifetimes_that_have_an_answer(random):
    one = hazard.fit([2.0, 3.0, 5.0], hazard.Constant(prior="reference"), [0, 1, 0])
    assert one.parameter("rate").mean == pytest.approx(0.1, rel=1e-3)
    assert hazard.fit([2.0, 3.0, 5.0], hazard.Weibull(), [0, 1, 0]).parameter("beta").std > 0.5
    none = hazard.fit([2.0, 3.0], hazard.Constant(prior=dist.Gamma(1.0, 1.0)), [0, 0])
    assert none.parameter("rate").median == pytest.approx(np.log(2) / 6, rel=1e-3)
    tied = np.round(random.exponential(3, 500))  # zeros among them
    for shape in (hazard.Step(), hazard.Step(prior="reference"), hazard.WearOut()):
        assert hazard.fit(tied, shape, resolution=0).survival(3.0) == pytest.approx(
            np.exp(-1), abs=0.1
        )
    assert (
        hazard.fit(tied + 0.5, hazard.Bathtub(), resolution=0).diagnostics["quadrature_error"]
        < 1e-3
    )
    with pytest.warns(ReliabilityWarning, match="distinct times"):
        assert hazard.fit(tied, hazard.Step(2), resolution=0).diagnostics["quadrature_error"] < 2e-3
    assert hazard.fit([1, 2, 3], hazard.Step(range(3))).count_probs.sum() == pytest.approx(1)
    wide = hazard.compare(np.exp(random.normal(0, 12, 60)))
    assert wide.best in ("burn-in", "bathtub")


@pytest.mark.parametrize(
    ("times", "shape", "settings", "message"),
    [
        ([1, -2, 3], hazard.Constant(), {}, r"times\[1\] is -2"),
        ([1, np.inf], hazard.Constant(), {}, r"times\[1\] is inf"),
        ([1, "a"], hazard.Constant(), {}, "text"),
        ([], hazard.Constant(), {}, "empty"),
        ([np.nan], hazard.Constant(), {}, "missing"),
        ([0, 0], hazard.Constant(), {}, "time at risk"),
        ([[1, 2], [3, 4]], hazard.Constant(), {}, "shape"),
        ([1, 2], hazard.Constant(), {"observed": [1, 2]}, r"observed\[1\] is 2"),
        ([1, 2], hazard.Constant(), {"observed": [1]}, "1 rows"),
        ([1, 2], hazard.Constant(), {"entry": [0, 3]}, r"entry\[1\] is 3"),
        ([1, 2, 3], hazard.Step(), {"observed": [0, 0, 0]}, "Every lifetime is censored"),
        ([1, 2, 3], hazard.Bathtub(), {"observed": [0, 1, 0]}, "there are 1"),
        ([5] * 40, hazard.Step(), {}, "distinct"),
        ([1, 2, 0, 4], hazard.BurnIn(), {}, r"times\[2\] is 0"),
        ([1, 2, 3], hazard.Step, {}, "Call it"),
        ([1, 2, 3], "step", {}, "not a hazard shape"),
        ([1, 2, 3], hazard.Step(), {"method": "gibbs"}, "no Gibbs"),
        ([1, 2, 3], hazard.Step(), {"method": "nuts"}, "not known"),
        (np.arange(1, 20_000), hazard.Bathtub(), {"method": "gibbs"}, "at most"),
        ("age", hazard.Step(), {"data": TRIAL}, "days"),
    ],
)
def test_refusals(times, shape, settings, message):
    with pytest.raises(InputError, match=message):
        hazard.fit(times, shape, **settings)


def test_refusals_after_a_fit():
    found = hazard.fit(DAYS, hazard.Step(prior="reference"), RELAPSED)
    mixed = {"flat": hazard.Constant(), "step": found.shape}
    for call, message in [
        (lambda: found.parameter("beta"), "tau, rate1, rate2, ratio"),
        (lambda: found.parameter("rate1", given=5000), "from 24 to 955"),
        (lambda: found.hazard(-1), "at least 0"),
        (lambda: found.log_evidence, "improper"),
        (found.joint, "two change times"),
        (lambda: hazard.compare(DAYS, mixed, RELAPSED, bayes_factor="ordinary"), "proper priors"),
        (lambda: hazard.compare(DAYS, mixed, RELAPSED, weights={"flat": 1}), "weight for each"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(ReliabilityWarning, match="does not exist"):
        assert found.parameter("ratio").mean == np.inf
    assert found.parameter("ratio", given=697).mean < 1


def test_bands_and_weights():
    found = hazard.fit(DAYS, hazard.Constant(prior="reference"), RELAPSED)
    low, high = stats.gamma(51, scale=1 / DAYS.sum()).interval(0.9)
    band = found.survival([[0.0, 500.0]], level=0.9)
    np.testing.assert_allclose(band.low, [[1, np.exp(-500 * high)]], rtol=0.01)
    np.testing.assert_allclose(band.high, [[1, np.exp(-500 * low)]], rtol=0.01)
    assert hazard.fit(DAYS, hazard.BurnIn(), RELAPSED).hazard(0.0, 0.9).low == np.inf
    shapes = {"flat": hazard.Constant(), "step": hazard.Step()}
    weighed = hazard.compare(DAYS, shapes, RELAPSED, weights={"flat": 9, "step": 1})
    odds = weighed.probs["step"] / weighed.probs["flat"]
    assert odds == pytest.approx(weighed.bayes_factor("step", "flat") / 9)


def test_reports_and_plots():
    found = hazard.fit(DAYS, hazard.Bathtub(), RELAPSED)
    report = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert report["parameters"]["tau2"]["median"] == found.parameter("tau2").median
    assert list(found.to_frame()["name"]) == ["tau1", "tau2", "beta1", "beta2", "rate"]
    assert "tau1" in repr(found) and "84 lifetimes, 51 observed" in found.summary()
    assert "tau1: the age at which early failures end." in found.summary()
    assert "beta2: how the hazard rises after tau2" in found.summary()
    assert found.to_arviz().posterior["tau1"].shape == (4, 1000)
    panels = found.plot()
    t, drawn = panels[1].lines[0].get_data()
    censored = stats.CensoredData.right_censored(DAYS, RELAPSED == 0)
    np.testing.assert_allclose(drawn, stats.ecdf(censored).sf.evaluate(t))
    assert found.plot_joint().get_xlabel() == "tau1"
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize(("resolution", "shapes"), [(0, SHAPES), (7, SHAPES[:3:2])])
def test_results_pickle_before_and_after_use(resolution, shapes):
    weighed = hazard.compare(DAYS, {repr(s): s for s in shapes}, RELAPSED, resolution=resolution)
    copy = pickle.loads(pickle.dumps(weighed))
    assert copy.to_dict() == weighed.to_dict()
    for name in weighed.probs:
        summary, curve = weighed[name].summary(), weighed[name].survival(300)
        for found in (copy[name], pickle.loads(pickle.dumps(weighed[name]))):
            assert (found.summary(), found.survival(300)) == (summary, curve)


def test_the_command(tmp_path, capsys):
    path = tmp_path / "trial.csv"
    pd.DataFrame(TRIAL).to_csv(path, index=False)
    command = ["hazard", str(path), "--time", "days", "--observed", "relapsed"]
    assert execute([*command, "--json", "--plot", str(tmp_path / "fit.png")]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"]["tau"]["mode"] == 697
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert execute([*command, "--compare", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["shape"][np.argmax(report["probability"])] == "step"
    assert execute([*command, "--shape", "bathtub", "--changes", "2"]) == 2
    assert execute([*command, "--resolution", "7", "--rounding", "nearest", "--json"]) == 0
    weekly = hazard.fit(DAYS, hazard.Step(), RELAPSED, resolution=7, rounding="nearest")
    assert json.loads(capsys.readouterr().out) == weekly.to_dict()
    assert weekly.diagnostics["resolution"] == 7
    path.write_text("days,relapsed\n3,1\n-4,1\n")
    assert execute(command) == 2
    assert "line 3" in capsys.readouterr().err.lower()


def test_a_grid_needs_no_numpyro():
    code = (
        "import sys, jaxcp; jaxcp.hazard.fit([1, 2, 3, 5], jaxcp.hazard.BurnIn()).summary();"
        "sys.exit('numpyro' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
