"""`Monitor`: the posterior of the latest change in a stream that need never end."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxcp._checks import is_count
from jaxcp._detect.request import precision
from jaxcp._errors import InputError
from jaxcp._inputs import series as data
from jaxcp._inputs.arrays import LARGEST
from jaxcp._inputs.timeline import plain
from jaxcp._marginals.marginal import Discrete, Marginal
from jaxcp._models.contract import Model, Row
from jaxcp._numerics.host import Indices, medians
from jaxcp._numerics.launch import run
from jaxcp._numerics.trees import take
from jaxcp._priors.changes import Rate
from jaxcp._streams import checkpoint, kernels, narrow, setup, updates
from jaxcp._streams.adaptive import Adaptive
from jaxcp._streams.narrow import Narrow
from jaxcp._streams.packed import Packed
from jaxcp._streams.result import Alarm, Report
from jaxcp._tracing import refuse_traced

WARMUP = 50
_NUMBERS = float, int, np.float32, np.int32, np.int64


class _Past(NamedTuple):
    """All that an update changes. It is replaced whole, so a failed update leaves no trace."""

    seen: int
    layout: updates.StreamLayout
    labels: dict[int, Any]  # of the rows that an alarm may yet name
    run_length: int = 0
    packed: Packed | Narrow | None = None
    waiting: Row | None = None  # the warm-up so far
    waiting_at: tuple[int, ...] = ()

    @property
    def state(self) -> kernels.FilterState | None:
        return None if self.packed is None else self.packed.state


class Monitor:
    """Watch a stream for changes, in constant memory. How it is cut into updates does not matter.

    Args:
        model: What a segment is. Segments must share no parameter. The default follows the level
            wherever it goes, and learns the shape and the autocorrelation of the noise.
        changes: The probability that a row starts a new segment, as a `Rate` with one number.
        capacity: How many possible starts of the current segment are kept. Up to that many rows
            the answer is exact.
        threshold: How probable a change since the last alarm must be to raise one.
        min_run: How many rows the new segment must have before it raises an alarm.
        warmup: How many observed rows scale the default model or a `prior="auto"`; by default 50.
            They are not scored, and an alarm among them is raised at their end. An explicit prior
            has no warm-up.
        dtype: "float64", or "float32" for TPUs.

    >>> import jaxcp
    >>> monitor = jaxcp.Monitor(jaxcp.Poisson(), warmup=10)
    >>> [alarm.index for alarm in monitor.update([2, 1, 3, 2] * 10 + [19, 22, 20] * 4).alarms]
    [40]
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        changes: Rate = setup.RATE,
        capacity: int = setup.CAPACITY,
        threshold: float = setup.THRESHOLD,
        min_run: int = setup.MIN_RUN,
        warmup: int | None = None,
        dtype: Any = "float64",
    ) -> None:
        model = Adaptive() if model is None else model
        self._numbers = setup.checked_settings(model, changes, capacity, threshold, min_run)
        automatic = setup.reads_data(model)
        if warmup is not None and not (is_count(warmup) and (warmup >= 2 or not automatic)):
            raise InputError(
                f'warmup={warmup!r} is out of range: prior="auto" is scaled from that many rows. '
                "Give a whole number from 2 up, or give the model a prior with numbers."
            )
        self._model, self._capacity, self._dtype = model, int(capacity), precision(dtype)
        self._warmup = int(warmup or WARMUP) if automatic else 0
        self._past = _Past(0, updates.StreamLayout(), {})
        self._levels: setup.Levels | None = None
        self._refuse_early()

    def _refuse_early(self) -> None:
        """Say now, and not after the warm-up, if the model cannot watch a stream."""
        if self._model._needs or self._model._labelled or self._model._sparse:
            return  # one made-up column would not stand for its rows
        sample = data.series_of(updates.sample_of(self._model, {"y": []}))
        try:
            with jax.enable_x64(True):
                jax.eval_shape(setup.family_of, self._model, sample)
        except setup.Unfit:
            raise
        except InputError:
            pass  # the prior may be for rows of another shape, and the first update will tell

    @property
    def model(self) -> Model:
        """The model."""
        return self._model

    @property
    def warmup(self) -> int:
        """How many observed rows scale the prior: 0 if it is explicit."""
        return self._warmup

    @property
    def seen(self) -> int:
        """How many rows there have been, missing ones included."""
        return self._past.seen

    @property
    def log_evidence(self) -> float:
        """The log density of all rows so far, those of a finished warm-up included."""
        return 0.0 if self._past.state is None else float(self._past.state.log_evidence)

    @property
    def run_length(self) -> Marginal:
        """The posterior of the number of observed rows in the current segment."""
        state = self._past.state
        if state is None or not state.slots.sizes[0]:
            raise InputError(
                f"There is no posterior before {max(self._warmup, 1)} row(s) have been observed. "
                "Call update with more."
            )
        used = np.flatnonzero(state.slots.log_probs > -np.inf)
        sizes = np.asarray(state.slots.sizes)
        used = used[np.argsort(sizes[used])]
        return Discrete("run length", sizes[used], np.exp(state.slots.log_probs[used]))

    def _first_state(self, sample: Row, offset: Any) -> Packed | Narrow:
        """In float32, the state is that of y - `offset`, if the model can be moved so."""
        model = self._model
        if self._dtype == "float32":
            moved = model._moved(offset)
            model, offset = (model, 0 * offset) if moved is None else (moved, offset)
            sample = narrow.shifted(sample, offset)
        model = jax.tree.map(lambda leaf: np.asarray(leaf, self._dtype), model)
        series = data.series_of(sample, self._dtype)
        state = run(setup.first_state, model, series, self._numbers, capacity=self._capacity)
        return Narrow.of(state, offset) if self._dtype == "float32" else Packed.of(state)

    def _warmed_up(self, sample: Row, indices: Indices) -> Packed | Narrow:
        """The state before the first row, with what the warm-up has taught."""
        if self._warmup:
            setup.warn_if_constant(self._model, sample)
            self._levels = setup.expected_levels(self._model, sample)
        packed = self._first_state(sample, medians(sample.y.T)[..., 0])
        if (start := packed.state.noise) is None:
            return packed
        learned: Any = packed.observe(sample, indices)[0].state.noise
        noise = learned._replace(level=start.level, last=start.last)
        return packed.holding(packed.state._replace(noise=noise))

    def _update_one(self, value: Any) -> Report | None:
        """`update` for one plain number, without the cost of arrays; None if more is involved."""
        past, model = self._past, self._model
        plain = past.layout.shapes == {"y": []} and not (model._timed or model._labelled)
        if (
            not isinstance(past.packed, Packed)
            or not plain
            or past.labels
            or not abs(value) <= LARGEST
        ):
            return None
        line = np.array([[past.seen, value]], float)
        for rule in model._rules(Row(line[:, 1])):
            if not np.asarray(rule.holds).all():
                return None
        packed, output = past.packed.after(line)
        predictive, scored, length, probability, alarm, start = output[0].tolist()
        alarms = [Alarm(int(start), int(start), probability, past.seen)] if alarm else []
        if alarm:
            setup.warn_if_far(model, self._levels, value)
        self._past = _Past(past.seen + 1, past.layout, past.labels, int(length), packed)
        index, lengths = np.array([past.seen]), np.array([int(length)])
        return Report(index, np.array([predictive]), lengths, np.array([scored > 0]), alarms)

    def update(
        self,
        values: Any,
        *,
        x: Any = None,
        trials: Any = None,
        exposure: Any = None,
        observed: Any = None,
        weights: Any = None,
        index: Any = None,
    ) -> Report:
        """Take in one row or many. The columns and `index` are as for `detect`.

        Several columns are given as (k, p); after the first update, (p,) is one row of them.

        Raises:
            InputError: A row cannot be used. The monitor is then as it was before the call.
        """
        alone = x is trials is exposure is observed is weights is index is None
        report = self._update_one(values) if alone and isinstance(values, _NUMBERS) else None
        if report is not None:
            return report
        past = self._past
        columns = {"x": x, "trials": trials, "exposure": exposure, "observed": observed}
        columns["weights"] = weights
        refuse_traced("Monitor.update", "jaxcp.streams.init and step", values, index, columns)
        chunk = updates.read(self._model, past.layout, past.seen, values, index, columns)
        state, waiting, waiting_at = past.packed, past.waiting, past.waiting_at
        rows, indices = chunk.rows, past.seen + chunk.present
        early = 0  # how many of the rows to be taken in belong to the warm-up
        if state is None and len(indices):
            rows, early = updates.stacked(waiting, rows), self._warmup
            indices = np.concatenate([np.array(waiting_at, int), indices])
            if len(indices) < early:
                waiting, waiting_at = rows, tuple(indices.tolist())
            else:
                state = self._warmed_up(*take((rows, indices), slice(max(early, 1))))
                waiting, waiting_at = None, ()

        def label(at: int) -> Any:
            if at < past.seen or chunk.labels is None:
                return past.labels.get(at, at)
            return plain(chunk.labels[at - past.seen])

        predictive, scored = np.zeros(len(indices)), np.zeros(len(indices), bool)
        lengths, alarms = np.arange(1, len(indices) + 1), []
        if state is not None and len(indices):
            state, out = state.observe(rows, indices)
            predictive[early:], scored[early:] = out.log_predictive[early:], out.scored[early:]
            lengths[early:] = out.run_length[early:]
            for i in np.flatnonzero(out.alarm).tolist():
                start, raised = int(out.start[i]), int(indices[max(i, early - 1)])
                alarms.append(Alarm(start, label(start), float(out.probability[i]), raised))
            if alarms:
                setup.warn_if_far(self._model, self._levels, rows.y[out.alarm > 0])

        # Entry 0 of each table below serves the missing rows.
        new = slice(len(indices) - len(chunk.present), None)
        place = np.zeros(chunk.length, int)
        place[chunk.present] = np.arange(1, len(chunk.present) + 1)
        lengths = np.append(past.run_length, lengths[new])
        labels = past.labels
        if chunk.labels is not None or labels:
            held = waiting_at if state is None else state.state.slots.starts.tolist()
            labels = {at: label(at) for at in held}
        seen = past.seen + chunk.length
        self._past = _Past(seen, chunk.layout, labels, int(lengths[-1]), state, waiting, waiting_at)
        return Report(
            index=np.arange(past.seen, seen),
            log_predictive=np.append(0.0, predictive[new])[place],
            run_length=lengths[np.maximum.accumulate(place)],
            scored=np.append(False, scored[new])[place],
            alarms=alarms,
        )

    def save(self, path: checkpoint.Name) -> None:
        """Write the monitor to a file, which is replaced in one step or not at all."""
        past, (rate, threshold, min_run) = self._past, self._numbers
        waiting = {} if past.waiting is None else past.waiting._asdict()
        content: dict[str, Any] = {
            "model": checkpoint.describe(self._model),
            "rate": rate,
            "settings": {
                "capacity": self._capacity,
                "threshold": threshold,
                "min_run": min_run,
                "warmup": self._warmup,
            },
            "seen": past.seen,
            "run_length": past.run_length,
            "layout": past.layout._asdict(),
            "labels": list(past.labels.items()),
            "waiting": {name: checkpoint.pack(a) for name, a in waiting.items() if a is not None},
            "waiting_at": past.waiting_at,
            "state": None,
        }
        if self._dtype != "float64":
            content["settings"]["dtype"] = self._dtype
        if isinstance(past.packed, Narrow):
            content["offset"] = checkpoint.pack(past.packed.offset)
        if self._levels is not None:
            content["levels"] = self._levels
        if (state := past.state) is not None:
            content["state"] = checkpoint.pack_leaves(state[1:])
            # A scaled prior is stored, since its data are gone. An explicit one follows the model.
            content["prior"] = checkpoint.pack_leaves(state.settings.family if self._warmup else ())
        checkpoint.write(path, content)

    @classmethod
    def load(cls, path: checkpoint.Name, model: Model | None = None) -> Self:
        """A saved monitor, which continues exactly where that one stopped.

        A model of your own class cannot be made from a file, so give it again as `model`.

        Raises:
            InputError: The file cannot be read, is damaged, or is of a later format.
        """
        content = checkpoint.read(path)
        if model is not None and checkpoint.describe(model) != content.get("model"):
            raise InputError(f"{path} was not saved with model={model!r}. Give the same model.")
        try:
            return cls._restored(content, model)
        except checkpoint.Foreign as error:
            raise InputError(
                f"The model in {path} uses {error}, which is not a class of jaxcp. Give it again: "
                "Monitor.load(path, model)."
            ) from None
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise checkpoint.unusable(path, str(error).rstrip(".")) from None

    @classmethod
    def _restored(cls, content: dict[str, Any], model: Model | None) -> Self:
        model = checkpoint.rebuild(content["model"]) if model is None else model
        monitor = cls(model, changes=Rate(content["rate"]), **content["settings"])
        layout, packed = updates.StreamLayout(**content["layout"]), None
        if content["state"] is not None:
            sample = updates.sample_of(model, content["layout"]["shapes"])
            offset = checkpoint.unpack(content["offset"]) if "offset" in content else np.zeros(())
            packed = monitor._first_state(sample._replace(y=sample.y + offset), offset)
            settings, rest = packed.state.settings, packed.state[1:]
            if monitor.warmup:
                family = checkpoint.unpack_leaves(content["prior"], settings.family)
                settings = settings._replace(family=family)
            rest = checkpoint.unpack_leaves(content["state"], rest)
            packed = packed.holding(kernels.FilterState(settings, *rest))
        columns = {name: checkpoint.unpack(column) for name, column in content["waiting"].items()}
        monitor._past = _Past(
            content["seen"],
            layout,
            dict(content["labels"]),
            content["run_length"],
            packed,
            Row(**columns) if columns else None,
            tuple(content["waiting_at"]),
        )
        monitor._levels = content.get("levels")
        return monitor

    def __repr__(self) -> str:
        past, stage = self._past, ""
        if past.state is None and self._warmup:
            stage = f", {len(past.waiting_at)} of {self._warmup} warm-up rows observed"
        elif past.state is not None:
            stage = f", run length {past.run_length:,}"
        return f"<Monitor of {self._model!r}: {past.seen:,} rows{stage}>"
