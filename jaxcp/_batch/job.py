"""What a batch is asked to do, and the checking of each of its series."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcp._detect import resident
from jaxcp._detect.detect import as_read, checked, infer, settled, stays
from jaxcp._detect.request import Request
from jaxcp._errors import InputError
from jaxcp._inputs.batches import BatchSource
from jaxcp._inputs.series import Data
from jaxcp._models.contract import Model
from jaxcp._numerics.backend import tuning
from jaxcp._posterior.posterior import Posterior
from jaxcp._priors.changes import Rate


class BatchJob(NamedTuple):
    """The series, and the settings that apply to each."""

    source: BatchSource
    model: Model | None
    changes: Any
    candidates: Any
    min_size: int | None
    bayes_factor: Any
    method: Any
    dtype: str
    seed: int
    season: Any = "auto"

    def request(self, i: int, y: Any = None, found: Data | None = None) -> Request:
        """Series i, checked. `y` saves fetching it, and `found` checking it."""
        if found is None and y is None:
            found = self.checked_there(self.inspected(i, i + 1), i, [i]).get(i)
        if found is None:
            y = self.source.fetch(i, i + 1)[0] if y is None else y
            found = checked(y, self.model, self.dtype, season=self.season, **self.source.columns(i))
        found = found._replace(timeline=self.source.headed(found.timeline, i))
        changes, candidates, length = self.changes, self.candidates, found.timeline.length
        candidates = found.timeline.candidates(candidates)
        if length < self.source.longest:  # the rows that a short series lacks are missing rows
            if isinstance(changes, Rate) and np.ndim(changes.probability):
                changes = Rate(changes.probability[:length])
            if isinstance(candidates, Mapping):
                candidates = {k: weight for k, weight in candidates.items() if k < length}
            elif candidates is not None:
                candidates = [k for k in np.asarray(list(candidates)).tolist() if k < length]
        return Request(
            found, changes, candidates, self.min_size, self.bayes_factor, self.dtype, self.seed
        )

    def inspected(self, start: int, stop: int) -> resident.Inspected | None:
        """Series `start` to `stop` - 1, checked on their device, if they can stay there."""
        if self.model is None or not stays(self.model, self.season) or not tuning().resident:
            return None
        held = self.source.on_device(start, stop)
        if held is None or not resident.is_resident(held[0], self.model):
            return None
        return resident.inspected(held[0], self.model, self.dtype, held[1])

    def checked_there(
        self, held: resident.Inspected | None, start: int, wanted: Iterable[int]
    ) -> dict[int, Data]:
        """Those `wanted` that are in order, among the series that are `held` from `start` on."""
        found = {}
        for i in wanted:
            if held and held.facts.sound[i - start]:
                with contextlib.suppress(InputError):
                    data = held.data(i - start, self.source.index(i))
                    found[i] = settled([data], self.model, self.dtype, self.season)[0]
        return found

    def checked_together(self, ys: Mapping[int, Any]) -> dict[int, Data]:
        """Those of these series that can be checked at once. `request` says what ails the rest."""
        read = {}
        for i, y in ys.items():
            with contextlib.suppress(InputError):
                read[i] = as_read(y, self.model, season=self.season, **self.source.columns(i))
        try:
            found = settled(list(read.values()), self.model, self.dtype, self.season)
        except InputError:
            return {}
        return dict(zip(read, found, strict=True))

    def posterior(self, i: int) -> Posterior:
        """What `detect` gives for series i."""
        return infer(self.request(i), self.method, False)
