"""What a `Monitor` says of the values in one update."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._display import text
from jaxcp._display.result import Result
from jaxcp._numerics.host import Floats, Indices


@dataclasses.dataclass(frozen=True)
class Alarm:
    """A change in a stream. Indices count all its rows from 0, missing ones included."""

    index: int  # where the new segment most probably began
    label: Any  # that row's label as a number or as text, or else its index
    probability: float  # that the current segment began since the alarm before
    raised_at: int  # the row that made it sure enough


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report(Result):
    """An entry of each array for each row of one update, and the alarms that those rows raised.

    `log_predictive` is the row's log density given all before it. `run_length` is the most
    probable number of observed rows in the current segment, this one included. `scored` is False
    for a row that is missing or in the warm-up, where `log_predictive` is 0, and for one that is
    impossible under the prior, where it is -inf.
    """

    index: Indices
    log_predictive: Floats
    run_length: Indices
    scored: NDArray[np.bool_]
    alarms: list[Alarm]

    def _title(self) -> str:
        changes = ", ".join(str(alarm.index) for alarm in self.alarms[:12])
        more = ", ..." * (len(self.alarms) > 12)
        found = f"changes at {changes}{more}" if changes else "no alarm"
        return f"Report on {len(self.index):,} row(s): {found}"

    def _columns(self) -> Mapping[str, Any]:
        names = "index", "log_predictive", "run_length", "scored"
        return {name: getattr(self, name) for name in names}

    def summary(self) -> str:
        """The alarms, as text."""
        rows = [
            (a.index, a.label, text.probability(a.probability), a.raised_at) for a in self.alarms
        ]
        table = text.table(("index", "label", "probability", "raised at"), rows) if rows else []
        return text.Text("\n".join([self._title(), *table]))

    def to_dict(self) -> dict[str, Any]:
        """The report as plain values that JSON can hold."""
        return super().to_dict() | {"alarms": [dataclasses.asdict(alarm) for alarm in self.alarms]}
