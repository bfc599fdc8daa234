"""An explicit prior for `learn` to start from, in place of "auto"."""

import dataclasses
from typing import Any

import numpy as np

from jaxcp._errors import InputError
from jaxcp._models.contract import Row
from jaxcp._models.normal.normal import Normal
from jaxcp._models.normal.regression import Regression
from jaxcp._models.normal.trend import Trend
from jaxcp._models.proportions.binomial import Binomial, NegativeBinomial
from jaxcp._models.proportions.categorical import Markov, Multinomial
from jaxcp._models.rates.exponential import Exponential
from jaxcp._models.rates.poisson import Poisson
from jaxcp._priors.conjugate import NormalInverseGamma, NormalInverseWishart


def _normal_prior(model: Any, rows: Row) -> Any:
    y = rows.y
    spread = np.where(y.var(0) > 0, y.var(0), 1)
    noise = np.median(np.diff(y, axis=0, prepend=y[:1]) ** 2, 0) / 0.91  # twice chi-square's median
    noise = np.where(noise > 0, noise, spread)
    if y.ndim == 2:
        precision = float(np.mean(noise / spread))
        return NormalInverseWishart(y.mean(0), precision, y.shape[1] + 3, 2 * np.diag(noise))
    if isinstance(model, Normal):
        return NormalInverseGamma(y.mean(), noise / spread, 2, noise)
    design = np.vander(rows.time, model.degree + 1, True) if isinstance(model, Trend) else rows.x
    if isinstance(model, Regression) and model.intercept:
        design = np.column_stack([np.ones(len(y)), design])
    products = design.T @ design / len(y)
    products += np.diag(1e-6 * np.diag(products) + (np.diag(products) == 0))
    mean = np.linalg.lstsq(design, y)[0]
    return NormalInverseGamma(mean, noise / spread * products, 2, noise)


def with_numbers(model: Any, rows: Row) -> Any:
    """`model` with an explicit prior scaled from `rows`, which are all the series end to end."""
    if not isinstance(getattr(model, "prior", None), str):
        return model
    from numpyro import distributions

    if model.prior != "auto":
        raise InputError('An improper prior has no evidence to maximise. Use prior="auto".')
    if model._sparse:
        raise InputError("sparse=True has no prior with numbers to learn. Leave it out.")
    if isinstance(model, Normal | Trend | Regression):
        prior = _normal_prior(model, rows)
    elif isinstance(model, Poisson | Exponential):
        size = rows.y.mean() or 1.0
        exposure = 1.0 if rows.exposure is None else rows.exposure.mean()
        prior = distributions.Gamma(
            1.0, float(exposure / size if isinstance(model, Poisson) else size)
        )
    elif isinstance(model, Binomial | NegativeBinomial):
        prior = distributions.Beta(1.0, 1.0)
    elif isinstance(model, Multinomial | Markov):
        prior = distributions.Dirichlet(np.ones(len(model.categories or rows.y[0])))
    else:
        raise InputError(
            f"learn has no starting prior for {type(model).__name__}. Give it an explicit prior, "
            "or use Normal or Trend."
        )
    return dataclasses.replace(model, prior=prior)
