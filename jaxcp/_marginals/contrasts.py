"""The difference and the ratio of two parameters that are independent within each mixture term.

Where there is no closed form, the narrower of the two is integrated out by the trapezoid rule on
its normal scores. That leaves a mixture of moved or scaled copies of the wider one. If either has a
rough edge, `convolution` serves instead.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp._errors import InputError
from jaxcp._marginals.convolution import Convolution, heavy, rough
from jaxcp._marginals.marginal import Marginal
from jaxcp._marginals.mixtures import Laws, Mixture, Part, Terms, from_law, merged, pooled, thinned
from jaxcp._numerics.host import Floats

_MOST_PAIRS = 10_000
_MOST_EDGED = 32, 128, 512  # pairs in a `Convolution`: the first that is accurate enough
_UNSEEN = 1e-4  # draws may stand for this much probability without a word
_REACH = 6.0  # normal scores; 2e-9 lies beyond


def difference(
    name: str, before: Laws, after: Laws, weights: Floats, notes: Mapping[str, Any]
) -> Marginal:
    """After minus before."""
    if before.name == after.name == "norm":
        (a, s), (b, t) = (_placing(laws) for laws in (before, after))
        return from_law(name, Laws("norm", {"loc": b - a, "scale": np.hypot(s, t)}), weights, notes)
    (before, after), weights = merged([before, after], weights)
    (a, u), (b, v) = before.moments(), after.moments()
    with np.errstate(invalid="ignore"):
        moments = pooled(b - a, u + v, weights)
    return _integrated(name, before, after, weights, moments, notes)


def ratio(
    name: str, before: Laws, after: Laws, weights: Floats, notes: Mapping[str, Any]
) -> Marginal | None:
    """After over before, or None if either may be negative."""
    (before, after), weights = merged([before, after], weights)
    if before.known and np.any(before.arguments["loc"] == 0):
        raise InputError(f"The {name} divides by a value that is known to be 0. Use difference.")
    inverse = _reciprocal(before)
    if inverse is None:
        return None
    if inverse.known:
        return from_law(name, _scaled(after, inverse.arguments["loc"]), weights, notes)
    if np.any(after.arguments["loc"] <= 0 if after.known else after("support")[0] < 0):
        return None
    pair = {after.name: after, inverse.name: inverse}
    if set(pair) == {"gamma", "invgamma"} and not np.any(_placing(after)[0]):
        shapes = {"a": pair["gamma"].arguments["a"], "b": pair["invgamma"].arguments["a"]}
        scale = _placing(after)[1] * _placing(inverse)[1]
        return from_law(name, Laws("betaprime", {**shapes, "scale": scale}), weights, notes)
    (a, u), (b, v) = inverse.moments(), after.moments()
    with np.errstate(invalid="ignore"):
        variances = np.nan_to_num(u * v + u * b**2 + v * a**2, nan=np.inf, posinf=np.inf)
    moments = pooled(a * b, variances, weights)
    return _integrated(name, before, after, weights, moments, notes, inverse)


def _placing(laws: Laws) -> tuple[Floats, Floats]:
    """`loc` and `scale`, given or not."""
    zero = np.zeros_like(next(iter(laws.arguments.values())))
    return laws.arguments.get("loc", zero), laws.arguments.get("scale", zero + 1)


def _scaled(laws: Laws, factor: Floats, shift: Floats | float = 0.0) -> Laws:
    loc, scale = _placing(laws)
    return Laws(laws.name, laws.arguments | {"loc": loc * factor + shift, "scale": scale * factor})


def _reciprocal(laws: Laws) -> Laws | None:
    """The law of one over a positive quantity, where that has a closed form."""
    (loc, scale), shapes = _placing(laws), laws.arguments
    if laws.known:
        return Laws("norm", {"loc": 1 / loc, "scale": scale}) if np.all(loc > 0) else None
    if np.any(loc):
        return None
    if laws.name == "beta":
        odds = {"a": shapes["b"], "b": shapes["a"], "loc": 1 / scale, "scale": 1 / scale}
        return Laws("betaprime", odds)
    other = {"gamma": "invgamma", "invgamma": "gamma"}.get(laws.name)
    return None if other is None else Laws(other, {"a": shapes["a"], "scale": 1 / scale})


def _quantiles(laws: Laws, probabilities: Floats) -> Floats:
    """Of shape (members, probabilities)."""
    if laws.known:
        return np.repeat(laws.arguments["loc"][:, None], len(probabilities), 1)
    return laws.take((slice(None), None))("ppf", probabilities)


def _edged(first: Laws, second: Laws, product: bool) -> Any:
    """Which pairs need a `Convolution`."""
    lows, highs = np.stack([laws("support") for laws in (first, second)], 1)
    alike = np.isfinite(highs).all() or np.isinf(highs).all()
    if not (alike and np.all(lows == 0 if product else np.isfinite(lows))):
        return np.zeros(lows.shape[1], bool)
    return rough(first) | rough(second) | (heavy(first) & heavy(second))


def _integrated(
    name: str,
    first: Laws,
    second: Laws,
    weights: Floats,
    moments: tuple[float, float],
    notes: Mapping[str, Any],
    inverse: Laws | None = None,
) -> Marginal:
    """The law of `second` - `first`, or given the `inverse` of `first`, of their ratio."""
    from scipy.special import ndtr

    kept, weights, drawn = thinned(weights, _MOST_PAIRS)
    first, second, product = first.take(kept), second.take(kept), inverse is not None
    edged = _edged(first, second, product)
    light = np.sort(weights[edged])[::-1]
    most = next((n for n in _MOST_EDGED if light[n // 2 :].sum() < _UNSEEN), _MOST_EDGED[-1])
    chosen, shares_edged, drawn_edged = thinned(weights[edged], most)
    if light[most // 2 :].sum() >= _UNSEEN:
        drawn = drawn_edged | drawn
    pair = [laws.take(edged).take(chosen) for laws in (first, second)]
    first = (first if inverse is None else inverse.take(kept)).take(~edged)
    known = not edged.all() and (first.known or second.known)
    second, weights = second.take(~edged), weights[~edged]
    nodes = 1 if known else int(np.clip(40_000 // max(len(weights), 1), 35, 401))
    scores = np.linspace(-_REACH, _REACH, nodes) if nodes > 1 else np.zeros(1)
    shares = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()

    def width(laws: Laws) -> Floats:
        low, high = _quantiles(laws, np.array([0.1, 0.9])).T
        return 1 - low / high if product else high - low

    def over(narrow: Laws, wide: Laws, chosen: Any, sign: int) -> Terms:
        members = np.repeat(np.flatnonzero(chosen), nodes)
        at = _quantiles(narrow.take(chosen), ndtr(scores)).ravel()
        joint = np.outer(weights[chosen], shares).ravel()
        used = (joint > 1e-15) & np.isfinite(at) & ((at > 0) | (not product))
        wide, at = wide.take(members[used]), at[used]
        if product:
            return Terms(_scaled(wide, at), joint[used])
        return Terms(_scaled(wide, np.ones_like(at), -at), joint[used], sign)

    def terms() -> list[Part]:
        parts: list[Part] = (
            [Convolution(pair[0], pair[1], shares_edged, product)] if edged.any() else []
        )
        if not edged.all():
            narrower = width(first) <= width(second)
            parts += [over(first, second, narrower, 1), over(second, first, ~narrower, -1)]
        return parts

    marginal = Mixture(name, terms, moments)
    marginal.diagnostics = {**drawn, **notes, "quadrature_nodes": nodes}
    return marginal
