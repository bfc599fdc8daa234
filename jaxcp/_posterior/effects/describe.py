"""From draws on the two sides of changes to figures: the jump, and what kind of change it is."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxcp._default.wander import Wander
from jaxcp._numerics.host import Floats
from jaxcp._posterior.effects.sides import Sides

KINDS = ("level", "slope", "spread", "correlation")

# What a family's parameters say, by the names that families give them.
_NAMED = {
    "slope": ("growth",),
    "spread": ("variance", "scale", "shape", "sigma"),
    "correlation": ("autocorrelation", "rho"),
}
_DOUBT = 0.01  # a kind is named if its difference excludes zero at this level, over all columns
_LEAST = 1.28  # standard scores: failing that, the clearest kind is named if it is 90% sure


class SignalReading(NamedTuple):
    """How to read a model's signal."""

    names: Sequence[Any] | None  # of its columns
    along: str  # what it varies with inside a segment: "time", "x" or "lags"
    shares: bool  # whether its columns are counts of categories, to be read as shares
    wanders: Mapping[int, Wander]  # the columns whose level is no line
    ranked: bool  # whether the spread is read from quartiles


class Effect(NamedTuple):
    """Draws of one change, each as (draw, side, column), and how clearly each kind changed."""

    level: Floats
    slope: Floats | None  # for each row
    spread: Floats | None  # the standard deviation
    others: dict[str, Floats]  # the coefficients, or the autocorrelation, of a single column
    scores: dict[str, Floats]  # for each kind, standard scores by column or one for all

    @property
    def jump(self) -> Floats:
        """(draw, column): the level after, less the level before."""
        return self.level[:, 1] - self.level[:, 0]


def effect_of(sides: Sides, i: int, reading: SignalReading) -> Effect | None:
    """Change i of `sides`. None if a segment is too short for its prior to give it a posterior."""
    valid = np.isfinite(sides.signals[i]).all((1, 2, 3))
    if valid.mean() < 0.5:
        return None
    signals, probes = sides.signals[i][valid], sides.probes[i][valid]
    parameters = {name: values[i][valid] for name, values in sides.parameters.items()}
    if reading.shares:
        signals = signals / np.maximum(signals.sum(-1, keepdims=True), 1e-300)
    level, columns = signals[:, :, 0], signals.shape[-1]
    scores = {"level": _score(level)}
    slope = spread = None
    if reading.along == "time":
        rows = np.maximum(probes[:, 2] - probes[:, 1], 1)
        slope = (signals[:, :, 2] - signals[:, :, 1]) / rows[:, None, None]
        scores["slope"] = _score(slope)
    else:  # the lines differ by more at some rows than at others
        kind = "slope" if reading.along == "x" else "correlation"
        tilts = signals[:, :, 2:] - signals[:, :, 1:2]
        scores[kind] = _score(tilts, 100 * np.abs(level).max()).max(0)
        if reading.shares and np.ndim(parameters.get("probability", 0)) == 4:  # of transitions
            moves = parameters["probability"]
            scores[kind] = _score(moves[:, :, 1:] - moves[:, :, :1]).max(0)
    shown = {"coefficients": "coefficients"} if reading.along != "time" else {}
    shown |= dict.fromkeys(_NAMED["correlation"], "correlation")
    others = {key: parameters[n] for n, key in shown.items() if n in parameters and columns == 1}
    for kind, names in _NAMED.items():
        if name := next((name for name in names if name in parameters), None):
            found = _score(parameters[name].reshape(len(level), 2, -1))
            scores[kind] = found if len(found) == columns else found.max(keepdims=True)
    if "variance" in parameters and parameters["variance"][0, 0].size == columns:
        spread = np.sqrt(parameters["variance"]).reshape(level.shape)
    if reading.ranked and "scale" in parameters:
        spread = parameters["scale"].reshape(level.shape)
    if "covariance" in parameters and columns > 1:
        found = _of_correlations(parameters["covariance"])
        scores["correlation"] = np.maximum(found, scores.get("correlation", 0))
    return Effect(level, slope, spread, others, scores)


