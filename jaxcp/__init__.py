"""Bayesian change-point inference in JAX."""

from jaxcp import datasets as datasets
from jaxcp._api.detect import detect as detect
from jaxcp._errors import InputError as InputError
from jaxcp._errors import ReliabilityWarning as ReliabilityWarning
from jaxcp._models.contract import SegmentModel as SegmentModel
from jaxcp._models.normal import Normal as Normal
from jaxcp._models.poisson import Poisson as Poisson
from jaxcp._models.trend import Trend as Trend
from jaxcp._priors.changes import Rate as Rate
from jaxcp._priors.conjugate import NormalInverseGamma as NormalInverseGamma
from jaxcp._priors.fractional import Fractional as Fractional
from jaxcp._results.marginal import Marginal as Marginal
from jaxcp._results.posterior import Posterior as Posterior
