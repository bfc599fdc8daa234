"""A threshold model in float32: solved in standard units, and in others to measure the rounding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcp._detect.float32 import warn_of_rounding
from jaxcp._errors import InputError, warn
from jaxcp._marginals.marginal import Marginal
from jaxcp._numerics.host import Floats, Indices
from jaxcp._threshold.kernels import Conjugates
from jaxcp._threshold.likelihood import Design, Likelihood, Regime, RegimeMixture, standardised
from jaxcp._threshold.splits import Splits

_STRETCH = 1.37  # no power of two, so that every rounding falls differently
_LARGE_IN_EVIDENCE = 0.5  # nats
_BEST = 64  # cells that are scored again however improbable they are
_WILD = 10.0  # nats of rounding, at which a cell that was not scored again could be the best
_LOST = 1e-12, 2e-5  # of a regressor's squares: what float64 resolves, and float32 does not


class _Units(NamedTuple):
    """A design in other units. Regime j's coefficients were `unit` x matrix @ its own + offset."""

    design: Design
    unit: float  # of y
    maps: list[tuple[Floats, Floats]]  # each regime's matrix and offset

    @property
    def log_jacobian(self) -> float:
        return -len(self.design.y) * float(np.log(self.unit))


def _in_units(design: Design, stretch: float) -> _Units:
    """Centred, if there is an intercept, and with every root mean square at `stretch`."""
    y = design.y - design.intercept * design.y.mean()
    unit = float(np.sqrt(np.mean(y**2)) or abs(design.y[0]) or 1) / stretch
    tables, maps, prior = [], [], design.prior
    for x in design.x:
        table, matrix, offset = standardised(design, x)
        matrix[:, design.intercept :] *= stretch
        tables.append(table[:, design.intercept :] * stretch)
        maps.append((matrix, offset))
    if not isinstance(prior, str):
        prior = tuple(
            own._replace(
                mean=np.linalg.solve(matrix, own.mean - offset) / unit,
                precision=matrix.T @ _as_matrix(own.precision, len(offset)) @ matrix,
                scale=own.scale / unit**2,
            )
            for own, (matrix, offset) in zip(prior, maps, strict=True)
        )
    return _Units(design._replace(y=y / unit, x=tuple(tables), prior=prior), unit, maps)


def _as_matrix(precision: Floats, size: int) -> Floats:
    return precision * np.eye(size) if precision.ndim < 2 else precision


class InFloat32(Likelihood):
    """The likelihood that `build` makes of a design, with results in the design's own units."""

    def __init__(
        self, build: Callable[[Design], Likelihood], design: Design, cells: Splits
    ) -> None:
        self._cells = cells
        self._build, self._design, self._units = build, design, _in_units(design, 1.0)
        self._inner = build(self._units.design)
        self.method = self._inner.method

    def scores(self, chosen: Indices) -> Floats:
        scores = self._inner.scores(chosen).astype(np.float64) + self._units.log_jacobian
        if np.any(scores == np.inf) or not np.isfinite(scores).any():
            raise InputError(
                "float32 finds no posterior: the regimes fit y to within its rounding, or their "
                'regressors are collinear. Use dtype="float64".'
            )
        self._chosen, self._scores = chosen, scores
        return scores

    def terms(self, probs: Floats) -> RegimeMixture:
        found, (_, unit, maps) = self._inner.terms(probs), self._units

        def restored(own: Regime, matrix: Floats, offset: Floats) -> Regime:
            mean, root, shape, scale = (np.asarray(part, np.float64) for part in own.fit)
            fit = Conjugates(unit * mean @ matrix.T + offset, matrix @ root, shape, unit**2 * scale)
            return own._replace(fit=fit, shift=np.float64(unit) * own.shift)

        pairs = zip(found.regimes, maps, strict=True)
        return found._replace(regimes=tuple(restored(own, *back) for own, back in pairs))

    def refine(self, probs: Floats) -> bool:
        return self._inner.refine(probs)

    def dynamics(self, regime: int, probs: Floats) -> dict[str, Marginal]:
        return self._inner.dynamics(regime, probs)

    def diagnostics(self, probs: Floats) -> dict[str, Any]:
        error, shift = self._rounding(probs)
        if not warn_of_rounding(error) and shift > _LARGE_IN_EVIDENCE:
            warn(f'In float32 log_evidence may be off by {shift:.1g}. Use dtype="float64".')
        return self._inner.diagnostics(probs) | {"rounding_error": error}

    def _rounding(self, probs: Floats) -> tuple[float, float]:
        """How far other units move the probability of any run of cells, and the log evidence."""
        best = np.sort(self._scores)[-_BEST:][0]
        tried = ((probs[self._chosen] > 1e-12) | (self._scores >= best)) & (self._scores > -np.inf)
        cells, other = self._chosen[tried], _in_units(self._design, _STRETCH)
        again, mode = self._build(other.design), int(np.argmax(probs[cells]))
        again.follow(self._inner)
        gaps = again.scores(cells).astype(np.float64) + other.log_jacobian - self._scores[tried]
        # The reference prior has no evidence: its constant follows the units.
        shift = 0.0 if self._design.prior == "reference" else abs(float(gaps[mode]))
        if not np.isfinite(gaps[mode]) or self._collinear(cells[mode]):
            return 1.0, shift
        gaps = np.where(np.isfinite(gaps), gaps - gaps[mode], 0)
        if max(shift, np.abs(gaps).max()) > _WILD:
            return 1.0, shift
        weights = probs[cells] * np.exp(gaps)
        moved = weights / weights.sum() - probs[cells]
        return float(np.ptp(np.append(0, np.cumsum(moved)))), shift

    def _collinear(self, cell: Any) -> bool:
        """Whether float32 drops a regressor that float64 would keep. It does so in any units."""
        sides = self._cells.regimes(np.array([cell]))[0]
        for j, x in enumerate(self._units.design.x):
            own = x[sides == j]
            own = own - own.mean(0) * self._design.intercept
            left = np.diag(np.linalg.qr(own, "r")) ** 2
            squares = np.sum(own**2, 0)[: len(left)]
            if np.any((left > _LOST[0] * squares) & (left < _LOST[1] * squares)):
                return True
        return False
