"""`Monitor`, the pure stream functions, saved files and `jaxcp watch`."""

import io
import itertools
import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions
from scipy.signal import lfilter
from scipy.special import gammaln, logsumexp

import jaxcp
from jaxcp import streams
from jaxcp._cli.main import execute
from tests.reference import normal
from tests.reference.normal import log_marginal, staircase

PRIOR = jaxcp.NormalInverseGamma(*normal.PRIOR)
MODEL = jaxcp.Normal(prior=PRIOR)

SAVED = Path(__file__).parents[1] / "data" / "monitor-format-1.json"


def filtered(y, rate):
    """The log evidence and the run-length posterior, by the plain recursion."""
    closing = [0.0]
    for stop in range(1, len(y) + 1):
        weights = [
            closing[i] + log_marginal(y[i:stop]) + (i > 0) * np.log(rate / (1 - rate))
            for i in range(stop)
        ]
        closing.append(logsumexp(weights))
    return closing[-1] + (len(y) - 1) * np.log1p(-rate), np.exp(weights - closing[-1])[::-1]


def in_pieces(monitor, y, cuts, **columns):
    edges = [0, *cuts, len(y)]
    reports = [
        monitor.update(y[a:b], **{name: column[a:b] for name, column in columns.items()})
        for a, b in itertools.pairwise(edges)
    ]
    arrays = [
        np.concatenate([getattr(r, k) for r in reports]).tolist() for k in reports[0]._columns()
    ]
    return arrays, [alarm for report in reports for alarm in report.alarms]


def test_it_equals_the_plain_recursion_and_skips_missing_rows():
    y = staircase(60, 20, 2.0)
    evidence, probs = filtered(y, 0.05)
    monitor = jaxcp.Monitor(MODEL, changes=jaxcp.Rate(0.05))
    report = monitor.update(np.insert(y, [0, 30, 60], np.nan))
    assert report.log_predictive.sum() == pytest.approx(evidence, abs=1e-9)
    assert monitor.log_evidence == pytest.approx(evidence, abs=1e-9)
    assert np.flatnonzero(~report.scored).tolist() == [0, 31, 62]
    assert report.run_length[-1] == np.argmax(probs) + 1
    np.testing.assert_allclose(monitor.run_length.pdf(np.arange(1, 61)), probs, atol=1e-9)


def _cases():
    random = np.random.default_rng(0)
    y, counts = staircase(64, 20, 2.0), random.integers(0, 5, 64).astype(float)
    y[[0, 9]] = np.nan
    dates = np.datetime64("2020-01-01") + np.cumsum(random.integers(1, 4, 64))
    labels = random.choice(["a", "b"], 64)
    wishart = jaxcp.NormalInverseWishart(np.zeros(2), 0.1, 4.0, np.eye(2))
    yield jaxcp.Trend(prior=PRIOR), y, {"index": dates}
    yield jaxcp.Regression(prior=PRIOR), y, {"x": random.normal(size=(64, 2))}
    yield jaxcp.Normal(prior=wishart), random.normal(size=(64, 2)), {}
    yield jaxcp.Poisson(distributions.Gamma(2.0, 0.3)), counts, {"exposure": 1 + random.random(64)}
    yield jaxcp.Markov(["a", "b"], distributions.Dirichlet(np.ones(2))), labels, {}


@pytest.mark.parametrize(("model", "y", "columns"), list(_cases()))
def test_every_kind_of_row_sums_to_the_offline_evidence_across_a_save(model, y, columns, tmp_path):
    monitor = jaxcp.Monitor(model, changes=jaxcp.Rate(0.05), capacity=64)
    total = 0.0
    for part in (slice(1), slice(1, 20), slice(20, None)):
        given = {name: column[part] for name, column in columns.items()}
        total += monitor.update(y[part], **given).log_predictive.sum()
        monitor.save(tmp_path / "m")
        monitor = jaxcp.Monitor.load(tmp_path / "m")
    offline = jaxcp.detect(y, model, changes=jaxcp.Rate(0.05), **columns)
    assert total == pytest.approx(offline.log_evidence, abs=1e-8)


