"""Inputs on which change-point libraries tend to crash or to be wrong, under named models."""

import datetime
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxcp

MODELS = [jaxcp.Normal(), jaxcp.Normal(vary="mean"), jaxcp.Trend()]
each_model = pytest.mark.parametrize("model", MODELS, ids=repr)


@each_model
def test_units_and_offset(model, step):
    expected = jaxcp.detect(step, model)
    assert expected.changes.tolist() == [100]
    for y in (step * 1e-9, step * 1e12, step + 1e9):
        np.testing.assert_allclose(
            jaxcp.detect(y, model).change_probs, expected.change_probs, atol=1e-4
        )


@each_model
def test_shapes_of_series(model, step, random):
    def changes(y):
        return jaxcp.detect(y, model).changes.tolist()

    noise = random.normal(size=240)
    assert changes(noise + np.repeat([0, 1e6, 1e6 + 4], 80)) == [80, 160]
    assert changes(np.full(150, 7.0)) == changes(np.zeros(150)) == []
    assert changes(np.repeat([0, 1], 70)) == [70]
    assert len(changes(np.round(step))) == 1
    step[40:43] = step[40]
    assert changes(step) == [100]
    assert changes(noise + 30 * (np.arange(240) >= 2)) == [2]
    assert changes(noise + 30 * (np.arange(240) >= 238)) == [238]


def test_mostly_zero_counts(random):
    for y in (random.poisson(0.05, 250), np.zeros(250)):
        assert jaxcp.detect(y, jaxcp.Poisson()).changes.size == 0


