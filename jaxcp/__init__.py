"""Bayesian change-point inference in JAX."""

import importlib

from jaxcp import datasets as datasets
from jaxcp._api.batch import detect_batch as detect_batch
from jaxcp._api.compare import compare as compare
from jaxcp._api.detect import detect as detect
from jaxcp._api.events import detect_events as detect_events
from jaxcp._api.learn import learn as learn
from jaxcp._api.monitor import Monitor as Monitor
from jaxcp._api.pure import change_probs as change_probs
from jaxcp._api.pure import log_evidence as log_evidence
from jaxcp._api.pure import mean_signal as mean_signal
from jaxcp._api.sensitivity import sensitivity as sensitivity
from jaxcp._errors import InputError as InputError
from jaxcp._errors import ReliabilityWarning as ReliabilityWarning
from jaxcp._models.binomial import Binomial as Binomial
from jaxcp._models.binomial import NegativeBinomial as NegativeBinomial
from jaxcp._models.categorical import Markov as Markov
from jaxcp._models.categorical import Multinomial as Multinomial
from jaxcp._models.contract import SegmentModel as SegmentModel
from jaxcp._models.exponential import Exponential as Exponential
from jaxcp._models.gamma import Gamma as Gamma
from jaxcp._models.normal import Normal as Normal
from jaxcp._models.poisson import Poisson as Poisson
from jaxcp._models.regression import Regression as Regression
from jaxcp._models.robust import RobustTrend as RobustTrend
from jaxcp._models.shifted import ShiftedExponential as ShiftedExponential
from jaxcp._models.trend import Trend as Trend
from jaxcp._priors.changes import Epidemic as Epidemic
from jaxcp._priors.changes import Rate as Rate
from jaxcp._priors.conjugate import LevelAndShift as LevelAndShift
from jaxcp._priors.conjugate import NormalInverseGamma as NormalInverseGamma
from jaxcp._priors.conjugate import NormalInverseWishart as NormalInverseWishart
from jaxcp._priors.fractional import Fractional as Fractional
from jaxcp._priors.fractional import ImaginarySample as ImaginarySample
from jaxcp._priors.fractional import Intrinsic as Intrinsic
from jaxcp._priors.fractional import PosteriorMean as PosteriorMean
from jaxcp._priors.hierarchical import Hierarchical as Hierarchical
from jaxcp._recursions.pruned import Pruned as Pruned
from jaxcp._results.batch import Batch as Batch
from jaxcp._results.comparison import Comparison as Comparison
from jaxcp._results.comparison import Sensitivity as Sensitivity
from jaxcp._results.components import Influence as Influence
from jaxcp._results.events import EventPosterior as EventPosterior
from jaxcp._results.learned import Learned as Learned
from jaxcp._results.marginal import Marginal as Marginal
from jaxcp._results.posterior import Posterior as Posterior
from jaxcp._results.report import Alarm as Alarm
from jaxcp._results.report import Report as Report
from jaxcp._sampling.settings import Gibbs as Gibbs
from jaxcp._sampling.settings import ReversibleJump as ReversibleJump

__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    """Load on first use the modules that would slow the import."""
    if name in ("hazard", "samplers", "streams"):
        return importlib.import_module(f"jaxcp.{name}")
    raise AttributeError(f"module 'jaxcp' has no attribute {name!r}")
