import numpy as np
import pytest

import jaxcp

MEAN = jaxcp.Normal(vary="mean")
STATED = jaxcp.Normal(vary="mean", prior=jaxcp.NormalInverseGamma(0.5, 0.1, 2.0, 1.0))


@pytest.fixture
def ys(random):
    return random.normal(size=(20, 60)) + random.normal(size=(20, 1)) * (np.arange(60) >= 25)


def assert_as_alone(batch, ys, rows, model, tolerance=1e-9, **settings):
    for i in rows:
        alone = jaxcp.detect(ys[i], model, **settings)
        assert batch.status[i] == "ok"
        np.testing.assert_allclose(batch.change_probs[i], alone.change_probs, atol=tolerance)
        counts = batch.count_probs[i, : len(alone.count_probs)]
        np.testing.assert_allclose(counts, alone.count_probs, atol=tolerance)
        evidence = np.nan if alone.log_evidence is None else alone.log_evidence
        np.testing.assert_allclose(batch.log_evidence[i], evidence, rtol=tolerance)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (MEAN, {"changes": range(2)}),
        (STATED, {"changes": 1, "min_size": 5, "candidates": {2: 1, 20: 2, 25: 1}}),
        (MEAN, {}),
        (jaxcp.Normal(), {"changes": range(4)}),
        (jaxcp.Trend(), {"changes": jaxcp.Rate(np.linspace(0, 0.1, 60))}),
        (jaxcp.Normal(vary="mean", prior="reference"), {"changes": range(2)}),
        (None, {}),
    ],
)
def test_a_batch_equals_its_series_and_a_bad_one_spoils_nothing(ys, model, settings):
    ys[1], ys[2, [0, 30, 59]], ys[3, 7] = np.nan, np.nan, np.inf
    ys[4, 25:] += 1e7
    ys[5] += 1e6
    before = ys.copy()
    batch = jaxcp.detect_batch(ys, model, **settings)
    assert_as_alone(batch, ys, [0, 2, 4, 5, 19], model, 1e-7, **settings)
    assert "missing" in batch.status[1] and "y[7]" in batch.status[3]
    assert np.isnan(batch.change_probs[[1, 3]]).all() and np.isnan(batch.count_probs[1]).all()
    assert repr(batch) == "<Batch of 20 series, 2 with no answer>"
    np.testing.assert_array_equal(ys, before)
    np.testing.assert_allclose(batch[-1].change_probs, batch.change_probs[19], atol=1e-9)
    with pytest.raises(jaxcp.InputError, match="missing"):
        batch[1]


@pytest.mark.parametrize("model", [MEAN, STATED])
def test_ordinary_series_with_one_change_need_no_second_kernel(ys, model, monkeypatch):
    monkeypatch.setattr("jaxcp._batch.kernels.solve_tile", None)
    assert np.isfinite(jaxcp.detect_batch(ys, model, changes=range(2)).log_evidence).all()


def test_ragged_series_with_their_own_columns(random):
    lengths = [40, 1, 150, 7]
    ys = [random.poisson(3, n) for n in lengths] + [[1, -2, 3], []]
    exposure = [random.uniform(1, 2, len(y)) for y in ys]
    batch = jaxcp.detect_batch(ys, jaxcp.Poisson(), exposure=exposure, candidates=[3, 20, 100])
    assert [len(probs) for probs in batch.change_probs] == [*lengths, 3, 0]
    assert "y[1] is -2" in batch.status[4] and "empty" in batch.status[5]
    for i, n in enumerate(lengths):
        candidates = [k for k in (3, 20, 100) if k < n]
        assert_as_alone(
            batch, ys, [i], jaxcp.Poisson(), exposure=exposure[i], candidates=candidates
        )
    assert len(batch.to_frame()) == 6 and "No answer for 4: y[1] is -2" in batch.summary()
    assert batch.to_dict()["change_probs"][4] == [None] * 3
    assert batch.plot().collections[0].get_array().shape == (6, 150)


