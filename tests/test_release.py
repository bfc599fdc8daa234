"""What release 0.1.0 wrote still opens, and its command-line flags still work.

That release made the files in `data/release-0.1.0`. They are never written again.
"""

import argparse
import contextlib
import io
import json
from pathlib import Path

import numpy as np
import pytest
from numpyro import distributions

import jaxcp
from jaxcp._cli import main

RELEASE = Path(__file__).parent / "data" / "release-0.1.0"
DATASETS = Path(jaxcp.datasets.__file__).parent
NORMAL = jaxcp.Normal(prior=jaxcp.NormalInverseGamma(0.0, 0.1, 2.0, 2.0))
POISSON = jaxcp.Poisson(prior=distributions.Gamma(2.0, 1.0))
STEP = np.sin(np.arange(30.0) ** 2) + np.repeat([0.0, 4.0], 15)


def stored(name):
    return json.loads((RELEASE / name).read_text())


def assert_holds(found, released, tolerance, path="$"):
    """`found` has all that `released` has. Keys may have been added."""
    if isinstance(released, dict):
        assert released.keys() <= found.keys(), path
        for key, value in released.items():
            assert_holds(found[key], value, tolerance, f"{path}.{key}")
    elif isinstance(released, list):
        assert len(found) == len(released), path
        for i, value in enumerate(released):
            assert_holds(found[i], value, tolerance, f"{path}[{i}]")
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=tolerance, abs=tolerance), path
    else:
        assert found == released, path


def resumed(name, rows):
    monitor = jaxcp.Monitor.load(RELEASE / f"monitor-{name}.json")
    report = monitor.update(**rows)
    return report.to_dict() | {"seen": monitor.seen, "log_evidence": monitor.log_evidence}


@pytest.mark.parametrize("name", stored("monitors.json"))
def test_a_released_checkpoint_resumes_exactly(name):
    case = stored("monitors.json")[name]
    assert_holds(resumed(name, case["rows"]), case["report"], 1e-9)


def printed(*argv):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main.execute([*map(str, argv), "--json"]) == 0
    return json.loads(output.getvalue())


RESULTS = {
    "posterior": lambda: jaxcp.detect(
        STEP, NORMAL, changes=range(3), index=np.arange(1990, 2020)
    ).to_dict(),
    "batch": lambda: jaxcp.detect_batch([STEP, STEP[:14]], NORMAL, changes=range(2)).to_dict(),
    "comparison": lambda: jaxcp.compare(STEP, {"both": NORMAL}).to_dict(),
    "hazard": lambda: jaxcp.hazard.fit(
        jaxcp.datasets.load("electronic_failures").popitem()[1],
        jaxcp.hazard.Constant(prior=distributions.Gamma(1.0, 1.0)),
    ).to_dict(),
    "switchpoint": lambda: jaxcp.switchpoint(
        np.abs(np.arange(30.0) - 12) + np.sin(np.arange(30.0) ** 2), np.arange(30.0)
    ).to_dict(),
    "command": lambda: printed(
        "detect", DATASETS / "coal_counts.csv", "--model", "poisson", "--changes", "1"
    ),
}


@pytest.mark.parametrize("name", RESULTS)
def test_result_json_keeps_its_keys_and_their_meaning(name):
    found = json.loads(json.dumps(RESULTS[name]()))
    assert_holds(found, stored("results.json")[name], 1e-4)


def flags(command):
    """What a script may rely on, for each flag and positional argument."""
    actions = main._parser([command])._actions
    (commands,) = (a for a in actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            "takes_value": action.nargs != 0,
            "repeats": isinstance(action, argparse._AppendAction),
            "required": action.required,
            "choices": sorted(action.choices or ()),
        }
        for action in commands.choices[command]._actions
        for name in action.option_strings or [action.dest]
    }


@pytest.mark.parametrize("command", stored("flags.json"))
def test_released_flags_are_still_accepted(command):
    found, released = flags(command), stored("flags.json")[command]
    for name, flag in released.items():
        assert found[name]["takes_value"] == flag["takes_value"], name
        assert found[name]["repeats"] >= flag["repeats"], name
        assert found[name]["required"] <= flag["required"], name
        open_ended = not found[name]["choices"]
        assert open_ended or set(found[name]["choices"]) >= set(flag["choices"] or [None]), name
    assert [name for name in found.keys() - released.keys() if found[name]["required"]] == []
