"""A `Marginal` that is a mixture of closed-form laws, evaluated by SciPy."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxcp._checks import checked_level
from jaxcp._marginals.highest import highest, least
from jaxcp._marginals.marginal import Discrete, HeavyTailed, Marginal
from jaxcp._marginals.outline import FARTHEST, Outline
from jaxcp._marginals.sampled import from_draws
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.laws import Law

NEGLIGIBLE = 1e-10  # the probability that a mixture may leave out
MOST_TERMS = 200_000
DRAWS = 4096
_TILE = 1 << 18
_MOST_TABULATED = 3e7  # values x terms of a law on whole numbers


def heaviest(weights: Floats) -> Indices:
    """The indices of all but the least weights, which together are `NEGLIGIBLE`."""
    order = np.argsort(weights)
    running = np.cumsum(weights[order])
    return np.sort(order[running > NEGLIGIBLE * running[-1]])


def stratified(weights: Floats, draws: int, random: np.random.Generator) -> Indices:
    """Ascending indices in proportion to `weights`, one from each slice of equal probability."""
    running = np.cumsum(weights)
    points = (np.arange(draws) + random.random(draws)) / draws * running[-1]
    return np.minimum(np.searchsorted(running, points, side="right"), len(weights) - 1)


def distinct(rows: Any, weights: Floats) -> tuple[Any, Floats]:
    """Each distinct row once, with the total of its weights."""
    order = np.lexsort(rows.T[::-1]) if rows.shape[1] else np.arange(len(rows))
    rows = rows[order]
    firsts = np.flatnonzero(np.concatenate([[True], np.any(rows[1:] != rows[:-1], 1)]))
    return rows[firsts], np.add.reduceat(weights[order], firsts)


class Laws(NamedTuple):
    """Several members of one family in `scipy.stats`: each argument has an entry for each."""

    name: str
    arguments: dict[str, Floats]

    def __call__(self, method: str, *at: Any, **options: Any) -> Any:
        with np.errstate(all="ignore"):
            if (self.name, method) == ("beta", "pdf"):  # SciPy's own raises an error near a pole
                return np.exp(self("logpdf", *at))
            return getattr(self.family, method)(*at, **self.arguments, **options)

    @property
    def family(self) -> Any:
        from scipy import stats

        return getattr(stats, self.name)

    @property
    def known(self) -> bool:
        """Whether each is a single value, its `loc`."""
        return "loc" in self.arguments and bool(np.all(self.arguments.get("scale", 1) == 0))

    @property
    def valid(self) -> bool:
        """Whether each is a distribution. SciPy gives a support of NaN to one that is not."""
        return bool(
            np.all(np.isfinite(self.arguments["loc"]) if self.known else ~np.isnan(self("support")))
        )

    def take(self, index: Any) -> "Laws":
        return Laws(self.name, {key: value[index] for key, value in self.arguments.items()})

    def moments(self) -> tuple[Floats, Floats]:
        """Means and variances: infinite where they diverge, and NaN where they are undefined."""
        if self.known:
            return self.arguments["loc"], self.arguments["scale"]
        mean, variance = np.atleast_1d(*self("stats", moments="mv"))
        two_sided = self("support")[0] == -np.inf
        mean = np.where(np.isfinite(mean), mean, np.where(two_sided, np.nan, np.inf))
        return mean, np.where(np.isfinite(variance), variance, np.inf)


def merged(parts: Sequence[Laws], weights: Floats) -> tuple[list[Laws], Floats]:
    """Aligned laws without repeated or negligible members, and weights that sum to one."""
    used = weights > 0
    table = np.column_stack([column[used] for part in parts for column in part.arguments.values()])
    table, weights = distinct(table.astype(np.float64), weights[used].astype(np.float64))
    kept = heaviest(weights)
    columns = iter(table[kept].T)
    laws = [Laws(part.name, {key: next(columns) for key in part.arguments}) for part in parts]
    return laws, weights[kept] / weights[kept].sum()


def pooled(means: Floats, variances: Floats, weights: Floats) -> tuple[float, float]:
    """The mean and the standard deviation of a mixture."""
    with np.errstate(all="ignore"):
        mean = float(weights @ means)
        if not np.isfinite(mean):
            return mean, abs(mean)
        return mean, float(np.sqrt(weights @ (variances + (means - mean) ** 2)))


def thinned(weights: Floats, most: int) -> tuple[Any, Floats, dict[str, Any]]:
    """Which terms to keep, and their weights. Past `most`, draws stand for the light ones."""
    if len(weights) <= most:
        return slice(None), weights, {}
    draws = min(DRAWS, most // 2)
    heavy, light = np.split(np.argsort(-weights, kind="stable"), [most - draws])
    light = np.sort(light)  # neighbouring terms are alike, so each stratum varies little
    chosen = stratified(weights[light], draws, np.random.default_rng(0))
    chosen, times = np.unique(chosen, return_counts=True)
    share = float(weights[light].sum())
    notes = {"draws": draws, "drawn": f"the lightest terms, which hold {share:.1g} of it"}
    kept = np.concatenate([heavy, light[chosen]])
    return kept, np.concatenate([weights[heavy], share * times / draws]), notes


def from_law(
    name: str, law: Law | Laws, weights: Floats, diagnostics: Mapping[str, Any] | None = None
) -> Marginal:
    """The mixture of `law`, whose arguments have an entry for each of `weights`."""
    given = Laws(law.name, {key: np.asarray(value) for key, value in law.arguments.items()})
    (laws,), weights = merged([given], np.asarray(weights))
    moments = pooled(*laws.moments(), weights)
    kept, weights, notes = thinned(weights, MOST_TERMS)
    laws, notes = laws.take(kept), {**notes, **(diagnostics or {})}
    marginal: Marginal
    if laws.known:
        values, weights = distinct(laws.arguments["loc"][:, None], weights)
        marginal = Discrete(name, values[:, 0], weights)
    elif hasattr(laws.family, "pmf"):
        return _counts(name, Terms(laws, weights), moments, notes)
    else:
        marginal = Mixture(name, lambda: [Terms(laws, weights)], moments)
    marginal.diagnostics = notes
    return marginal


class Part(Protocol):
    """Some of a mixture's terms."""

    @property
    def weights(self) -> Floats:
        """Of each term."""

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""

    @property
    def cost(self) -> int:
        """How many densities are computed for one value."""

    def total(self, method: str, x: Floats) -> Floats:
        """The weighted sum of the `pdf` or the `cdf` at each of `x`."""

    def draw(self, draws: int) -> Any:
        """Seeded draws."""


