"""Results pickle, and a posterior that is saved and loaded answers as it did.

`data/posterior-format-1.jaxcp` was written by `dated().save`. It is never written again.
"""

import datetime
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions

import jaxcp
from jaxcp._posterior import saving

FIXTURE = Path(__file__).parents[1] / "data" / "posterior-format-1.jaxcp"
T = np.arange(60.0)
COUNTS = np.repeat([3, 9, 5], 20) + (T * T % 3)
Y = np.sin(T**2) + 3 * (T >= 30)
DAYS = pd.date_range("2024-03-01", periods=60, tz="Europe/Paris")
POISSON = jaxcp.Poisson(prior=distributions.Gamma(2.0, 0.5))
LIVES = np.append(np.linspace(0.01, 1, 30), np.linspace(1.2, 9, 20))


def dated():
    y = pd.Series(np.where(T == 7, np.nan, COUNTS), DAYS, name="calls")
    return jaxcp.detect(y, POISSON, changes=range(3), exposure=np.ones(60), candidates=range(2, 58))


class Own(jaxcp.SegmentModel):
    variance: float

    def statistics(self, row):
        return row.y * 0 + 1, row.y

    def log_marginal(self, statistics, power=1.0):
        return statistics[1] ** 2 / (self.variance + statistics[0]) / 2 - 2


POSTERIORS = {
    "dated": dated,
    "default": lambda: jaxcp.detect(Y, index=DAYS.tz_localize(None).to_period("D")),
    "seasonal": lambda: jaxcp.detect(
        Y + 9 * (T % 7 == 0), jaxcp.Normal(), season="week", index=DAYS
    ),
    "labels": lambda: jaxcp.detect(list("abab" * 7 + "cccb" * 8), index=[f"r{i}" for i in T]),
    "float32": lambda: jaxcp.detect(Y, jaxcp.Normal(), changes=1, dtype="float32", index=DAYS.date),
    "pruned": lambda: jaxcp.detect(COUNTS, POISSON, method="pruned"),
    "sampled": lambda: jaxcp.detect(COUNTS, POISSON, method=jaxcp.ReversibleJump(draws=2000)),
    "own": lambda: jaxcp.detect(Y, Own(1.0), changes=1),
}


def answers(post):
    drawn = post.sample(5, seed=1).to_dict()
    found = post.summary(), post.to_dict(), post.segments().to_dict(), post.best(1).tolist(), drawn
    return *found, list(post.labels), post.log_evidence, post.probability_between(10, 31)


@pytest.mark.parametrize("name", POSTERIORS)
def test_a_posterior_that_is_kept_answers_as_it_did(name, tmp_path, monkeypatch):
    post = POSTERIORS[name]()
    expected = answers(post)
    assert answers(pickle.loads(pickle.dumps(post))) == expected
    post.save(path := tmp_path / "post.jaxcp")
    with monkeypatch.context() as patch:
        patch.setattr("jaxcp._detect.loading.infer", None)  # this code solves nothing again
        loaded = jaxcp.load(path)
    assert answers(loaded) == expected and loaded.diagnostics.keys() == post.diagnostics.keys()
    loaded.save(path)
    monkeypatch.setattr(saving, "code_version", lambda: "another release")
    assert answers(jaxcp.load(path)) == expected


def test_format_1_still_opens():
    loaded, post = jaxcp.load(FIXTURE), dated()
    np.testing.assert_allclose(loaded.change_probs, post.change_probs, atol=1e-12)
    assert list(loaded.labels) == list(DAYS[[20, 40]]) and "calls" in loaded.summary()
    assert loaded.labels[0].utcoffset() == datetime.timedelta(hours=1)
    assert loaded.parameter("rate", 1).mean == pytest.approx(post.parameter("rate", 1).mean)


def seasonal():
    """What `data/default-format-1.jaxcp` holds."""
    row = np.arange(84)
    noise = np.random.default_rng(1).normal(size=84)
    return jaxcp.detect(50 + 8 * (row % 7 < 5) + 6 * (row >= 45) + noise)