def test_cuts_and_saves_change_no_bit_and_each_change_alarms_once(random, tmp_path):
    y = random.normal(size=3000) + np.repeat([0, 5, 1, 4], [30, 970, 1000, 1000])
    y[[3, 1500]] = np.nan
    index = np.array([f"t{i}" for i in range(3000)])
    whole = in_pieces(jaxcp.Monitor(), y, [], index=index)
    assert whole == in_pieces(jaxcp.Monitor(), y, [1, 3, 4, 4, 50, 51, 52, 1002, 2500], index=index)
    np.testing.assert_allclose([alarm.index for alarm in whole[1]], [30, 1000, 2000], atol=1)
    assert [alarm.label for alarm in whole[1]] == [f"t{alarm.index}" for alarm in whole[1]]
    assert whole[1][0].raised_at == 50
    for cut in (40, 1002):
        monitor = jaxcp.Monitor()
        monitor.update(y[:cut], index=index[:cut])
        monitor.save(tmp_path / "m")
        report = jaxcp.Monitor.load(tmp_path / "m").update(y[cut:], index=index[cut:])
        assert report.log_predictive.tolist() == whole[0][1][cut:]
        assert report.alarms == [alarm for alarm in whole[1] if alarm.raised_at >= cut]


@pytest.mark.parametrize("model", [None, MODEL])
def test_single_numbers_and_a_pickle_change_no_bit(model, step):
    step[120] = np.nan
    whole, monitor = jaxcp.Monitor(model).update(step), jaxcp.Monitor(model)
    reports = [monitor.update(value) for value in step[:90].tolist()]
    monitor = pickle.loads(pickle.dumps(monitor))
    reports += [pickle.loads(pickle.dumps(monitor.update(value))) for value in step[90:]]
    for name in ("index", "log_predictive", "run_length", "scored"):
        found = np.concatenate([getattr(report, name) for report in reports])
        np.testing.assert_array_equal(found, getattr(whole, name), strict=True)
    assert [alarm for report in reports for alarm in report.alarms] == whole.alarms != []
    with pytest.raises(jaxcp.InputError, match="infinite"):
        monitor.update(np.inf)


def starts(y, model=None):
    return [alarm.index for alarm in jaxcp.Monitor(model).update(y).alarms]


@pytest.mark.parametrize(
    "draw",
    [
        lambda random, n: random.lognormal(3, 1, n),
        lambda random, n: lfilter([1], [1, -0.8], random.normal(size=n)),
        lambda random, n: random.standard_t(3, n),
        lambda random, n: random.poisson(1, n),
        lambda random, n: random.normal(size=n) + 1e6 * (np.arange(n) % 500 == 99),
    ],
)
def test_the_default_is_quiet_in_noise_of_any_shape(draw, random):
    assert len(starts(draw(random, 10_000))) <= 2


def test_the_default_stays_sensitive_wherever_the_level_and_the_spread_go(random):
    noise = random.normal(size=1500)
    assert starts(np.repeat([1000.0, 1010.0, 1011.0], 500)) == [500, 1000]
    assert starts(np.r_[np.full(60, 7.0), noise[:500] + np.repeat([7, 17], 250)]) == [60, 310]
    for levels, spreads in [([0, 1e9, 1e9 + 6], 1), ([0, 0, 6e-4], [1, 1e-4, 1e-4])]:
        y = np.repeat(levels, 500) + noise * np.repeat(np.broadcast_to(spreads, 3), 500)
        for unit in (1, 1e-60, 1e60):
            np.testing.assert_allclose(starts(unit * y), [500, 1000], atol=2)
    square = noise[:600] + np.repeat([0, 6] * 10, 30)
    np.testing.assert_allclose(starts(square), np.arange(30, 600, 30), atol=1)


