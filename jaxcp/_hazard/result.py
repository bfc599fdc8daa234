"""`Fit`: the posterior of one hazard shape."""

import copy
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcp import _checks
from jaxcp._checks import checked_level, whole_number
from jaxcp._display import text
from jaxcp._display.result import FORMAT, Result, jsonable
from jaxcp._errors import InputError, warn
from jaxcp._hazard.curves import Curve
from jaxcp._hazard.grid.solve import solve
from jaxcp._hazard.inputs import Lifetimes
from jaxcp._hazard.likelihood import evaluate
from jaxcp._hazard.rounding import START
from jaxcp._hazard.sampled import HazardDraws
from jaxcp._hazard.shapes import Constant, Shape, Step, WearOut, Weibull, numbered
from jaxcp._hazard.solution import Draws, Given, HazardSolution
from jaxcp._marginals.marginal import Marginal
from jaxcp._marginals.sampled import from_draws
from jaxcp._numerics.host import Floats
from jaxcp._posterior.draws import arviz_data

DRAWS = 1 << 15  # behind a marginal that no grid holds
CURVES = 1 << 13  # behind a curve
TIMES = 16  # in one call of the kernel
EXTREME = 1e150  # whose square a float still holds
DOUBTFUL = 0.01  # a quadrature error worth a warning


class Band(NamedTuple):
    """A curve's posterior mean, and the ends of its central interval at each time."""

    mean: Floats
    low: Floats
    high: Floats


class Joint(NamedTuple):
    """`density[i, j]` is that of the two change times at `tau1[i]` and `tau2[j]`."""

    tau1: Floats
    tau2: Floats
    density: Floats


def vetted(solved: HazardSolution, shape: Shape) -> HazardSolution:
    """`solved`, after a warning if its diagnostics are poor."""
    report, name = solved.diagnostics, type(shape).__name__
    if not report.get("quadrature_error", 0) < DOUBTFUL:
        warn(
            f"The grid for {name} reached its size limit with an estimated error of "
            f"{report['quadrature_error']:.2g}. Trust no more digits, or fit a simpler shape."
        )
    if "r_hat" in report:
        r_hat, ess = max(report["r_hat"].values()), min(report["ess"].values())
        if not (r_hat < 1.05 and ess > 100):
            warn(
                f"The chains for {name} have not converged: R-hat is up to {r_hat:.3f}, with as "
                f"few as {ess:.0f} effective draws. Use more draws, or method='grid'."
            )
    return solved


def rounding_report(data: Lifetimes) -> dict[str, Any]:
    """The diagnostics that say how the times were read."""
    unit, direction = data.rounding
    return {"resolution": unit, "rounding": direction if unit else None}


def rounding_note(data: Lifetimes) -> list[str]:
    """The same in words, or nothing if the times are exact."""
    unit, direction = data.rounding
    if not unit:
        return []
    how = "to the nearest" if direction == "nearest" else f"{direction} to a multiple of"
    example, low, high = ((3 + k) * unit for k in (0, START[direction], START[direction] + 1))
    lines = [
        f"Times are taken as rounded {how} {unit:g}: an event at {example:g} lies between "
        f"{low:g} and {high:g}. If not, set the resolution and the rounding."
    ]
    if unused := data.events - int(data.risk.events):
        lines.append(
            f"Events left out, in a unit of time that was watched only in part: {unused:,}."
        )
    return lines


