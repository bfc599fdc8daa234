"""What `Normal`, `Trend` and `Regression` have in common: their options, and the checks of them."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxcp import _checks
from jaxcp._errors import InputError, require_choice
from jaxcp._models import weights
from jaxcp._models.contract import Assumptions, Model, Row, Rule, SegmentModel, Series
from jaxcp._models.normal import select
from jaxcp._models.normal.coefficients import Coefficients
from jaxcp._priors.conjugate import LevelAndShift, NormalInverseGamma
from jaxcp._priors.hierarchical import Hierarchical


class _Default(str):
    """A setting that was not given."""


BOTH = _Default("both")


def _option(default: Any = None) -> Any:
    return dataclasses.field(default=default, kw_only=True)


class Gaussian(Model):
    """A linear model with normal errors. A subclass adds the fields `vary` and `prior`."""

    if TYPE_CHECKING:
        vary: Any = _option()
        prior: Any = _option()
        direction: Any = _option()
    variance: Any = _option()
    before: Any = _option()
    after: Any = _option()
    proportional: Any = _option(False)
    errors: str = _option("independent")
    _takes: ClassVar[tuple[str, ...]] = ("weights",)
    _name: ClassVar[str] = "coefficients"  # what users call the coefficients
    _priors: ClassVar[tuple[type, ...]] = (NormalInverseGamma, LevelAndShift)

    def _assumptions(self) -> Assumptions:
        return Assumptions(correlated=self.errors != "independent", takes_errors=True)

    def __post_init__(self) -> None:
        require_choice("errors", self.errors, ("independent", "ar1", "ar1-restart"))
        if not isinstance(self.vary, _Default):
            require_choice("vary", self.vary, ("both", self._name, "variance"))
        elif self._has_one_variance():
            vars(self)["vary"] = self._name
        accepted: Any = "auto", "reference", "limit", *self._priors
        _checks.require_prior(type(self).__name__, self.prior, *accepted, spanning=Hierarchical)
        for name, check in (
            ("variance", _checks.positive_definite if self._vector else _checks.positive),
            ("before", _checks.finite),
            ("after", _checks.finite),
        ):
            if getattr(self, name) is not None:
                vars(self)[name] = check(name, getattr(self, name))
        if not isinstance(self.proportional, bool):
            vars(self)["proportional"] = _checks.positive("proportional", self.proportional)
        if isinstance(self.prior, list):
            vars(self)["prior"] = tuple(self.prior)
        self._check_combination()

    def _has_one_variance(self) -> bool:
        """Whether the other settings rule out the default, a variance that changes."""
        known = self.variance is not None and self.proportional is False
        return known or self.errors == "ar1" or select.spans_segments(self.prior)

    def _check_combination(self) -> None:
        shared = self.vary == self._name
        if self.variance is not None and not shared and isinstance(self.proportional, bool):
            raise InputError(
                f"variance= is known, so vary={self.vary!r} cannot change it. Use "
                f"vary={self._name!r}, or give the known ratio as proportional=."
            )
        if shared and self.proportional is not False:
            raise InputError(
                f"proportional= relates two variances, but vary={self.vary!r} has one. "
                'Use vary="both" or vary="variance".'
            )
        both = self.before is not None and self.after is not None
        if self.vary == "variance" and both and not _equal(self.before, self.after):
            raise InputError(
                f'before and after differ, but vary="variance" keeps the {self._name} the '
                'same. Give one of them, or use vary="both".'
            )
        priors = self.prior if isinstance(self.prior, tuple) else (self.prior,)
        spanning = any(map(select.spans_segments, priors))
        if spanning and (not shared or isinstance(self.prior, tuple)):
            raise InputError(
                "This prior ties the segments together under one variance. Give it alone, not "
                f"in a list, and use vary={self._name!r}."
            )
        exchangeable = getattr(self.prior, "_integrated", False) and self.vary != "variance"
        for name in ("before", "after", "direction"):
            if (spanning or exchangeable) and getattr(self, name, None) is not None:
                raise InputError(
                    f"{name}= cannot be combined with a prior that ties the segments together. "
                    'Leave it out, or use "auto", "reference" or a prior for each segment.'
                )
        if shared and isinstance(self.prior, tuple):
            fields = [(p, self.prior[0], n) for p in self.prior for n in ("shape", "scale", "df")]
            if not all(_equal(getattr(a, n, 0), getattr(b, n, 0)) for a, b, n in fields):
                raise InputError(
                    f"The priors in the list differ on the variance, but vary={self.vary!r} has "
                    'only one. Give them all the same shape and scale, or use vary="both".'
                )

    def _rules(self, rows: Row) -> list[Rule]:
        if rows.weights is not None and self.errors != "independent":
            raise InputError(
                f"errors={self.errors!r} cannot be combined with weights. Leave one of them out, "
                "or use the default model, which takes both into account."
            )
        return weights.rules(rows)

    def _slopes(self, rows: Row) -> int:
        """How many regressors these rows have."""
        return 0

    def _flat(self, rows: Row) -> Coefficients:
        """The model's coefficients for these rows, under a flat prior."""
        return Coefficients(self._slopes(rows), intercept=getattr(self, "intercept", True))

    def _independent_errors(self, series: Series) -> SegmentModel:
        """The family for one column with independent errors, whatever `errors` says."""
        return select.bind(self, self._flat(series.rows), series)

    def _bind(self, series: Series) -> SegmentModel:
        if self.errors == "independent":
            return self._independent_errors(series)
        from jaxcp._models.normal.ar1 import family

        return family.bind(self, series)

    def _needs_gibbs(self, columns: int, most_changes: int | None) -> bool:
        """Whether no exact method serves up to so many changes. None stands for any number."""
        several = most_changes is None or most_changes > 1
        unknown = self.before is None and self.after is None and isinstance(self.proportional, bool)
        slopes = self._name != "mean" and getattr(self, "degree", 1) > 0
        return several and unknown and self.vary == "variance" and slopes

    def _annotated(self, series: Series) -> Series:
        if self.after is None:
            return series
        last = (jnp.arange(series.length) == series.size - 1).astype(series.rows.y.dtype)
        return series._replace(rows=series.rows._replace(derived=last))

    def _moved_line(self, line: Any, offset: Any) -> Any:
        """Coefficients, or an array of them, for y - offset. None if their number is not known."""
        return line - offset * (np.arange(np.shape(line)[-1]) == 0) if np.ndim(line) else None

    def _moved(self, offset: Any) -> Model | None:
        priors = self.prior if isinstance(self.prior, tuple) else (self.prior,)
        name = "level" if isinstance(priors[0], LevelAndShift) else "mean"
        lines = [self.before, self.after, *(getattr(prior, name, None) for prior in priors)]
        stated = [not isinstance(line, str | None) for line in lines]
        if not getattr(self, "intercept", True) or any(
            hasattr(a, "arg_constraints") for a in lines
        ):
            return None
        moved = [
            self._moved_line(a, offset) if s else a for a, s in zip(lines, stated, strict=True)
        ]
        if any(s and line is None for line, s in zip(moved, stated, strict=True)):
            return None
        priors = tuple(
            prior._replace(**{name: line}) if s else prior
            for prior, line, s in zip(priors, moved[2:], stated[2:], strict=True)
        )
        prior = priors if isinstance(self.prior, tuple) else priors[0]
        return self._replace(prior=prior, before=moved[0], after=moved[1])


def _equal(a: Any, b: Any) -> bool:
    """Whether two settings are equal. Traced numbers have no value, and pass."""
    try:
        return bool(np.all(np.asarray(a) == np.asarray(b)))
    except TypeError:
        return True
    except ValueError:
        return False
