"""`run_batch` and `read_batch`, in one process and in two on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp._batch.folder import RunFolder
from tests.batch.series import SERIES

ROOT = Path(__file__).parents[2]
MEAN = jaxcp.Normal(vary="mean")
SLOWLY = """
import runpy, time
from jaxcp._batch.folder import RunFolder
write = RunFolder.write
RunFolder.write = lambda *arguments: (write(*arguments), time.sleep(2))
runpy.run_module("examples.many_machines", run_name="__main__")
"""


def run(folder, ys=SERIES, model=MEAN, **settings):
    settings = {"changes": range(2), "chunk_size": 16} | settings
    return jaxcp.run_batch(ys, model, folder=folder, **settings)


def written(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("chunk-*.npz")}


def assert_same(found, batch):
    assert found["names"] == batch.names
    assert list(found["status"]) == list(batch.status)
    assert list(found["method"]) == list(batch.method)
    for name in ("change_probs", "changes", "count_probs", "log_evidence"):
        for ours, theirs in zip(found[name], getattr(batch, name), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.fixture(scope="module")
def expected():
    return jaxcp.detect_batch(SERIES, MEAN, changes=range(2))


def test_a_stopped_run_goes_on(expected, tmp_path, monkeypatch):
    write = RunFolder.write

    def stopping(folder, chunk, *rest):
        if chunk == 2:
            raise KeyboardInterrupt
        write(folder, chunk, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "write", stopping)
        run(tmp_path)
    with pytest.raises(
        jaxcp.InputError, match="lacks 2 of these 4 chunks, the first from series 32"
    ):
        jaxcp.read_batch(tmp_path)
    part = jaxcp.read_batch(tmp_path, 10, 20)
    np.testing.assert_allclose(part["change_probs"], expected.change_probs[10:20], atol=1e-10)
    before = written(tmp_path)
    assert run(tmp_path, changes=[0, 1], dtype=np.float64) == 32  # the same settings, respelled
    assert before.items() < written(tmp_path).items()
    assert run(tmp_path) == 0
    assert_same(jaxcp.read_batch(tmp_path), expected)


def test_the_first_to_finish_leaves_nothing_undone(expected, tmp_path):
    assert run(tmp_path, share=(1, 3)) == 64
    assert_same(jaxcp.read_batch(tmp_path), expected)


def test_another_run_is_refused(tmp_path):
    run(tmp_path)
    before = written(tmp_path)
    for cause, other in {
        "differs in: model": {"model": jaxcp.Normal()},
        "differs in: changes": {"changes": {0: 0.9, 1: 0.1}},
        "differs in: dtype": {"dtype": "float32"},
        "differs in: chunk_size": {"chunk_size": 8},
        "differs in: index": {"index": np.arange(100)},
        "differs in: series": {"ys": SERIES[:48]},
        "differs in: ys": {"ys": SERIES + 1},
        "series 16 to 31 have changed": {"ys": SERIES + (np.arange(64) == 17)[:, None]},
    }.items():
        with pytest.raises(jaxcp.InputError, match=cause):
            run(tmp_path, **other)
    assert written(tmp_path) == before


def test_damaged_and_foreign_files(expected, tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    run(ours), run(theirs, SERIES + 1)
    chunk = ours / "chunk-00000001.npz"
    chunk.write_bytes(chunk.read_bytes()[:1000])
    with pytest.raises(jaxcp.InputError, match="is damaged"):
        jaxcp.read_batch(ours)
    assert run(ours) == 16
    assert_same(jaxcp.read_batch(ours), expected)
    chunk.write_bytes((theirs / chunk.name).read_bytes())
    for call in (run, jaxcp.read_batch):
        with pytest.raises(jaxcp.InputError, match="from another run"):
            call(ours)
    manifest = ours / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 2}))
    with pytest.raises(jaxcp.InputError, match="has format 2"):
        jaxcp.read_batch(ours)
    manifest.unlink()
    with pytest.raises(jaxcp.InputError, match="has chunks but no"):
        run(ours)


def test_named_ragged_and_bad_series_with_columns(tmp_path):
    counts = np.floor(np.exp(SERIES))
    ys = {"a": counts[0], "b": pd.Series(counts[1, :70]), "c": [None] * 90, "d": counts[2, :50]}
    exposure = {name: np.exp(SERIES[9, : len(y)]) for name, y in ys.items()}
    settings = {"exposure": exposure, "changes": 1, "candidates": range(55, 95)}
    run(tmp_path, ys, jaxcp.Poisson(), chunk_size=1, **settings)
    found = jaxcp.read_batch(tmp_path)
    assert [status == "ok" for status in found["status"]] == [True, True, False, False]
    assert_same(found, jaxcp.detect_batch(ys, jaxcp.Poisson(), **settings))
    exposure["b"][3] = 2
    with pytest.raises(jaxcp.InputError, match="differs in: ys"):
        run(tmp_path, ys, jaxcp.Poisson(), chunk_size=1, **settings)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"share": (2, 2)}, "share="),
        ({"chunk_size": 0}, "chunk_size"),
        ({"out": SERIES}, "takes no out="),
        ({"bayes_factor": jaxcp.Fractional(lambda count: 0.1)}, "bayes_factor holds"),
        ({"method": "fastest"}, "method="),
    ],
)
def test_bad_settings_leave_the_folder_free(settings, cause, tmp_path):
    with pytest.raises(jaxcp.InputError, match=cause):
        run(tmp_path, **settings)
    assert not list(tmp_path.iterdir())


def test_format_1_is_still_read(expected):
    found = jaxcp.read_batch(ROOT / "tests" / "data" / "run-format-1")
    np.testing.assert_allclose(found["change_probs"], expected.change_probs[:3], atol=1e-8)
    assert np.array_equal(found["changes"], expected.changes[:3])


@pytest.fixture
def start_two(tmp_path):
    np.save(tmp_path / "ys.npy", SERIES)
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = []

    def start(*program, heartbeat):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        command = [sys.executable, *program, tmp_path / "ys.npy", tmp_path / "out"]
        command += ["--coordinator", address, "--processes", "2", "--chunk-size", "1"]
        for rank in "01":
            own = [*command, "--heartbeat", str(heartbeat), "--process", rank]
            processes.append(subprocess.Popen(own, cwd=ROOT, env=environment, **pipes))
        return processes[-2:]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def test_two_processes_of_which_one_is_killed(expected, start_two, tmp_path):
    folder, deadline = tmp_path / "out", time.monotonic() + 200
    survivor, lost = start_two("-c", SLOWLY, heartbeat=6)
    while not (folder / "chunk-00000001.npz").exists():
        assert lost.poll() is None, lost.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.2)
    lost.kill()
    _, errors = survivor.communicate(timeout=200)
    assert survivor.returncode != 0 and "stopped sending heartbeats" in errors
    before = written(folder)
    assert 0 < len(before) < 64
    for process in start_two("-m", "examples.many_machines", heartbeat=60):
        _, errors = process.communicate(timeout=200)
        assert process.returncode == 0, errors
    assert before.items() < written(folder).items()
    assert_same(jaxcp.read_batch(folder), expected)
