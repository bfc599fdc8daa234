"""A `Marginal` that is a mixture of closed-form laws, evaluated by SciPy."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcp._marginals.marginal import Discrete, HeavyTailed, Marginal, Tabulated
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
    heavy, light = np.split(np.argsort(-weights, kind="stable"), [most - DRAWS])
    chosen = stratified(weights[light], DRAWS, np.random.default_rng(0))
    chosen, times = np.unique(chosen, return_counts=True)
    share = float(weights[light].sum())
    notes = {"draws": DRAWS, "drawn": f"the lightest terms, which hold {share:.1g} of it"}
    kept = np.concatenate([heavy, light[chosen]])
    return kept, np.concatenate([weights[heavy], share * times / DRAWS]), notes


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


class Terms(NamedTuple):
    """Weighted laws of `sign` times the quantity."""

    laws: Laws
    weights: Floats
    sign: int = 1

    def total(self, method: str, x: Floats) -> Floats:
        """The weighted sum of a SciPy method at each of `x`."""
        method = "sf" if method == "cdf" and self.sign < 0 else method
        step = max(1, _TILE // len(self.weights))
        tiles = (self.sign * x[i : i + step, None] for i in range(0, len(x), step))
        return np.concatenate([x[:0], *(self.laws(method, at) @ self.weights for at in tiles)])

    def draw(self, draws: int) -> Any:
        """Seeded draws."""
        random = np.random.default_rng(0)
        chosen = self.laws.take(stratified(self.weights, draws, random))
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
    least, most = (f(ends) for f, ends in zip((np.min, np.max), terms.laws("support"), strict=True))
    reach = high - low + 8
    while True:
        first, last = int(max(least, low - reach)), int(min(most, high + reach))
        if (last - first) * max(len(terms.weights), 10) > _MOST_TABULATED:
            return from_draws(name, rough, notes | {"draws": notes.get("draws", len(rough))})
        values = np.arange(first, last + 1)
        probs = terms.total("pmf", values.astype(np.float64))
        if probs.sum() > 1 - 1e-8 or (first, last) == (least, most):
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
        self, name: str, terms: Callable[[], list[Terms]], moments: tuple[float, float]
    ) -> None:
        self.name, self._make, self._exact = name, terms, moments
        self._quantiles: dict[float, float] = {}

    def _moments(self) -> tuple[float, float]:
        return self._exact

    @functools.cached_property
    def _terms(self) -> list[Terms]:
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
        return drawn[np.isfinite(drawn)]

    @functools.cached_property
    def _support(self) -> tuple[float, float]:
        ends = np.concatenate([t.sign * np.ravel(t.laws("support")) for t in self._terms])
        return float(ends.min()), float(ends.max())

    def _quantile(self, probability: float) -> float:
        if probability not in self._quantiles:
            self._quantiles[probability] = self._solve(probability)
        return self._quantiles[probability]

    def _solve(self, probability: float) -> float:
        from scipy.optimize import brentq

        (laws, weights, sign), *others = self._terms
        if len(weights) == 1 and not others:
            return float(sign * laws("ppf" if sign > 0 else "isf", probability)[0])
        excess = functools.cache(lambda x: float(self.cdf(x)) - probability)
        low, high = np.quantile(
            self._rough, np.clip([probability - 0.02, probability + 0.02], 0, 1)
        )
        step = width = max(high - low, np.spacing(abs(high)))
        for _ in range(500):
            if excess(low) > 0:
                low, high = low - step, low
            elif excess(high) < 0 and np.isfinite(high + 4 * step):
                low, high = high, high + step
            else:
                break
            step *= 4
        if excess(high) < 0:  # the probability is within rounding of 1
            return self._support[1]
        return float(brentq(excess, low, high, xtol=max(1e-11 * width, 1e-300), maxiter=1000))

    def _skeleton(self) -> Floats:
        """Quantiles of the rough draws, and steps that double until the tails are negligible."""
        points = np.quantile(self._rough, np.linspace(0, 1, 41)).tolist()
        spread = max(points[30] - points[10], np.spacing(abs(points[20])))
        for side, edge, bound in zip((-1, 1), (points[0], points[-1]), self._support, strict=True):
            for step in spread * 2.0 ** np.arange(80):
                if side * (edge + side * step - bound) >= 0:
                    points.append(bound)
                    if not np.isfinite(self.pdf(bound)):  # approach a pole by halves
                        points += (bound + (points[20] - bound) * 0.5 ** np.arange(1, 100)).tolist()
                    break
                points.append(edge + side * step)
                if abs(self.cdf(points[-1]) - (side > 0)) < 1e-8:
                    break
        return np.unique(points)

    @functools.cached_property
    def _table(self) -> Tabulated:
        """The density on cells that are halved until a straight line misses almost no mass."""
        size = sum(len(terms.weights) for terms in self._terms)
        tolerance = np.clip(1e-10 * size, 1e-9, 1e-5)
        x = self._skeleton()
        f = self.pdf(x)
        x, f = x[np.isfinite(f)], f[np.isfinite(f)]
        coarse = np.arange(len(x) - 1)
        for _ in range(40):
            middles = (x[coarse] + x[coarse + 1]) / 2
            line = (f[coarse] + f[coarse + 1]) / 2
            heights = self.pdf(middles)
            heights = np.where(np.isfinite(heights), heights, line)
            missed = np.abs(heights - line) * (x[coarse + 1] - x[coarse]) > tolerance
            x, f = np.insert(x, coarse + 1, middles), np.insert(f, coarse + 1, heights)
            lefts = (coarse + np.arange(len(coarse)))[missed]
            coarse = np.column_stack([lefts, lefts + 1]).ravel()
            if not len(coarse) or len(x) > 50_000:
                break
        return Tabulated(self.name, x, f)

    def _grid(self) -> Floats:
        return self._table._grid()

    def _outline(self, x: Floats) -> Floats:
        return self._table.pdf(x)

    @functools.cached_property
    def mode(self) -> float:
        from scipy.optimize import minimize_scalar

        for bound in self._support:
            if np.isfinite(bound) and self.pdf(bound) == np.inf:
                return bound
        x, best = self._grid(), self._table.mode
        at = int(np.searchsorted(x, best))
        low, high = x[max(at - 1, 0)], x[min(at + 1, len(x) - 1)]
        found = minimize_scalar(lambda u: -self.pdf(low + u * (high - low)), bounds=(0, 1))
        return float(low + found.x * (high - low)) if -found.fun > self.pdf(best) else best

    def hpd(self, level: float = 0.9) -> list[tuple[Any, Any]]:
        # The table stops just short of a pole at the edge of the support, and the set does not.
        ends = zip(self._grid()[[0, -1]].tolist(), self._support, strict=True)
        edges = {
            end: bound for end, bound in ends if np.isfinite(bound) and self.pdf(bound) == np.inf
        }
        return [(edges.get(a, a), edges.get(b, b)) for a, b in self._table.hpd(level)]
