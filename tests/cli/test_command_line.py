import csv
import json
import os
import re
import signal
import subprocess
import sys
from importlib import resources

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp._cli import main
from jaxcp._cli.main import execute
from jaxcp._cli.wording import in_flags
from jaxcp._inputs import zoned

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


def test_weights_and_a_model_with_its_option(detect, tmp_path, random):
    table = np.column_stack([random.normal(size=14), random.uniform(1, 9, 14)])
    np.savetxt(path := tmp_path / "means.csv", table, delimiter=",", header="y,n", comments="")
    for flags, settings in (
        (["--weights", "n"], {"weights": table[:, 1]}),
        (["--model", "autoregression", "--order", 2], {"model": jaxcp.Autoregression(2)}),
    ):
        out = detect(path, "--column", "y", "--json", *flags)[1]
        expected = jaxcp.detect(table[:, 0], **settings).change_probs
        np.testing.assert_allclose(json.loads(out)["change_probs"], expected)


def test_a_whole_process_on_standard_input(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAXCP_CACHE", None)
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
        ([COAL, "--min-jump", "-1"], "--min-jump is -1"),
        ([COAL, "--segments", "a.csv", "--fitted", "a.csv"], "both write"),
        ([COAL, "--segments", "a.json"], ".csv"),
        ([COAL, "--plot", "out.doc"], ".png"),
    ],
)
def test_bad_input_exits_with_2(arguments, message, detect):
    status, out, err = detect(*arguments)
    assert (status, out) == (2, "") and message in err


def counts(path, rates):
    """A column for each name, of 30 counts whose rate goes from 5 to its own after 20."""
    rows = np.arange(30)
    columns = {name: np.where(rows < 20, 5, rate) + rows % 3 for name, rate in rates.items()}
    pd.DataFrame({"year": 2000 + rows, **columns}).to_csv(path, index=False)
    return path


def test_each_opens_with_the_clearest_change(detect, tmp_path):
    path = counts(tmp_path / "wide.csv", {"flat": 5, "faint": 10, "clear": 30, "calm": 5})
    status, out, _ = detect(path, "--each", "--model", "poisson")
    lines = out.splitlines()
    assert status == 0 and lines[0] == "2 of 4 series changed, the clearest first:"
    assert [line.split()[:3] for line in lines[3:5]] == [
        [n, "20", "2020"] for n in ("clear", "faint")
    ]
    assert lines[-1] == "No change in flat, calm."
    groups = json.loads(detect(path, "--each", "--model", "poisson", "--json")[1])["groups"]
    alone = json.loads(detect(path, "--column", "faint", "--model", "poisson", "--json")[1])
    assert groups[1] == {"group": "faint", "status": "ok", **alone}
    assert "Give --column or --each" in detect(path, "--model", "poisson")[2]


def test_only_large_rises_and_the_tables(detect, tmp_path):
    path = counts(tmp_path / "wide.csv", {"flat": 5, "down": 0, "small": 12, "large": 30})
    files = {name: tmp_path / f"{name}.csv" for name in ("changes-table", "segments", "fitted")}
    written = [part for name, file in files.items() for part in (f"--{name}", file)]
    flags = "--each", "--model", "poisson", "--direction", "up", "--min-percent", "250%"
    status, out, _ = detect(path, *flags, *written)
    assert status == 0 and out.startswith("1 rise of at least 250% in 1 series")
    changes, segments, fitted = map(pd.read_csv, files.values())
    assert changes[["series", "label"]].to_numpy().tolist() == [["large", 2020]]
    assert changes["jump"][0] == pytest.approx(25, abs=1)
    assert segments.groupby("group").size().to_dict() == {
        "flat": 1,
        "down": 2,
        "small": 2,
        "large": 2,
    }
    assert fitted["mean"].iloc[-1] == pytest.approx(31, abs=1) and len(fitted) == 120
    result = json.loads(detect(path, *flags, "--json")[1])
    assert [match["group"] for match in result["matches"]] == ["large"]
    assert [len(group["changes"]) for group in result["groups"]] == [0, 1, 1, 1]
    out = detect(path, "--column", "down", "--model", "poisson", "--direction", "up")[1]
    assert out == "No rise has a probability of 0.5 or more.\n"


