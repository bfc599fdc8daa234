"""A family that passes everything on to another, for those that change how segments combine."""

from collections.abc import Sequence
from typing import ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxcp._models.adapters.base import Derived
from jaxcp._models.contract import Conditional, Row, Statistics
from jaxcp._numerics.laws import Law


class WholeSegmentation(Derived):
    """`base`, as a family that only scores whole segmentations."""

    _pools: ClassVar[bool] = False

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.base._shared

    @property
    def _proper(self) -> bool:  # type: ignore[override]
        return self.base._proper

    @property
    def _signal_inverts(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return self.base._signal_inverts

    @property
    def _comparable(self) -> bool:
        return self.base._comparable

    @property
    def _most_changes(self) -> int | None:
        return self.base._most_changes

    @property
    def _independent(self) -> bool:
        return False

    @property
    def _min_size(self) -> int:
        return self.base._min_size

    def _training_size(self, count: int) -> int:
        return self.base._training_size(count)

    def _lost_because(self, fractional: bool) -> str | None:
        return self.base._lost_because(fractional)

    def log_marginal(self, statistics: Statistics, power: ArrayLike = 1.0) -> Array:
        return self._log_joint([statistics], power)

    def _log_joint(self, segments: Sequence[Statistics], power: ArrayLike) -> Array:
        return self.base._log_joint(segments, power)

    def _conditional(self, segments: Statistics, used: Array) -> Conditional:
        return self.base._conditional(segments, used)

    def _draw(self, key: Array, segments: Statistics, used: Array) -> dict[str, Array]:
        return self.base._draw(key, segments, used)

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return self.base._signal(parameters, row)

    def draw_observation(self, key: Array, parameters: dict[str, Array], row: Row) -> Array:
        return self.base.draw_observation(key, parameters, row)

    def _predictive(self, segments: Statistics, used: Array, row: Row) -> Conditional | None:
        return self.base._predictive(segments, used, row)

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law | None:
        return self.base._observation(parameters, row)
