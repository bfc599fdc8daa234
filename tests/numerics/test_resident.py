"""Data on an accelerator are checked there and stay there. The CPU stands in for one."""

import contextlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp._inputs import batches, columns
from jaxcp._numerics import backend
from jaxcp._numerics.resident import Resident

RANDOM = np.random.default_rng(0)
AFTER = np.arange(100) >= 40
LEVELS = np.float32(1e4 + RANDOM.normal(size=(8, 100)) + AFTER)
LEVELS[2, [0, 50, 99]] = np.nan
EXPOSURE = np.float32(RANDOM.uniform(1, 2, (8, 100)))
COUNTS = RANDOM.poisson((3 + 2 * AFTER) * EXPOSURE).astype(np.int32)


@pytest.fixture(autouse=True)
def as_if_on_an_accelerator(monkeypatch):
    chosen = backend.BY_BACKEND["cpu"]._replace(resident=True)
    monkeypatch.setitem(backend.BY_BACKEND, "cpu", chosen)


@contextlib.contextmanager
def copies():
    """The number of values in each copy to the host, by any of the three ways that there are."""
    made, copy, to_numpy, on_host = [], Resident._copy.func, columns.to_numpy, batches._on_host

    def noted(values, held=True):
        made.extend([np.size(values)] * held)
        return values

    with pytest.MonkeyPatch.context() as patch, jax.transfer_guard("disallow"):
        patch.setattr(Resident, "_copy", property(lambda own: noted(copy(own))))
        patch.setattr(batches, "_on_host", lambda *place: noted(on_host(*place)))
        patch.setattr(
            columns, "to_numpy", lambda name, a: noted(to_numpy(name, a), isinstance(a, jax.Array))
        )
        yield made


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_one_series_stays_until_it_is_asked_for(dtype, tmp_path):
    y, index = jnp.asarray(LEVELS[2]), np.arange(1900, 2000)
    expected = jaxcp.detect(LEVELS[2], jaxcp.Normal(), index=index)
    with copies() as made:
        post = jaxcp.detect(y, jaxcp.Normal(), index=index, dtype=dtype)
        assert post.labels == expected.labels and post.count_probs[1] > 0.5
    assert not made
    np.testing.assert_allclose(post.change_probs, expected.change_probs, atol=1e-4)
    assert post.log_evidence == pytest.approx(expected.log_evidence, abs=1e-3)
    post.save(tmp_path / "post")
    for kept in (post, pickle.loads(pickle.dumps(post)), jaxcp.load(tmp_path / "post")):
        assert kept.summary() == expected.summary()


@pytest.mark.parametrize(
    ("model", "ys", "given"),
    [
        (jaxcp.Normal(vary="mean"), LEVELS, {}),
        (jaxcp.Poisson(), COUNTS, {"exposure": EXPOSURE}),
    ],
)
def test_a_batch_stays(model, ys, given):
    expected = jaxcp.detect_batch(ys, model, changes=range(2), **given)
    ys, given = jax.device_put((ys, given))
    with copies() as made:
        batch = jaxcp.detect_batch(ys, model, changes=range(2), dtype="float32", **given)
    assert not made
    np.testing.assert_allclose(batch.change_probs, expected.change_probs, atol=1e-4)
    np.testing.assert_allclose(batch.log_evidence, expected.log_evidence, atol=1e-2)


def test_only_a_bad_series_is_fetched_to_be_named():
    counts = COUNTS.copy()
    counts[3, 7] = -1
    ys, exposure = jax.device_put((counts, EXPOSURE))
    settings = {"changes": range(2), "exposure": exposure, "dtype": "float32"}
    with copies() as made:
        batch = jaxcp.detect_batch(ys, jaxcp.Poisson(), **settings)
    assert set(made) == {100} and len(made) == 2
    assert batch.status[3].startswith("y[7] is -1") and batch.status[4] == "ok"


@pytest.mark.parametrize(
    ("times", "message"),
    [(np.inf, "infinite"), (np.nan, "missing"), (1e20, "range"), (1e-20, "range")],
)
def test_refusals_are_those_of_the_host(times, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.detect(jnp.asarray(times * LEVELS[0]), jaxcp.Normal(), dtype="float32")