class Terms(NamedTuple):
    """Weighted laws of `sign` times the quantity."""

    laws: Laws
    weights: Floats
    sign: int = 1

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""
        ends = self.sign * np.ravel(self.laws("support"))
        return float(ends.min()), float(ends.max())

    @property
    def cost(self) -> int:
        """How many densities are computed for one value."""
        return len(self.weights)

    def total(self, method: str, x: Floats) -> Floats:
        """The weighted sum of a SciPy method at each of `x`."""
        method = "sf" if method == "cdf" and self.sign < 0 else method
        step = max(1, _TILE // len(self.weights))
        tiles = (self.sign * x[i : i + step, None] for i in range(0, len(x), step))
        return np.concatenate([x[:0], *(self.laws(method, at) @ self.weights for at in tiles)])

    def draw(self, draws: int, seed: int = 0) -> Any:
        """Seeded draws, from the same members whatever the seed."""
        random = np.random.default_rng(0)
        chosen = self.laws.take(stratified(self.weights, draws, random))
        random = np.random.default_rng(seed) if seed else random
        if chosen.name in ("binom", "betabinom"):  # NumPy refuses trials that are floats
            chosen.arguments["n"] = np.rint(chosen.arguments["n"]).astype(np.int64)
        return self.sign * chosen("rvs", size=draws, random_state=random)


class _Counts(HeavyTailed, Discrete):
    """A law on whole numbers, tabulated until the rest is negligible."""

    _exact: tuple[float, float]

    def _moments(self) -> tuple[float, float]:
        return self._exact


def _counts(
    name: str, terms: Terms, moments: tuple[float, float], notes: dict[str, Any]
) -> Marginal:
    rough = terms.draw(16 * DRAWS).astype(np.int64)
    low, high = np.quantile(rough, [0.001, 0.999]).astype(np.int64).tolist()
    fewest, most = terms.support
    reach = high - low + 8
    while True:
        first, last = int(max(fewest, low - reach)), int(min(most, high + reach))
        if (last - first) * max(len(terms.weights), 10) > _MOST_TABULATED:
            return from_draws(name, rough, notes | {"draws": notes.get("draws", len(rough))})
        values = np.arange(first, last + 1)
        probs = terms.total("pmf", values.astype(np.float64))
        if probs.sum() > 1 - 1e-8 or (first, last) == (fewest, most):
            marginal = _Counts(name, values, probs)
            marginal._exact, marginal.diagnostics = moments, notes
            return marginal
        reach *= 4


class Mixture(HeavyTailed):
    """A mixture of densities. `terms()` is called when more than its `moments` is first needed."""

    _heavy = (
        "its tails are too heavy, as when a segment may have too few rows or events for the prior"
    )

    def __init__(
        self, name: str, terms: Callable[[], Sequence[Part]], moments: tuple[float, float]
    ) -> None:
        self.name, self._make, self._exact = name, terms, moments
        self._quantiles: dict[float, float] = {}

    def __getstate__(self) -> dict[str, Any]:
        """The terms, in place of the function that makes them, which need not pickle."""
        return vars(self) | {"_terms": self._terms, "_make": None}

    def _moments(self) -> tuple[float, float]:
        return self._exact

    @functools.cached_property
    def _terms(self) -> list[Part]:
        return [terms for terms in self._make() if len(terms.weights)]

    def _total(self, method: str, x: ArrayLike) -> Any:
        at = np.asarray(x, np.float64)
        return sum(terms.total(method, at.ravel()) for terms in self._terms).reshape(at.shape)[()]  # type: ignore[union-attr]

    def pdf(self, x: ArrayLike) -> Any:
        return self._total("pdf", x)

    def cdf(self, x: ArrayLike) -> Any:
        return np.minimum(self._total("cdf", x), 1)

    @functools.cached_property
    def _rough(self) -> Floats:
        """Sorted draws. They only say where to look."""
        shares = [terms.draw(1 + int(DRAWS * terms.weights.sum())) for terms in self._terms]
        drawn = np.sort(np.concatenate(shares))
        return np.clip(drawn[~np.isnan(drawn)], -FARTHEST, FARTHEST)

    @functools.cached_property
    def _support(self) -> tuple[float, float]:
        ends = np.array([terms.support for terms in self._terms])
        return float(ends.min()), float(ends.max())

    def _quantile(self, probability: float) -> float:
        if probability not in self._quantiles:
            self._quantiles[probability] = self._solve(probability)
        return self._quantiles[probability]

    def _solve(self, probability: float) -> float:
        from scipy.optimize import brentq

        only, *others = self._terms
        if isinstance(only, Terms) and len(only.weights) == 1 and not others:
            return float(only.sign * only.laws("ppf" if only.sign > 0 else "isf", probability)[0])
        excess = functools.cache(lambda x: float(self.cdf(x)) - probability)
        near = np.clip([probability - 0.02, probability + 0.02], 0, 1)
        low, high = np.quantile(self._rough, near).tolist()
        step = width = max(high - low, float(np.spacing(abs(high))))
        for _ in range(20):
            if excess(low) > 0 and np.isfinite(low - 4 * step):
                low, high = low - step, low
            elif excess(high) < 0 and np.isfinite(high + 4 * step):
                low, high = high, high + step
            else:
                break
            step *= 4
        if excess(low) <= 0 <= excess(high):
            found = brentq(excess, low, high, xtol=max(1e-11 * width, 1e-300), disp=False)
            if abs(excess(found)) < 1e-8:
                return float(found)
        # Beside a pole or far in a tail, the mass lies over many powers of ten.
        return least(lambda x: excess(x) >= 0, *self._support)

    def _skeleton(self) -> Floats:
        """Quantiles of the rough draws, and growing steps until the tails are negligible."""
        points = np.quantile(self._rough, np.linspace(0, 1, 41)).tolist()
        spread = max(points[30] - points[10], 1e-6 * (points[-1] - points[0]))
        spread = max(spread, float(np.spacing(abs(points[20]))), 1e-300)
        for side, edge, bound in zip((-1, 1), (points[0], points[-1]), self._support, strict=True):
            for doublings in np.unique(np.round(1.3 ** np.arange(30))) - 1:
                step = 2.0 ** min(np.log2(spread) + doublings, np.log2(FARTHEST))
                if side * (edge + side * step - bound) >= 0:
                    points.append(bound)
                    break
                points.append(edge + side * step)
                if abs(self.cdf(points[-1]) - (side > 0)) < 1e-8:
                    break
        return np.unique(points)

    @functools.cached_property
    def _table(self) -> Outline:
        cost = sum(terms.cost for terms in self._terms)
        # A difference may have a pole at 0, and a ratio at 1.
        anchors = np.unique([0.0, 1.0, *(end for end in self._support if np.isfinite(end))])
        tolerance = float(np.clip(1e-9 * cost, 1e-9, 1e-4))
        return Outline(self.pdf, self._skeleton(), anchors, self._support, tolerance)

    def _grid(self) -> Floats:
        return self._table.points

    def _outline(self, x: Floats) -> Floats:
        return self._table.pdf(x)

    @functools.cached_property
    def mode(self) -> float:
        from scipy.optimize import minimize_scalar

        x, at = self._grid(), self._table.peak()
        if (best := self._table.snapped(x[at])) != x[at]:
            return best
        low, high = x[max(at - 1, 0)], x[min(at + 1, len(x) - 1)]
        found = minimize_scalar(lambda u: -self.pdf(low + u * (high - low)), bounds=(0, 1))
        return float(low + found.x * (high - low)) if -found.fun > self.pdf(best) else best

    def hpd(self, level: float = 0.9) -> list[tuple[Any, Any]]:
        return highest(self._table.above, self._table.logs, self.cdf, checked_level(level))
