"""`ThresholdPosterior`: what `threshold` returns."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcp._display import text
from jaxcp._display.result import FORMAT, Result, jsonable
from jaxcp._errors import InputError
from jaxcp._marginals.marginal import Components, Marginal
from jaxcp._marginals.mixtures import Laws, from_law
from jaxcp._numerics.host import Floats, Indices
from jaxcp._threshold.likelihood import Design, Likelihood, RegimeMixture
from jaxcp._threshold.prediction import RegimePrediction, student
from jaxcp._threshold.splits import Splits


class ThresholdData(NamedTuple):
    """The user's data, as a result needs them."""

    z: Floats  # (rows, columns), the missing rows included
    present: Indices
    names: tuple[tuple[str, ...] | None, ...]  # of each regime's regressors
    y_name: str
    z_names: tuple[str, ...]
    same: bool  # whether the regimes have the same regressors
    read: Callable[[str, Any, int], Floats]  # checks new rows of an argument with so many columns


class ThresholdPosterior(Result):
    """The posterior of a threshold switching model. Regime 0 is g <= 0, and regime 1 is g > 0.

    `to_frame()` lists the values of pi, in cells, with their probabilities.

    Attributes:
        log_evidence: log p(y) under a proper prior, and else None.
        method: "exact", or "grid" if pi or the ARMA coefficients are on one.
        diagnostics: How many splits were scored and lost, whether pi and -pi were folded together,
            and how fine any grid of ARMA coefficients is.
    """

    def __init__(
        self,
        source: ThresholdData,
        design: Design,
        cells: Splits,
        likelihood: Likelihood,
        probs: Floats,
        log_evidence: float | None,
        method: str,
        diagnostics: dict[str, Any],
    ) -> None:
        self._source, self._design, self._cells = source, design, cells
        self._likelihood, self._probs = likelihood, probs
        self.log_evidence, self.method, self.diagnostics = log_evidence, method, diagnostics

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"regime_probs": self.regime_probs}  # which may need a g that is lost

    @functools.cached_property
    def location(self) -> Marginal:
        """The posterior of pi: the threshold on one z, its angle for two, or its grid values."""
        return self._cells.marginal(self._probs)

    @functools.cached_property
    def regime_probs(self) -> Floats:
        """(n, 2): the probability that each row is in regime 0, and in regime 1.

        A row without z has the average over the rows that were fitted.
        """
        z, present = self._source.z, self._source.present
        fitted = self._cells.observed(self._probs)
        above, rest = np.full(len(z), fitted.mean()), ~np.isnan(z.sum(1))
        above[present], rest[present] = fitted, False
        if rest.any():
            above[rest] = self._cells.above(z[rest], self._probs)
        return _both(above)

    def regime_probs_at(self, z: Any) -> Floats:
        """The probability of each regime at new z: (2,) for one row, and (m, 2) for several."""
        width = self._source.z.shape[1]
        found = _both(self._cells.above(self._source.read("z", z, width), self._probs))
        return found[0] if np.ndim(z) == (width > 1) else found

    @functools.cached_property
    def _terms(self) -> RegimeMixture:
        return self._likelihood.terms(self._probs)

    def _parameters(self, regime: int) -> dict[str, Marginal]:
        terms, slopes = self._terms, self._design.x[regime].shape[1]
        own = terms.regimes[regime]

        def coefficient(i: int, name: str) -> Marginal:
            arguments = student(own, own.fit.mean[:, i], np.sum(own.fit.root[:, i] ** 2, -1))
            return from_law(name, Laws("t", arguments), terms.weights, terms.notes)

        names = self._source.names[regime] or ["x"] * (slopes == 1) or range(slopes)
        labels = ["intercept"] * self._design.intercept + [
            name if isinstance(name, str) else f"x{name}" for name in names
        ]
        variance = Laws("invgamma", {"a": own.fit.shape, "scale": own.fit.scale})
        return {
            "coefficients": Components("coefficients", len(labels), coefficient, labels),
            **({} if slopes else {"mean": coefficient(0, "mean")}),
            "variance": from_law("variance", variance, terms.weights, terms.notes),
            **self._likelihood.dynamics(regime, self._probs),
        }

    @functools.cached_property
    def _regimes(self) -> list[dict[str, Marginal]]:
        return [self._parameters(regime) for regime in range(2)]

    def parameter(self, name: str, regime: int = 0) -> Marginal:
        """A parameter of regime 0 or 1, averaged over pi. Index a vector by component.

        The names are "coefficients" (any intercept first), "mean" in a regime without regressors,
        "variance", "ar" and "ma" under `arma=`, and "pi", which is `location`.
        """
        if not isinstance(regime, int | np.integer) or regime not in (0, 1):
            raise InputError(f"regime={regime!r} is not known. Give 0 for g <= 0, or 1 for g > 0.")
        if name == "pi":
            return self.location
        known = self._regimes[regime]
        if not isinstance(name, str) or name not in known:
            raise InputError(
                f"Regime {regime} has no parameter {name!r}. Use one of {[*known, 'pi']}."
            )
        return known[name]

    def predict(self, x: Any, z: Any, *, x_above: Any = "same") -> RegimePrediction:
        """The distribution of y at one new row. Under `arma=` that is the row after the last."""
        same = isinstance(x_above, str) and x_above == "same"
        if same and not self._source.same and self._design.x[1].shape[1]:
            raise InputError("Regime 1 has regressors of its own. Give their values as x_above=.")
        above = ("x", x if self._source.same else None) if same else ("x_above", x_above)
        widths = [own.shape[1] for own in (*self._design.x, self._source.z)]
        rows = []
        for (name, values), width in zip((("x", x), above, ("z", z)), widths, strict=True):
            found = self._source.read(name, values, width)
            if len(found) != 1:
                raise InputError(f"{name} has {len(found)} rows. Give predict one row at a time.")
            rows.append(found[0])
        designs = [np.append([1.0] * self._design.intercept, row) for row in rows[:2]]
        shares = self._cells.shares(rows[2])
        probs = _both(np.array([shares @ self._probs]))[0]
        return RegimePrediction(self._terms, designs, shares[self._terms.cells], probs)

    def plot(self, ax: Any = None) -> Any:
        """Draw the rows coloured by regime and the posterior of pi, and return the two axes."""
        from jaxcp._threshold.plot import draw

        return draw(self, ax)

    def _title(self) -> str:
        title = f"Threshold posterior of {len(self._source.present):,} rows ({self.method})"
        if isinstance(self.location, Components):
            return f"{title}: pi at {len(self._probs):,} points"
        low, high = self.location.interval(0.9)
        digits = 4 + int(np.log10(max(1, max(abs(low), abs(high)) / ((high - low) or np.inf))))
        middle, low, high = (f"{value:.{digits}g}" for value in (self.location.median, low, high))
        return f"{title}: {self.location.name} {middle}, 90% in {low} to {high}"

    def _columns(self) -> Mapping[str, Any]:
        return self._cells.columns(self._probs)

    def _estimates(self) -> list[dict[str, Any]]:
        """The median and the central 90% interval of every parameter."""
        named: list[tuple[int | None, Marginal]] = [(None, self.location)]
        for regime, known in enumerate(self._regimes):
            hidden = "coefficients" if "mean" in known else None
            named += [(regime, marginal) for name, marginal in known.items() if name != hidden]
        return [
            {"regime": regime, "name": part.name, "median": part.median}
            | dict(zip(("5%", "95%"), part.interval(0.9), strict=True))
            for regime, whole in named
            for part in (whole if isinstance(whole, Components) else [whole])
        ]

    def summary(self) -> str:
        """The posterior of pi and of each regime's parameters, as text."""
        rows = self._estimates()
        cells = [["" if v is None else text.cell(v) for v in row.values()] for row in rows]
        below, above = self.regime_probs[self._source.present].sum(0)
        sizes = f"About {below:,.0f} rows are in regime 0 (g <= 0), and {above:,.0f} in regime 1."
        return text.Text("\n".join([self._title(), sizes, *text.table(list(rows[0]), cells)]))

    def to_dict(self) -> dict[str, Any]:
        """The estimates, the regimes' probabilities and the cells of pi, as plain values."""
        return jsonable(
            {
                "format": FORMAT,
                "model": "threshold",
                "method": self.method,
                "log_evidence": self.log_evidence,
                "location": self.location.to_dict(),
                "parameters": self._estimates(),
                "regime_probs": self.regime_probs,
                "cells": self._columns(),
                "diagnostics": self.diagnostics,
            }
        )


def _both(above: Floats) -> Floats:
    above = np.clip(above, 0, 1)
    return np.column_stack([1 - above, above])
