"""Bayesian change-point inference in JAX."""

import importlib as _importlib

from jaxcp import datasets
from jaxcp._api.batch import detect_batch
from jaxcp._api.compare import compare
from jaxcp._api.detect import detect
from jaxcp._api.events import detect_events
from jaxcp._api.learn import learn
from jaxcp._api.monitor import Monitor
from jaxcp._api.pure import change_probs, log_evidence, mean_signal
from jaxcp._api.sensitivity import sensitivity
from jaxcp._api.switchpoint import switchpoint
from jaxcp._api.threshold import threshold
from jaxcp._errors import InputError, ReliabilityWarning
from jaxcp._models.binomial import Binomial, NegativeBinomial
from jaxcp._models.categorical import Markov, Multinomial
from jaxcp._models.contract import SegmentModel
from jaxcp._models.exponential import Exponential
from jaxcp._models.gamma import Gamma
from jaxcp._models.normal import Normal
from jaxcp._models.poisson import Poisson
from jaxcp._models.regression import Regression
from jaxcp._models.robust import RobustTrend
from jaxcp._models.shifted import ShiftedExponential
from jaxcp._models.trend import Trend
from jaxcp._priors.changes import Epidemic, Rate
from jaxcp._priors.conjugate import LevelAndShift, NormalInverseGamma, NormalInverseWishart
from jaxcp._priors.fractional import Fractional, ImaginarySample, Intrinsic, PosteriorMean
from jaxcp._priors.hierarchical import Hierarchical
from jaxcp._recursions.pruned import Pruned
from jaxcp._results.batch import Batch
from jaxcp._results.comparison import Comparison, Sensitivity
from jaxcp._results.components import Influence
from jaxcp._results.events import EventPosterior
from jaxcp._results.learned import Learned
from jaxcp._results.marginal import Marginal
from jaxcp._results.posterior import Posterior
from jaxcp._results.report import Alarm, Report
from jaxcp._results.switchpoint import Switchpoint
from jaxcp._results.threshold.posterior import ThresholdPosterior
from jaxcp._results.threshold.prediction import RegimePrediction
from jaxcp._sampling.settings import Gibbs, ReversibleJump

__all__ = [
    "Alarm",
    "Batch",
    "Binomial",
    "Comparison",
    "Epidemic",
    "EventPosterior",
    "Exponential",
    "Fractional",
    "Gamma",
    "Gibbs",
    "Hierarchical",
    "ImaginarySample",
    "Influence",
    "InputError",
    "Intrinsic",
    "Learned",
    "LevelAndShift",
    "Marginal",
    "Markov",
    "Monitor",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "NormalInverseGamma",
    "NormalInverseWishart",
    "Poisson",
    "Posterior",
    "PosteriorMean",
    "Pruned",
    "Rate",
    "RegimePrediction",
    "Regression",
    "ReliabilityWarning",
    "Report",
    "ReversibleJump",
    "RobustTrend",
    "SegmentModel",
    "Sensitivity",
    "ShiftedExponential",
    "Switchpoint",
    "ThresholdPosterior",
    "Trend",
    "change_probs",
    "compare",
    "datasets",
    "detect",
    "detect_batch",
    "detect_events",
    "learn",
    "log_evidence",
    "mean_signal",
    "sensitivity",
    "switchpoint",
    "threshold",
]

__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    """Load on first use the modules that would slow the import."""
    if name in ("hazard", "samplers", "streams"):
        return _importlib.import_module(f"jaxcp.{name}")
    raise AttributeError(f"module 'jaxcp' has no attribute {name!r}")