def _score(pairs: Floats, size: float = 0.0) -> Floats:
    """How far after minus before is from zero: its z score, were it normal.

    It is read from the tail towards zero, since the draws may be skewed or have a mass at zero.
    Differences that are rounding errors of the values, or of `size`, count as none.
    """
    with np.errstate(all="ignore"):
        ordered = np.sort(np.nan_to_num(pairs[:, 1] - pairs[:, 0]), 0)
        tail = len(ordered) // 40
        low, centre, high = ordered[[tail, len(ordered) // 2, -1 - tail]]
        score = 1.96 * np.abs(centre) / np.where(centre > 0, centre - low, high - centre)
    rounding = 1e-15 * np.maximum(np.abs(pairs[0, 0]), size)
    return np.where(np.abs(centre) > rounding, score, 0)


def _of_correlations(covariance: Floats) -> Floats:
    """For each column, the score of its clearest correlation, less what chance gives the best."""
    columns = covariance.shape[-1]
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diagonal(covariance, axis1=2, axis2=3))
        scores = _score(covariance / scale[..., None] / scale[..., None, :], 1e3).max(0)
    return scores * _bar(columns) / _bar(columns * (columns - 1) // 2)


def _bar(tests: int) -> float:
    return NormalDist().inv_cdf(1 - _DOUBT / 2 / tests)


def kinds_of(effect: Effect) -> dict[str, Any]:
    """The kinds that probably changed, each with a flag for each column."""
    columns = effect.level.shape[-1]
    scores = {k: np.broadcast_to(effect.scores[k], columns) for k in KINDS if k in effect.scores}
    clearest = max(float(score.max()) for score in scores.values())
    bar = min(_bar(columns), max(clearest, _LEAST))
    return {kind: score >= bar for kind, score in scores.items() if score.max() >= bar}


def figures(effect: Effect | None, names: Sequence[Any] | None) -> dict[str, Any]:
    """The keys that `to_dict` gives a change, beside those of its position."""
    if effect is None:
        return {"kinds": [], "before": None, "after": None, "jump": None, "percent": None}
    before, columns = effect.level[:, 0], effect.level.shape[-1]
    keys = [str(key) for key in (names if names and len(names) == columns else range(columns))]

    def keyed(values: Sequence[Any]) -> Any:
        return values[0] if columns == 1 else dict(zip(keys, values, strict=True))

    def both(pairs: Floats, centre: Any) -> Any:
        return keyed([{"before": a, "after": b} for a, b in centre(pairs, 0).T.tolist()])

    kinds, means = kinds_of(effect), (effect.level - before[0]).mean(0) + before[0]
    steps, ends = effect.jump.mean(0).tolist(), np.quantile(effect.jump, [0.05, 0.95], 0).T
    # A percentage of what may be zero means nothing.
    signed = np.maximum((before > 0).mean(0), (before < 0).mean(0)) > 0.995
    found = {
        "kinds": list(kinds),
        "before": keyed(means[0].tolist()),
        "after": keyed(means[1].tolist()),
        "jump": keyed(
            [{"mean": m, "interval": e} for m, e in zip(steps, ends.tolist(), strict=True)]
        ),
        "percent": keyed(
            [
                100 * step / abs(base) if sure else None
                for step, base, sure in zip(steps, means[0].tolist(), signed, strict=True)
            ]
        ),
    }
    if "slope" in kinds and effect.slope is not None:
        found["slope"] = both(effect.slope, np.mean)
    if "spread" in kinds and effect.spread is not None:
        found["spread"] = both(effect.spread, np.median)
    for key, pairs in effect.others.items():
        if key in kinds or key == "coefficients":
            found[key] = dict(zip(("before", "after"), pairs.mean(0).tolist(), strict=True))
    if columns > 1:
        moved = {key: [k for k in kinds if kinds[k][j]] for j, key in enumerate(keys)}
        found["column_kinds"] = {key: own for key, own in moved.items() if own}
        found["columns"] = list(found["column_kinds"])
    return found
