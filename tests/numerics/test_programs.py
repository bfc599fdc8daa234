"""Compiled programs: their precision, and how they are kept in memory and on disk."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxcp
from jaxcp._engine import statistics
from jaxcp._models.contract import Row, Series
from jaxcp._numerics import disk_cache, launch, programs, special, trees

X = np.linspace(1.0, 2.0, 5)


def jax_cache(path):
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", path)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache of its own, with JAX's turned off and nothing in memory."""
    shared = jax.config.jax_compilation_cache_dir
    jax_cache(None)
    monkeypatch.setattr(programs, "_held", type(programs._held)())
    monkeypatch.setenv("JAXCP_CACHE", str(tmp_path))
    yield tmp_path / "programs"
    jax_cache(shared)


def anew(kernel=special.masked_log, x=X):
    programs._held.clear()
    return launch.run(kernel, x)


def test_a_later_process_neither_traces_nor_compiles(folder, monkeypatch):
    before = dict(jax.config.values)
    anew()
    assert jax.config.values == before
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir()))
    monkeypatch.setattr(jax, "jit", None)
    np.testing.assert_allclose(anew(), np.log(X))


def test_a_users_code_is_traced_again(folder):
    for factor in (2.0, 3.0):
        np.testing.assert_allclose(anew(lambda x, factor=factor: factor * x), factor * X)


def test_programs_that_differ_only_in_the_arguments_they_use_are_kept_apart(folder):
    assert launch.run(lambda a, b: 2 * a, 1.0, 5.0) == 2
    assert launch.run(lambda a, b: 2 * b, 1.0, 5.0) == 10


@pytest.mark.parametrize("fields", ["data", "aux"])
def test_another_process_may_order_a_distributions_fields_otherwise(folder, fields, monkeypatch):
    def answers():
        programs._held.clear()
        prior = dist.Gamma(1.5, 0.5)
        post = jaxcp.detect([0, 3, 1, 7, 5, 9], jaxcp.Poisson(prior), changes=1)
        repeated = launch.run(trees.repeat, prior, count=1)
        return post.log_evidence, *repeated.concentration, *repeated.rate

    expected, name = answers(), f"gather_pytree_{fields}_fields"
    order = getattr(dist.Gamma, name)()
    monkeypatch.setattr(dist.Gamma, name, classmethod(lambda _: order[::-1]))
    assert answers() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-9], lambda data: data[:-1] + b"?", lambda _: b""]
)
def test_a_damaged_entry_is_replaced(folder, damage, monkeypatch):
    anew()
    for entry in folder.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    np.testing.assert_allclose(anew(), np.log(X))
    monkeypatch.setattr(jax, "jit", None)
    np.testing.assert_allclose(anew(), np.log(X))


def test_no_folder_is_used_that_is_off_shared_or_impossible(folder, monkeypatch):
    folder.mkdir()
    folder.chmod(0o777)
    (folder.parent / "file").touch()
    for choice in (folder.parent, "off", folder.parent / "file" / "below"):
        monkeypatch.setenv("JAXCP_CACHE", str(choice))
        np.testing.assert_allclose(anew(), np.log(X))
    assert not any(folder.iterdir())


def test_memory_and_disk_are_bounded(folder, monkeypatch):
    anew()
    room = 2.5 * sum(entry.stat().st_size for entry in folder.iterdir())
    monkeypatch.setattr(disk_cache, "MAX_BYTES", room)
    disk_cache._room.clear()
    monkeypatch.setattr(programs, "MOST_IN_MEMORY", 2)
    for size in range(1, 5):
        launch.run(special.masked_log, X[:size])
    assert len(programs._held) == 2
    assert 0 < sum(entry.stat().st_size for entry in folder.iterdir()) <= room


def test_the_precision_is_that_of_the_data_or_is_stated():
    narrow = X.astype(np.float32)
    assert launch.run(special.masked_log, narrow).dtype == np.float64
    assert launch.run(special.masked_log, X, dtype="float32").dtype == np.float32

    class Total(jaxcp.SegmentModel):
        weight: float

        def statistics(self, row):
            return row.y * self.weight

    for y, weight in [(X, np.float32(1)), (narrow, np.float64(1))]:
        assert launch.run(statistics.whole, Total(weight), Series(Row(y), 5)).dtype == y.dtype


def test_a_callers_strict_settings_do_not_reach_the_kernels(step):
    wanted = jaxcp.detect(step, jaxcp.Normal()).change_probs
    programs._held.clear()
    with jax.transfer_guard("disallow"), jax.numpy_dtype_promotion("strict"), jax.disable_jit():
        np.testing.assert_array_equal(jaxcp.detect(step, jaxcp.Normal()).change_probs, wanted)


def test_the_tuning_can_be_named(monkeypatch):
    monkeypatch.setenv("JAXCP_TUNING", "accelerator")
    assert not launch.default_tuning().sequential_scan
    monkeypatch.setenv("JAXCP_TUNING", "gpu")
    with pytest.raises(jaxcp.InputError, match="JAXCP_TUNING"):
        launch.default_tuning()
