import csv
import json
import os
import signal
import subprocess
import sys
from importlib import resources

import numpy as np
import pytest

import jaxcp
from jaxcp._cli.main import execute

DATA = resources.files("jaxcp.datasets")
COAL = str(DATA / "coal_counts.csv")


@pytest.fixture
def detect(capsys):
    def detect(*arguments):
        status = execute(["detect", *map(str, arguments)])
        return status, *capsys.readouterr()

    return detect


def test_json_is_the_posterior(detect):
    status, out, err = detect(COAL, "--model", "poisson", "--changes", "0..4", "--json")
    result = json.loads(out)
    post = jaxcp.detect(
        jaxcp.datasets.load("coal_counts")["disasters"], jaxcp.Poisson(), changes=range(5)
    )
    assert status == 0 and "values: disasters" in err and "time: year" in err
    assert set(result) >= {"format", "changes", "change_probs", "count_probs", "model", "method"}
    assert result["format"] == 1 and result["change_probs"] == post.change_probs.tolist()
    assert set(result["changes"][0]) >= {"index", "label", "probability", "interval"}
    assert (result["changes"][0]["index"], result["changes"][0]["label"]) == (41, 1892)


def test_a_whole_process_on_standard_input(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-m", "jaxcp", "detect", "-"]
    piped = (DATA / "coal_counts.csv").read_text()
    done = subprocess.run(command, input=piped, capture_output=True, text=True, env=environment)
    assert done.returncode == 0 and "189" in done.stdout
    assert done.stderr.count("\n") == 1 and any((tmp_path / "jaxcp").iterdir())


def test_an_interrupt_leaves_no_traceback(tmp_path):
    np.save(tmp_path / "y.npy", np.random.default_rng(0).normal(size=100_000))
    # A background job inherits an ignored SIGINT, where a terminal's job has Python's handler.
    start = "import signal, runpy; signal.signal(signal.SIGINT, signal.default_int_handler); "
    command = [sys.executable, "-c", start + "runpy.run_module('jaxcp', run_name='__main__')"]
    command += ["detect", tmp_path / "y.npy", "--method", "exact"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == "Interrupted.\n"
    assert process.returncode == 130


def test_regression_and_trials(detect):
    flags = "--model regression --vary coefficients --prior reference --changes 1 --min-size 2"
    out = detect(DATA / "quandt.csv", *flags.split(), "--x", "X", "--json")[1]
    assert json.loads(out)["change_probs"][12] == pytest.approx(0.5051, abs=1e-4)
    flags = "--model binomial --trials trials --changes 1 --json"
    assert (
        json.loads(detect(DATA / "lindisfarne.csv", *flags.split())[1])["changes"][0]["index"] == 5
    )


def test_groups_and_outputs(detect, tmp_path):
    rows = [
        (name, 2000 + t, 9 * (t >= k) + t % 3)
        for t in range(30)
        for name, k in (("=a", 10), ("b", 20))
    ]
    with (tmp_path / "long.csv").open("w") as file:
        csv.writer(file).writerows([("shop", "year", "n"), *rows[::-1], ("c", 2000, -1)])
    outputs = "--output", tmp_path / "out.csv", "--plot", tmp_path / "out.png"
    status, out, err = detect(
        tmp_path / "long.csv", "--by", "shop", "--model", "poisson", "--json", *outputs
    )
    groups = {group["group"]: group for group in json.loads(out)["groups"]}
    assert status == 0 and "1 of 3 groups" in err and "Sorted" in err
    assert [groups[name]["changes"][0]["label"] for name in ("=a", "b")] == [2010, 2020]
    assert "Column 'n', line 62, is -1" in groups["c"]["status"]
    with (tmp_path / "out.csv").open() as file:
        assert {row["group"] for row in csv.DictReader(file)} == {"'=a", "b"}
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert {path.name for path in tmp_path.iterdir()} == {"long.csv", "out.csv", "out.png"}


def test_the_input_is_never_overwritten(detect, tmp_path):
    (tmp_path / "y.csv").write_text("y\n1\n5\n2\n")
    (tmp_path / "link.csv").symlink_to(tmp_path / "y.csv")
    status, _, err = detect(tmp_path / "y.csv", "--output", tmp_path / "link.csv")
    assert status == 2 and "input file" in err
    assert (tmp_path / "y.csv").read_text() == "y\n1\n5\n2\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "No such file"),
        ([COAL, "--column", "disaster"], "Did you mean 'disasters'"),
        ([COAL, "--changes", "some"], "0..4"),
        ([COAL, "--model", "poisson", "--vary", "mean"], "does not apply"),
        ([COAL, "--model", "regression"], "needs --x"),
        ([COAL, "--output", "absent/out.json"], "folder"),
        ([COAL, "--plot", "out.doc"], ".png"),
    ],
)
def test_bad_input_exits_with_2(arguments, message, detect):
    status, out, err = detect(*arguments)
    assert (status, out) == (2, "") and message in err