@pytest.mark.parametrize(("model", "changes"), [(MEAN, range(2)), (jaxcp.Normal(), None)])
def test_float32_survives_an_offset(ys, model, changes):
    batch = jaxcp.detect_batch(ys + 1e6, model, changes=changes, dtype="float32")
    assert batch.change_probs.dtype == np.float32
    wide = jaxcp.detect_batch(ys, model, changes=changes)
    np.testing.assert_allclose(batch.change_probs, wide.change_probs, atol=1e-3)


@pytest.mark.parametrize("changes", [range(2), None])
def test_float32_survives_large_counts(changes, random):
    counts = random.poisson(30_000 + 100 * (np.arange(100) > 40), (2, 100))
    wide, narrow = (
        jaxcp.detect_batch(counts, jaxcp.Poisson(), changes=changes, dtype=dtype)
        for dtype in ("float64", "float32")
    )
    np.testing.assert_allclose(narrow.change_probs, wide.change_probs, atol=1e-3)
    np.testing.assert_allclose(narrow.log_evidence, wide.log_evidence, rtol=0.01)


def test_a_series_beyond_float32_warns_as_it_does_alone(random):
    model = jaxcp.Regression()
    x = random.normal(size=100)
    ys = 1e4 * x + random.normal(size=(2, 100)) * [[1e4], [1]]
    with pytest.warns(jaxcp.ReliabilityWarning, match="float64"):
        batch = jaxcp.detect_batch(ys, model, x=x, changes=range(2), dtype="float32")
    assert list(batch.diagnostics) == [1] and batch.diagnostics[1]["rounding_error"] > 0.02


def test_memory_maps_in_and_out(ys, tmp_path, capsys):
    np.save(tmp_path / "ys.npy", ys)
    mapped = np.load(tmp_path / "ys.npy", mmap_mode="r")
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", np.float32, ys.shape)
    jaxcp.detect_batch(mapped, MEAN, changes=range(2), out=out, progress=True)
    assert "20/20" in capsys.readouterr().err
    expected = jaxcp.detect_batch(ys, MEAN, changes=range(2)).change_probs
    assert capsys.readouterr().err == ""
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, atol=1e-7)


def test_faults_of_the_settings_are_raised(ys):
    for settings, message in [
        ({"changes": 2}, "would fit"),
        ({"method": "magic"}, "method"),
        ({"candidates": [60]}, "candidates"),
        ({"out": ys}, "shares memory"),
        ({"out": np.empty(3)}, "shape"),
    ]:
        with pytest.raises(jaxcp.InputError, match=message):
            jaxcp.detect_batch(ys, jaxcp.Normal(), **({"changes": 1, "candidates": [5]} | settings))
    for bad in (ys[0], [], [1.0, 2.0]):
        with pytest.raises(jaxcp.InputError, match="list of series"):
            jaxcp.detect_batch(bad, MEAN)


@pytest.mark.parametrize("changes", [None, jaxcp.Rate(), range(2), range(4)])
def test_the_changes_and_counts_are_those_of_each_series_alone(changes, random, monkeypatch):
    ys = random.normal(size=(16, 100)) + np.repeat(random.normal(size=(16, 4)), 25, 1)
    ys[2, 30:40], ys[5] = np.nan, np.nan
    batch = jaxcp.detect_batch(ys, jaxcp.Normal(), changes=changes)
    alone = {i: batch[i] for i in range(16) if i != 5}
    monkeypatch.setattr(batch, "_posterior", None)
    assert len(batch.changes[5]) == 0 and sum(map(len, batch.changes)) > 8
    for i, post in alone.items():
        np.testing.assert_array_equal(batch.changes[i], post.changes)
        np.testing.assert_allclose(batch.change_probs[i], post.change_probs, atol=1e-11)
        counts = batch.count_probs[i, : len(post.count_probs)]
        np.testing.assert_allclose(counts, post.count_probs, atol=1e-11)


def test_a_vague_change_across_tiles_is_found_under_a_shared_variance(random):
    ys = random.normal(size=(8, 100)) + 0.9 * (np.arange(100) >= 64)
    batch = jaxcp.detect_batch(ys, MEAN)
    alone = [batch[i] for i in range(8)]
    batch._posterior = None
    assert any(len(post.changes) and post.change_probs.max() < 0.5 for post in alone)
    for changes, post in zip(batch.changes, alone, strict=True):
        np.testing.assert_array_equal(changes, post.changes)