def test_the_default_sees_one_of_several_correlated_columns_move(random):
    y = 3 * random.normal(size=(1500, 1)) + random.normal(size=(1500, 3))
    y[:, 2] = 5.0
    y[500:, 0] += 8
    y[1000:, 2] += 1
    assert starts(y) == [500, 1000]


def test_the_default_predicts_with_a_density(random):
    monitor = jaxcp.Monitor()
    monitor.update(random.lognormal(size=300))
    past, angles = monitor._past, np.linspace(-1, 1, 602)[1:-1] * np.pi / 2
    heights = []
    for value in 1 + np.tan(angles):
        monitor._past = past
        heights.append(np.exp(monitor.update(value).log_predictive[0]))
    assert np.trapezoid(heights / np.cos(angles) ** 2, angles) == pytest.approx(1, abs=0.005)


def test_a_named_model_warns_of_a_constant_warm_up():
    y = np.repeat([1000.0, 1010.0], 100)
    with pytest.warns(jaxcp.ReliabilityWarning, match="constant in the warm-up"):
        jaxcp.Monitor(jaxcp.Normal()).update(y)
    assert starts(y, jaxcp.Normal(variance=1.0)) == [100]
    assert starts(np.repeat([0, 3], 100), jaxcp.Poisson()) == [100]


def test_a_named_model_warns_once_the_level_is_beyond_its_prior(random, tmp_path):
    monitor = jaxcp.Monitor(jaxcp.Normal())
    assert monitor.update(random.normal(size=200) + np.repeat([0, 20], 100)).alarms
    monitor.save(tmp_path / "m")
    far = 1000 + random.normal(size=10)
    with pytest.warns(jaxcp.ReliabilityWarning, match="may be missed"):
        jaxcp.Monitor.load(tmp_path / "m").update(far)
    with pytest.warns(jaxcp.ReliabilityWarning, match="may be missed") as caught:
        list(map(monitor.update, far))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_saved_default_monitor_continues_as_it_did():
    """It was saved after the first 60 of these values."""
    y = np.sin(np.arange(80.0) ** 2) + 5 * (np.arange(80) >= 58)
    monitor = jaxcp.Monitor.load(SAVED.with_name("monitor-adaptive.json"))
    assert [alarm.index for alarm in monitor.update(y[60:]).alarms] == [58]
    assert monitor.log_evidence == pytest.approx(-103.7022756503, abs=1e-8)


def test_a_small_capacity_stays_close_to_exact():
    y = staircase(1000, 200, 1.0)
    offline = jaxcp.detect(y, MODEL, changes=jaxcp.Rate(0.01)).log_evidence
    report = jaxcp.Monitor(MODEL, changes=jaxcp.Rate(0.01), capacity=64).update(y)
    assert report.log_predictive.sum() == pytest.approx(offline, abs=0.2)


def test_a_long_stream_keeps_its_size_and_does_not_drift(random):
    monitor, y = jaxcp.Monitor(MODEL, changes=jaxcp.Rate(0), capacity=4), random.normal(size=10**6)
    sizes = set()
    for part in np.split(y, 4):
        assert not monitor.update(part).alarms
        sizes.add(sum(np.size(leaf) for leaf in jax.tree.leaves(monitor._past)))
    assert len(sizes) == 1
    assert monitor.log_evidence == pytest.approx(log_marginal(y), abs=1e-5)


def test_the_pure_functions_scan_and_map_in_float32(random):
    ys = (random.normal(size=(3, 120)) + 6 * (np.arange(120) >= np.c_[[50, 70, 200]])).astype("f4")
    ys[0, 10] = np.nan

    def watch(y):
        return jax.lax.scan(streams.step, streams.init(MODEL, y[:1], capacity=50), y)

    states, outputs = jax.jit(jax.vmap(watch))(ys)
    assert outputs.log_predictive.dtype == jnp.float32
    assert np.asarray(outputs.start)[np.asarray(outputs.alarm)].tolist() == [50, 70]
    np.testing.assert_allclose(np.sum(states.run_length_probs, 1), 1, atol=1e-4)
    expected = jaxcp.Monitor(MODEL).update(ys[0]).log_predictive
    np.testing.assert_allclose(outputs.log_predictive[0], expected, atol=0.01)
    with pytest.raises(jaxcp.InputError, match="warm-up"):
        streams.init(jaxcp.Normal())