def test_format_1_of_the_default_still_opens():
    loaded = jaxcp.load(FIXTURE.with_name("default-format-1.jaxcp"))
    assert loaded.changes.tolist() == [45] and loaded.seasons == (7,)
    assert "steps in independent noise" in loaded.summary()
    np.testing.assert_allclose(loaded.predict(steps=[1, 6]).mean, [64, 56], atol=1)


def rewritten(path, change):
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            held = old.read(name)
            new.writestr(name, change(held.decode()) if name.endswith("json") else held)
    return path


def test_a_bad_file_is_refused_by_name(tmp_path):
    path, whole = tmp_path / "bad.jaxcp", FIXTURE.read_bytes()
    for damaged in (
        b"",
        whole[: len(whole) // 2],
        whole[:99] + b"?" + whole[100:],
        pickle.dumps(1),
    ):
        path.write_bytes(damaged)
        with pytest.raises(jaxcp.InputError, match=r"bad\.jaxcp is damaged"):
            jaxcp.load(path)
    for change, message in [
        (lambda text: json.dumps(json.loads(text) | {"format": 2}), "has format 2"),
        (lambda text: text.replace("jaxcp:Poisson", "jaxcp:detect"), "is damaged"),
        (lambda text: text.replace("jaxcp:Poisson", "pathlib:Path"), "is damaged"),
        (lambda text: text.replace("jaxcp:Poisson", "mine:Family"), "mine.Family, which is not"),
    ]:
        with pytest.raises(jaxcp.InputError, match=message):
            jaxcp.load(rewritten(path, change))
    with pytest.raises(jaxcp.InputError, match=r"absent\.jaxcp: No such file"):
        jaxcp.load(tmp_path / "absent.jaxcp")


def test_another_answer_is_not_passed_off_as_the_saved_one(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "code_version", str)
    path = rewritten(
        tmp_path / "old.jaxcp", lambda text: text.replace('"min_size": null', '"min_size": 25')
    )
    with pytest.warns(jaxcp.ReliabilityWarning, match="differ by up to"):
        jaxcp.load(path)


def test_a_function_is_not_saved_and_the_old_file_stays(tmp_path):
    post = jaxcp.detect(COUNTS, POISSON, changes=1, index=[len] * 60)
    (path := tmp_path / "post.jaxcp").write_text("old")
    with pytest.raises(jaxcp.InputError, match="holds len"):
        post.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def of_a_posterior():
    post = dated()
    parts = post.location(), post.jump(), post.fitted(), post.segments(), post.changes_table("up")
    contrasts = post.difference("rate"), post.ratio("rate").test(1), post.predict(exposure=[1, 2])
    return *parts, *contrasts, post.joint_location(), post.sample(2)


def of_a_line():
    post = jaxcp.detect(np.abs(T - 30) + Y, jaxcp.Regression(), x=T, changes=1)
    return post.components(), post.intersection(), post.ratio("coefficients")


def of_hazards():
    shapes = {"step": jaxcp.hazard.Step(), "flat": jaxcp.hazard.Constant()}
    fit = jaxcp.hazard.fit(LIVES, shapes["step"])
    others = jaxcp.hazard.compare(LIVES, shapes), jaxcp.hazard.fit_batch([LIVES], shapes["flat"])
    return fit, fit.parameter("tau"), fit.parameter("ratio"), *others


RESULTS = {
    "posterior": of_a_posterior,
    "line": of_a_line,
    "batch": lambda: [jaxcp.detect_batch({"a": COUNTS, "b": [-1]}, POISSON, changes=range(3))],
    "compare": lambda: [jaxcp.compare(Y, {"both": jaxcp.Normal()})],
    "sensitivity": lambda: [jaxcp.sensitivity(Y, lambda _: jaxcp.Normal(), [1, 2], changes=1)],
    "switchpoint": lambda: [
        fit := jaxcp.switchpoint(np.abs(T - 30) + np.sin(T**2), T),
        fit.location,
    ],
    "threshold": lambda: [fit := jaxcp.threshold(Y, None, T), fit.location],
    "events": lambda: [jaxcp.detect_events(LIVES, (0, 10), changes=range(2))],
    "hazards": of_hazards,
    "monitor": lambda: [jaxcp.Monitor(POISSON).update(COUNTS)],
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_pickles(name):
    for result in RESULTS[name]():
        assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)  # with what it worked out