class Fit(Result):
    """The posterior of a hazard shape.

    Attributes:
        shape: The shape that was fitted.
        method: "grid" or "gibbs".
        diagnostics: The counts of lifetimes, the "resolution" and "rounding" that were assumed, the
            window of the change times, and the grid's "quadrature_error" or the chains' "r_hat",
            "ess" and "mcse".
        count_probs: `[r]` is the probability of r change times.
        parameters: The names that `parameter` takes. With an unknown number of steps they are
            those of the most probable number.
    """

    def __init__(self, data: Lifetimes, shape: Shape, solved: HazardSolution, seed: int) -> None:
        self._data, self._solved, self._seed = data, vetted(solved, shape), seed
        self.shape, self.count_probs = shape, solved.count_probs
        self.method = "gibbs" if isinstance(solved, HazardDraws) else "grid"
        self.diagnostics: dict[str, Any] = {
            "lifetimes": data.size,
            "events": data.events,
            "missing": data.missing,
            **rounding_report(data),
            **({"window": data.risk.window} if shape._change_times() else {}),
            **solved.diagnostics,
        }
        self._count = int(np.argmax(self.count_probs))
        self.parameters = self._names(self._count)
        self._marginals: dict[tuple[str, Given], Marginal] = {}
        self._others: dict[int, Fit] = {}

    def _names(self, count: int) -> tuple[str, ...]:
        if isinstance(self.shape, Step):
            return numbered("tau", count) + numbered("rate", count + 1) + numbered("ratio", count)
        scale = () if isinstance(self.shape, Constant) else ("scale",)
        return (*self.shape._change_times(), *self.shape._exponents(), "rate", *scale)

    @functools.cached_property
    def log_evidence(self) -> float:
        """log p(lifetimes), every constant included. It needs a proper prior, and is the grid's."""
        if self.shape.prior == "reference":
            raise InputError(
                "There is no log_evidence under prior='reference', which is improper. Use "
                "prior='auto', or jaxcp.hazard.compare for a fractional Bayes factor."
            )
        solved = self._solved if self.method == "grid" else solve(self._data.risk, self.shape)
        return float(solved.log_evidence)

    def _given(self, given: Any) -> tuple[float, ...]:
        if not self.shape._change_times():
            raise InputError(f"{self.shape!r} has no change time to be given. Leave given= out.")
        counts = self.shape._counts() if isinstance(self.shape, Step) else [self._count]
        if isinstance(given, Mapping):
            given = [given.get(name) for name in numbered("tau", len(given))]
        low, high = self._data.risk.window

        def rule(array: Any) -> Any:
            fits = array.ndim <= 1 and array.size in counts
            return fits and np.all(np.diff([low, *array.ravel(), high]) >= 0)

        wanted = f"{' or '.join(map(str, counts))} ascending change times from {low:g} to {high:g}"
        times = np.ravel(_checks.numbers("given", given, rule, wanted))
        if np.any(np.diff(self._data.risk.unit_of(times)) == 0):
            raise InputError(
                f"given={times.tolist()} puts two changes in one unit of the rounded times, which "
                "cannot tell them apart. Move them to different units."
            )
        return tuple(times.tolist())

    def parameter(self, name: str, given: Any = None) -> Marginal:
        """The `Marginal` of one of `parameters`, averaged over the change times or `given` them.

        A name that only other numbers of steps have is answered given the most probable of those.
        """
        times = None if given is None else self._given(given)
        if times is None and name not in self.parameters and isinstance(self.shape, Step):
            others = [count for count in self.shape._counts() if name in self._names(count)]
            if others:
                count = max(others, key=lambda count: self.count_probs[count])
                marginal = copy.copy(self._with_steps(count).parameter(name))
                marginal.name = f"{name} given {count} step{'s' * (count > 1)}"
                return marginal
        names = self.parameters
        if times is not None:
            names = tuple(n for n in self._names(len(times)) if not n.startswith("tau"))
        if name not in names:
            raise InputError(
                f"{name!r} is not a parameter of {self.shape!r}"
                f"{'' if times is None else ' given its change times'}. "
                f"Use one of: {', '.join(names)}."
            )
        if (name, times) not in self._marginals:
            self._marginals[name, times] = self._marginal(name, times)
        return self._marginals[name, times]

    def _with_steps(self, count: int) -> "Fit":
        if count not in self._others:
            solved = solve(self._data.risk, self.shape, steps=count)
            self._others[count] = Fit(self._data, self.shape, solved, self._seed)
        return self._others[count]

    def _marginal(self, name: str, given: Given) -> Marginal:
        solved = self._solved
        if given is not None:
            solved = vetted(solve(self._data.risk, self.shape, given=given), self.shape)
        if (marginal := solved.marginal(name)) is not None:
            return marginal
        draws = self._draws if given is None else solved.draws(DRAWS, self._random())
        values = self._quantity(name, draws)
        if name == "scale" and not (np.median(values) > 1 / EXTREME and values.max() < EXTREME):
            raise InputError(
                f"scale is beyond the range of {1 / EXTREME:g} to {EXTREME:g}. "
                "Give the times in a unit that brings them nearer to 1."
            )
        return from_draws(name, values)

    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    @functools.cached_property
    def _draws(self) -> Draws:
        return self._solved.draws(self.diagnostics.get("draws", DRAWS), self._random())

    def _quantity(self, name: str, draws: Draws) -> Floats:
        """Draws of any parameter, from those of the parameters that fix the hazard."""
        if name in draws:
            return draws[name]
        if name.startswith("ratio"):
            change = int(name.removeprefix("ratio") or 1)
            return draws[f"rate{change + 1}"] / draws[f"rate{change}"]
        if isinstance(self.shape, WearOut):
            return draws["rate"]
        beta, taus = draws[next(iter(self.shape._exponents()))], self.shape._change_times()
        tau = draws[taus[0]] if taus else self._data.risk.pivot
        logs = np.log(draws["rate"] / beta) + (1 - beta) * np.log(tau)
        with np.errstate(over="ignore"):
            return np.exp(logs)

    def sample(self, draws: int = 1000, seed: int = 0) -> Draws:
        """Draws of each of `parameters`: independent from a grid, and else from the chains."""
        count = whole_number("draws", draws, 1, 10**7)
        values = self._solved.draws(count, np.random.default_rng(whole_number("seed", seed)))
        return {name: self._quantity(name, values) for name in self.parameters}

    def joint(self) -> Joint:
        """The joint density of the two change times of a `Bathtub`, or of two steps."""
        if self._count != 2:
            raise InputError(
                f"joint() needs two change times, and this fit has {self._count}. "
                "Use parameter(), or sample()."
            )
        if (grid := self._solved.joint()) is not None:
            return Joint(grid[0], grid[0], grid[1])
        density, *edges = np.histogram2d(self._draws["tau1"], self._draws["tau2"], 40, density=True)
        first, second = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
        return Joint(first, second, density)

    @functools.cached_property
    def _curves(self) -> Curve:
        draws = self._solved.mixed_draws(self.diagnostics.get("draws", CURVES), self._random())
        if isinstance(self.shape, Weibull):
            draws["pivot"] = np.full_like(draws["beta"], self._data.risk.pivot)
        return self.shape._curve(draws)

    def _curve(self, which: int, t: ArrayLike, level: float | None) -> Any:
        times = np.asarray(_checks.numbers("t", t, lambda a: a >= 0, "times of at least 0"))
        tail = None if level is None else (1 - checked_level(level)) / 2
        flat = np.pad(times.ravel(), (0, -times.size % TIMES))
        result = np.empty((3, len(flat)))
        for start in range(0, len(flat), TIMES):
            rows = slice(start, start + TIMES)
            values = self._data.risk.run(evaluate, self._curves, flat[rows])[which]
            result[0, rows] = (values / values.shape[1]).sum(1)
            if tail is not None:
                result[1:, rows] = np.quantile(values, [tail, 1 - tail], axis=1, method="nearest")
        band = Band(*(row[: times.size].reshape(times.shape)[()] for row in result))
        return band.mean if tail is None else band

    def hazard(self, t: ArrayLike, level: float | None = None) -> Any:
        """The posterior mean of the hazard at `t`; with a `level`, (mean, low, high)."""
        return self._curve(0, t, level)

    def survival(self, t: ArrayLike, level: float | None = None) -> Any:
        """The probability of outliving `t`; with a `level`, (mean, low, high)."""
        return self._curve(1, t, level)

    def _title(self) -> str:
        size, events = self._data.size, self._data.events
        return f"{self.shape!r} hazard of {size:,} lifetimes, {events:,} observed"

    def __repr__(self) -> str:
        taus = [self.parameter(name) for name in self.parameters if name.startswith("tau")]
        shown = "".join(
            f"; {tau.name} {text.cell(tau.median)} "
            f"(90% in {' to '.join(text.cell(end) for end in tau.interval(0.9))})"
            for tau in taus
        )
        return f"<{self._title()}{shown}>"

    def _figures(self) -> list[dict[str, Any]]:
        """A row for each parameter but `scale`, whose value depends on the unit by a power."""
        return [self.parameter(name)._figures() for name in self.parameters if name != "scale"]

    def _columns(self) -> Mapping[str, Any]:
        rows = self._figures()
        return {key: [row[key] for row in rows] for key in rows[0]}

    def summary(self) -> str:
        """The parameters with central 90% intervals, what they mean, and how far to trust them."""
        lines, report = [self._title()], self.diagnostics
        if self._data.missing:
            lines.append(f"Rows left out as missing: {self._data.missing:,}.")
        lines += rounding_note(self._data)
        if isinstance(self.shape, Step) and len(counts := self.shape._counts()) > 1:
            probs = ", ".join(f"{r}: {text.probability(self.count_probs[r])}" for r in counts)
            lines.append(f"Number of steps: {probs}. Given {self._count}:")
        lines += text.columns(self._columns(), most=40)
        lines += [f"{name}: {words}." for name, words in self.shape._meanings(self._count).items()]
        if self.method == "grid":
            lines.append(f"By grid, with an estimated error of {report['quadrature_error']:.1g}.")
        else:
            lines.append(
                f"By Gibbs sampling: {report['draws']:,} draws, R-hat at most "
                f"{max(report['r_hat'].values()):.3f}, at least "
                f"{min(report['ess'].values()):,.0f} effective."
            )
        if self.count_probs[0] == 0:
            lines.append("This assumes a change. jaxcp.hazard.compare weighs whether there is one.")
        return text.Text("\n".join(lines))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        values = {
            "shape": repr(self.shape),
            "method": self.method,
            "parameters": {row.pop("name"): row for row in self._figures()},
            "count_probs": self.count_probs,
            "diagnostics": self.diagnostics,
        }
        return {"format": FORMAT, **jsonable(values)}

    def to_arviz(self) -> Any:
        """The chains, or four sets of 1,000 independent draws from a grid, for ArviZ."""
        if isinstance(self._solved, HazardDraws):
            draws = {name: self._quantity(name, self._solved.trace) for name in self.parameters}
        else:
            draws = {name: x.reshape(4, -1) for name, x in self.sample(4000, self._seed).items()}
        return arviz_data({"posterior": draws}, {}, self.method)

    def plot(self, ax: Any = None, level: float = 0.9) -> Any:
        """Draw the hazard, the survival over Kaplan-Meier's, and the change times.

        `ax` is up to three matplotlib axes, for the panels in that order. It returns the axes.
        """
        from jaxcp._hazard.plot import plot_fit

        return plot_fit(self, ax, checked_level(level))

    def plot_joint(self, ax: Any = None) -> Any:
        """Draw the regions that hold 50%, 80% and 95% of `joint()`, and return the axes."""
        from jaxcp._hazard.plot import plot_joint

        return plot_joint(self.joint(), ax)