def test_a_file_of_format_1_still_loads():
    """It was saved after the first 20 of these values."""
    y = np.sin(np.arange(30.0)) + 5 * (np.arange(30) >= 18)
    monitor = jaxcp.Monitor.load(SAVED)
    assert [alarm.index for alarm in monitor.update(y[20:]).alarms] == [18]
    assert monitor.log_evidence == pytest.approx(filtered(y, 0.01)[0], abs=1e-9)


def test_a_damaged_file_is_refused_by_name(tmp_path):
    good, path = SAVED.read_bytes(), tmp_path / "broken.json"
    flipped = [good[:i] + bytes([good[i] ^ 1]) + good[i + 1 :] for i in range(0, len(good), 37)]
    for content in (b"", good[:-9], b"\x80\x04K\x01.", b"{}", *flipped):
        path.write_bytes(content)
        with pytest.raises(jaxcp.InputError, match=r"broken\.json"):
            jaxcp.Monitor.load(path)
    path.write_bytes(good.replace(b'"format": 1', b'"format": 2'))
    with pytest.raises(jaxcp.InputError, match="format 2"):
        jaxcp.Monitor.load(path)


class Counts(jaxcp.SegmentModel):
    rate: float

    def statistics(self, row):
        return row.y, jnp.ones_like(row.y)

    def log_marginal(self, statistics, power=1.0):
        events, size = statistics
        gamma = jax.scipy.special.gammaln(events + 1)
        return gamma + jnp.log(self.rate) - (events + 1) * jnp.log(self.rate + size)


def test_a_family_of_the_users_own_is_given_again_to_load(tmp_path):
    monitor = jaxcp.Monitor(Counts(0.5), changes=jaxcp.Rate(0), capacity=4)
    monitor.update([1, 2])
    monitor.save(tmp_path / "m")
    with pytest.raises(jaxcp.InputError, match="Counts"):
        jaxcp.Monitor.load(tmp_path / "m")
    with pytest.raises(jaxcp.InputError, match="same model"):
        jaxcp.Monitor.load(tmp_path / "m", Counts(0.6))
    monitor = jaxcp.Monitor.load(tmp_path / "m", Counts(0.5))
    monitor.update(1)
    assert monitor.log_evidence == pytest.approx(gammaln(5) + np.log(0.5) - 5 * np.log(3.5))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": jaxcp.Normal(vary="mean")}, "share variance"),
        ({"model": jaxcp.Normal(prior="reference")}, "improper"),
        ({"model": jaxcp.Markov()}, "categories"),
        ({"changes": 2}, "known rate"),
        ({"changes": jaxcp.Rate()}, "known rate"),
        ({"capacity": 1}, "capacity"),
        ({"threshold": 1}, "threshold"),
        ({"warmup": 0}, "warmup"),
    ],
)
def test_settings_that_cannot_stream_are_refused_at_once(settings, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.Monitor(**settings)


def test_a_bad_update_leaves_the_monitor_as_it_was():
    monitor = jaxcp.Monitor(jaxcp.Poisson())
    monitor.update([1, None])
    for values, message in [([1, -1], r"y\[1\] is -1"), (np.inf, "infinite"), ("a", "text")]:
        with pytest.raises(jaxcp.InputError, match=message):
            monitor.update(values)
    with pytest.raises(jaxcp.InputError, match="same columns"):
        monitor.update(1, exposure=2.0)
    assert monitor.seen == 2


@pytest.fixture
def watch(monkeypatch, capsys):
    def command(lines, *flags):
        piped = io.BytesIO("\n".join(map(str, lines)).encode())
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
        status = execute(["watch", *flags])
        out, err = capsys.readouterr()
        return status, [json.loads(line)["index"] for line in out.splitlines()], err

    return command


def test_watch_prints_alarms_and_resumes(watch, step, tmp_path):
    assert watch(["value", *step[:5], "NA", *step[6:]])[:2] == (0, [100])
    state = str(tmp_path / "state")
    assert watch(step[:102], "--state", state)[:2] == (0, [])
    assert watch(step[102:], "--state", state)[:2] == (0, [100])


def test_watch_names_a_bad_line_after_reporting_what_came_before(watch, step):
    status, alarms, err = watch([*step, "oops", 1])
    assert (status, alarms) == (2, [100])
    assert "Line 201" in err
    status, _, err = watch([1, 2.5, 3], "--model", "poisson", "--skip-bad")
    assert status == 0
    assert "Line 2" in err
    assert "warm-up" in err


@pytest.mark.parametrize(("encoding", "end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r")])
def test_watch_reads_a_column_as_a_spreadsheet_saves_it(encoding, end, step, monkeypatch, capsys):
    text = end.join(["Report 2021", "", '"value",', *(f'"{value}",' for value in step), ""])
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode(encoding))))
    assert execute(["watch"]) == 0
    assert json.loads(capsys.readouterr().out)["index"] == 100


