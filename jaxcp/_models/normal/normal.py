"""`Normal`: a level that changes.

In each segment y ~ Normal(mean, variance). See Schoeman, chapter 2; Holbert, chapter II; and Lee
and Heghinian. The marginal likelihood is in `conjugate`, and this folder's docstring has the rest.
"""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from jaxcp._errors import InputError, require_choice
from jaxcp._models.contract import Model, Row, Rule, SegmentModel, Series
from jaxcp._models.normal.options import BOTH, Gaussian
from jaxcp._priors.conjugate import NormalInverseWishart


class Normal(Gaussian):
    """Normal observations, in one column or several, whose mean, variance or both change.

    Args:
        vary: "both", "mean" or "variance". The default is "both", unless another setting allows
            only one variance.
        prior: "auto", "reference", "limit", a `NormalInverseGamma`, a `NormalInverseWishart`, a
            `LevelAndShift`, a `Hierarchical`, or with a fixed count a list of one for each segment.
        variance: The known variance, or covariance.
        before: The known mean of the first segment; with `vary="variance"`, of all of them.
        after: The known mean of the last segment.
        direction: "up" or "down", if the direction of the one change in the mean is known.
        proportional: True if the covariances differ by a factor, or that factor, after over
            before. For one column True changes nothing.
        errors: "independent", "ar1", or "ar1-restart" for errors that start afresh at a change.
        sparse: True if only the means change, and in few of many independent columns. The result's
            `components()` says which.

    >>> import jaxcp
    >>> y = [0.1, -0.2, 0.0, 0.2, 1.1, 0.8, 1.0, 1.2]
    >>> jaxcp.detect(y, jaxcp.Normal(variance=0.04, before=0), changes=1).changes
    array([4])
    """

    vary: str = BOTH
    prior: Any = "auto"
    direction: str | None = dataclasses.field(default=None, kw_only=True)
    sparse: bool = dataclasses.field(default=False, kw_only=True)
    _vector: ClassVar[bool] = True
    _name: ClassVar[str] = "mean"
    _priors: ClassVar[tuple[type, ...]] = (*Gaussian._priors, NormalInverseWishart)

    @property
    def _sparse(self) -> bool:  # type: ignore[override]
        return self.sparse

    def __post_init__(self) -> None:
        require_choice("sparse", self.sparse, (False, True))
        super().__post_init__()
        if self.sparse:
            self._check_sparse()
        require_choice("direction", self.direction, (None, "up", "down"))
        if self.direction is None:
            return
        if self.vary == "variance":
            raise InputError(
                'direction= is that of a change in the mean, which vary="variance" keeps the '
                "same. Leave it out, or give the known ratio of the variances as proportional=."
            )
        if self.before is not None and self.after is not None:
            raise InputError("before and after are both known, and so is the direction. Omit it.")

    def _has_one_variance(self) -> bool:
        return self.sparse or super()._has_one_variance()

    def _check_sparse(self) -> None:
        if self.vary != "mean":
            raise InputError(
                f'sparse=True finds changes in means, not vary={self.vary!r}. Use "mean".'
            )
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            idle = type(value) is type(field.default) and value == field.default
            if not idle and field.name not in ("vary", "variance", "sparse"):
                raise InputError(
                    f"sparse=True cannot be combined with {field.name}=. Leave it out."
                )

    def _rules(self, rows: Row) -> list[Rule]:
        if rows.y.ndim == 1:
            return super()._rules(rows)
        from jaxcp._models.normal.multivariate import select as multivariate

        return super()._rules(rows) + multivariate.rules(self, rows)

    def _bind(self, series: Series) -> SegmentModel:
        if series.rows.y.ndim == 1:
            return super()._bind(series)
        from jaxcp._models.normal.multivariate import select as multivariate

        return multivariate.bind(self, series)

    def _needs_gibbs(self, columns: int, most_changes: int | None) -> bool:
        if columns == 1:
            return super()._needs_gibbs(columns, most_changes)
        from jaxcp._models.normal.multivariate import select as multivariate

        return multivariate.needs_gibbs(self, most_changes)

    def _moved_line(self, line: Any, offset: Any) -> Any:
        return line - offset

    def _moved(self, offset: Any) -> Model | None:
        if np.size(offset) == 1:
            return super()._moved(offset)
        from jaxcp._models.normal.multivariate import select as multivariate

        return multivariate.moved(self, offset)