def test_missing_rows_are_left_out_and_keep_their_indices(step):
    gone = [0, 1, 99, 100, 199]
    kept = np.delete(np.arange(200), gone)
    holed = np.where(np.isin(np.arange(200), gone), np.nan, step)
    listed = [None if np.isnan(value) else value for value in holed]
    masked = np.ma.array(step, mask=np.isnan(holed))
    for model in (jaxcp.Normal(), jaxcp.Trend()):
        without = jaxcp.detect(step[kept], model, index=kept)
        for y in (
            holed,
            listed,
            masked,
            pd.array(listed, "Float64"),
            pl.Series(listed),
            pa.array(listed),
        ):
            post = jaxcp.detect(y, model)
            np.testing.assert_allclose(post.change_probs[kept], without.change_probs, atol=1e-9)
            assert not post.change_probs[[*gone, 2]].any() and post.changes.tolist() == [101]
    assert post.probability([100]) == 0 and post.probability_between(99, 101) == 0


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "empty"),
        ([np.nan, None], "missing"),
        ([1, 2, np.inf], r"y\[2\] is inf, which is infinite"),
        ([1, "two", 3], r"y\[1\] is 'two', which is text"),
        ([1, 2j], "not a real number"),
        ([[1, 2], [3]], "differ in length"),
        (3.0, "not a series"),
        (np.zeros((2, 2, 2)), "detect_batch"),
        ([1e-200, 2e-200], "Rescale"),
        ([1e200, 2e200], "Rescale"),
    ],
)
def test_nothing_to_analyse(y, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.detect(y, jaxcp.Normal())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"changes": -1}, "changes=-1"),
        ({"changes": 1.5}, "changes=1.5"),
        ({"changes": {0: 0, 1: 0}}, "not all 0"),
        ({"changes": 5}, "at most 2 change"),
        ({"changes": jaxcp.Rate([0.1, 0.1])}, "one for each row"),
        ({"candidates": [3]}, "from 1 to 2"),
        ({"candidates": {1: 2}}, "prior on the count"),
        ({"min_size": 0}, "min_size"),
        ({"min_size": 4}, "needs 4"),
        ({"exposure": [1, 1, 1]}, "does not use exposure"),
        ({"index": [1, 2]}, "one label for each row"),
        ({"dtype": "float16"}, "float32"),
        ({"method": "pelt"}, "exact"),
        ({"model": jaxcp.Normal}, r"Normal\(\)"),
        ({"model": "normal"}, "not a model"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.detect([1.0, 2.0, 4.0], **{"model": jaxcp.Normal()} | settings)


@pytest.mark.parametrize("model", [jaxcp.Normal(), jaxcp.Trend(), jaxcp.Poisson()], ids=repr)
def test_tiny(model):
    assert jaxcp.detect([3], model).count_probs.tolist() == [1]
    for y in ([1, 2], [1, 2, 4]):
        post = jaxcp.detect(y, model)
        assert post.count_probs.sum() == pytest.approx(1) and np.isfinite(post.log_evidence)


def test_dtypes_and_views(step):
    whole = np.round(step + 5)
    expected = jaxcp.detect(whole, jaxcp.Normal()).change_probs
    frozen = whole.copy()
    frozen.flags.writeable = False
    forms = [whole.astype(dtype) for dtype in ("int8", "uint64", "float16", "float32")]
    forms += [frozen, np.repeat(whole, 2)[::2], whole[:, None], jnp.asarray(whole)]
    forms += [pd.DataFrame({"a": whole}), pl.DataFrame({"a": whole}), pa.table({"a": whole})]
    for y in forms:
        np.testing.assert_array_equal(jaxcp.detect(y, jaxcp.Normal()).change_probs, expected)
    flags = [jaxcp.detect(y, jaxcp.Normal()).change_probs for y in (step > 1.5, 1.0 * (step > 1.5))]
    np.testing.assert_array_equal(*flags)


@pytest.mark.parametrize("bad", [-1, 2.5])
def test_wrong_support_names_the_first_row(bad):
    with pytest.raises(jaxcp.InputError, match=rf"y\[2\] is {bad}, but"):
        jaxcp.detect([1, np.nan, bad, -3], jaxcp.Poisson())


def test_dates(step, random):
    days = np.cumsum(random.integers(0, 4, 200))
    stamps = pd.Timestamp("2020-03-01", tz="Europe/Paris") + pd.to_timedelta(days, "D")
    by_number = jaxcp.detect(step, jaxcp.Trend(), index=days)
    post = jaxcp.detect(pd.Series(step, stamps), jaxcp.Trend())
    np.testing.assert_allclose(post.change_probs, by_number.change_probs, atol=1e-9)
    assert list(post.labels) == [stamps[100]]
    plain = np.datetime64("2020-03-01") + days
    assert (
        jaxcp.detect(xr.DataArray(step, {"t": plain}, "t"), jaxcp.Trend()).labels[0] == plain[100]
    )
    assert isinstance(
        jaxcp.detect(step, jaxcp.Trend(), index=plain.tolist()).labels[0], datetime.date
    )
    with pytest.raises(jaxcp.InputError, match="not sorted"):
        jaxcp.detect(step, jaxcp.Normal(), index=plain[::-1])


def test_exact_is_refused_past_its_limit():
    with pytest.raises(jaxcp.InputError, match="at most 200,000"):
        jaxcp.detect(np.arange(250_000.0), jaxcp.Normal(), method="exact")


def test_the_reference_prior_says_what_it_loses(step):
    model = jaxcp.Normal(prior="reference")
    with pytest.warns(jaxcp.ReliabilityWarning, match="so small a b"):
        post = jaxcp.detect(step, model, changes=range(2))
    assert post.diagnostics["lost_positions"] == [*range(2, 51), *range(150, 199)]
    for changes in (1, range(3)):
        with pytest.raises(jaxcp.InputError, match=r"fitted exactly.*auto"):
            jaxcp.detect(np.repeat([0, 1], 30), model, changes=changes)


def test_another_process_agrees_and_import_is_light(step, tmp_path):
    np.save(tmp_path / "y.npy", step)
    script = """
import sys, jax
settings = dict(jax.config.values)
import jaxcp, numpy as np
heavy = {"numpyro", "optax", "scipy", "pandas", "matplotlib", "pyarrow", "openpyxl", "tqdm"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
probs = jaxcp.detect(np.load(sys.argv[1]), jaxcp.Normal()).change_probs
assert all(jax.config.values[name] == value for name, value in settings.items())
print(probs.tobytes().hex())
"""
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "y.npy"], text=True)
    assert printed.strip() == jaxcp.detect(step, jaxcp.Normal()).change_probs.tobytes().hex()


def test_new_lengths_and_priors_do_not_compile(random):
    def detect(n, scale):
        model = jaxcp.Normal(prior=jaxcp.NormalInverseGamma(0, 1, 1, scale))
        jaxcp.detect(random.normal(size=n), model, changes=jaxcp.Rate(1 / n)).summary()

    events = []

    def record(event, duration, **_):
        events.append(event)

    detect(60, 1.0)
    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        detect(99, 2.0)
        assert not events
        jax.jit(lambda x: x + 1)(0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


def test_every_data_set_loads():
    for name in jaxcp.datasets.names():
        assert len({len(column) for column in jaxcp.datasets.load(name).values()}) == 1
    assert jaxcp.datasets.load("dow_jones")["week"].dtype.kind == "M"
    with pytest.raises(jaxcp.InputError, match="coal_counts"):
        jaxcp.datasets.load("coal_count")