def test_the_default_weighs_rows_by_their_precision(random, tmp_path):
    weights = random.lognormal(0, 1.5, 3000)
    noise = random.normal(size=3000)
    y = noise / np.sqrt(weights) + 0.8 * (np.arange(3000) >= 2500)
    monitor = jaxcp.Monitor()
    first = monitor.update(y[:2500], weights=weights[:2500])
    truth = (np.log(weights / (2 * np.pi)) - noise**2)[500:2500] / 2
    assert not first.alarms
    assert first.log_predictive[500:].mean() == pytest.approx(truth.mean(), abs=0.03)
    monitor.save(tmp_path / "weighted.json")
    later = jaxcp.Monitor.load(tmp_path / "weighted.json").update(y[2500:], weights=weights[2500:])
    [alarm] = later.alarms
    assert abs(alarm.index - 2500) <= 5
    other = jaxcp.Monitor().update(y, weights=1e6 * weights)
    np.testing.assert_allclose(other.log_predictive[2500:], later.log_predictive, atol=1e-6)


@pytest.mark.parametrize("model", [None, jaxcp.Normal()])
def test_a_monitor_in_float32(random, tmp_path, model):
    y = 1e9 + random.normal(size=900) + np.repeat([0, 3, 0], 300)
    wide, narrow = jaxcp.Monitor(model), jaxcp.Monitor(model, dtype="float32")
    expected, found = wide.update(y), narrow.update(y)
    assert [a.index for a in found.alarms] == [a.index for a in expected.alarms] != []
    np.testing.assert_allclose(found.log_predictive, expected.log_predictive, atol=0.05)
    parts = jaxcp.Monitor(model, dtype="float32")
    parts.update(y[:400])
    parts.save(tmp_path / "narrow.json")
    parts = jaxcp.Monitor.load(tmp_path / "narrow.json")
    parts.update(y[400])
    np.testing.assert_array_equal(parts.update(y[401:]).log_predictive, found.log_predictive[401:])
    assert parts.log_evidence == narrow.log_evidence == pytest.approx(wide.log_evidence, abs=0.5)
    with pytest.raises(jaxcp.InputError, match="range of float32"):
        narrow.update(1e30)
    with pytest.raises(jaxcp.InputError, match="dtype='float16'"):
        jaxcp.Monitor(model, dtype="float16")


def test_float32_says_when_it_cannot_hold_a_segment(random):
    with pytest.warns(UserWarning, match="too large, for float32"):
        jaxcp.Monitor(jaxcp.Poisson(), dtype="float32").update(random.poisson(5000, 500))