def test_many_groups_are_solved_in_tiles_and_print_little(detect, tmp_path):
    path = counts(
        tmp_path / "wide.csv", {f"s{i}": 5 + 10 * (i % 2) + 30 * (i == 7) for i in range(60)}
    )
    lines = detect(path, "--each", "--model", "poisson")[1].splitlines()
    assert lines[0].startswith("30 of 60 series changed") and lines[3].split()[0] == "s7"
    assert len(lines) < 30


def test_lifetimes_with_units_and_lower_bounds(tmp_path, capsys):
    (tmp_path / "life.csv").write_text(
        "age,since\n3 days,0\n2 weeks,24 h\n>9 days,48 h\n4 days,0\n"
    )
    flags = ["--time", "age", "--entry", "since", "--shape", "constant", "--json"]
    assert execute(["hazard", str(tmp_path / "life.csv"), *flags]) == 0
    shape = jaxcp.hazard.Constant()
    fit = jaxcp.hazard.fit([3, 14, 9, 4], shape, observed=[1, 1, 0, 1], entry=[0, 1, 2, 0])
    assert json.loads(capsys.readouterr().out) == json.loads(json.dumps(fit.to_dict()))


@pytest.mark.parametrize("command", main.COMMANDS)
def test_help_describes_every_flag_and_its_examples_parse(command):
    parser = main._parser([command])
    own = parser._subparsers._group_actions[0].choices[command]
    assert [action.dest for action in own._actions if not action.help] == []
    examples = re.findall(r"jaxcp (\w+[^<\n]*)", own.format_help().partition("examples:")[2])
    assert len(examples) >= 3
    for example in examples:
        parser.parse_args(example.split())


@pytest.mark.parametrize(
    ("message", "reworded"),
    [
        (
            "Ask for changes=range(4), or lower min_size.",
            "Ask for --changes 0..3, or lower --min-size.",
        ),
        ("y is exact. Use prior='auto'.", "The signal is exact. Use --prior auto."),
        ("Text. Give model=jaxcp.Multinomial().", "Text. Give --model multinomial."),
        (
            'Pruned. Give method=jaxcp.Pruned(capacity=512), or method="exact".',
            "Pruned. Give --method exact.",
        ),
        ("Slow. Give candidates= or min_size=.", "Slow. Give --min-size."),
        ("Odd. Use jaxcp.Fractional().", "Odd. In Python: use jaxcp.Fractional()."),
        (
            "Cannot read a/seed=1/b: 'seed=1' is absent.",
            "Cannot read a/seed=1/b: 'seed=1' is absent.",
        ),
    ],
)
def test_errors_name_flags(message, reworded):
    assert in_flags(message, main._parser(["detect"]).parse_args(["detect", "-"])) == reworded


def test_help_and_loading_need_no_name_to_have_been_used():
    script = """
import contextlib, sys, jaxcp
from jaxcp._cli.main import execute
with contextlib.suppress(SystemExit):
    execute(["--help"])
assert "jax" not in sys.modules and "detect" in dir(jaxcp)
from jaxcp._posterior import archive
assert archive._object("jaxcp:Rate", {"probability": 0.1}).probability == 0.1
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_a_long_column_of_zoned_times_gives_the_same_output(detect, tmp_path, monkeypatch, random):
    times = pd.date_range("2021-10-30", periods=60, freq="h", tz="Europe/Paris", name="time")
    frame = pd.DataFrame(random.normal(size=(60, 2)) + 9 * (np.arange(60) >= 40)[:, None], times)
    frame.set_axis(["a", "b"], axis=1).to_csv(path := tmp_path / "zoned.csv")
    tables = {f"--{name}": tmp_path / f"{name}.csv" for name in ("output", "fitted", "segments")}
    files = [part for pair in tables.items() for part in pair]

    def outputs():
        for flags in (["--column", "a"], ["--each"]):
            status, out, _ = detect(path, *flags, *files, "--plot", tmp_path / "zoned.png")
            assert status == 0 and "2021-10-31T15:00:00+01:00" in out
            yield out, [table.read_text() for table in tables.values()]

    short = list(outputs())
    monkeypatch.setattr(zoned, "MOST_OBJECTS", 5)
    assert list(outputs()) == short
