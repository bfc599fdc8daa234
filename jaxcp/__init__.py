"""Bayesian change-point inference in JAX."""

import importlib as _importlib

from jaxcp import datasets
from jaxcp._batch.api import detect_batch
from jaxcp._batch.folder import read_batch
from jaxcp._batch.result import Batch
from jaxcp._batch.run import run_batch
from jaxcp._compare.compare import compare
from jaxcp._compare.result import Comparison, Sensitivity
from jaxcp._compare.sensitivity import sensitivity
from jaxcp._detect.detect import detect
from jaxcp._detect.loading import load
from jaxcp._engine.pruned.settings import Pruned
from jaxcp._errors import InputError, ReliabilityWarning
from jaxcp._events.api import detect_events
from jaxcp._events.result import EventPosterior
from jaxcp._gradients.api import change_probs, log_evidence, mean_signal
from jaxcp._gradients.learn import learn
from jaxcp._gradients.result import Learned
from jaxcp._marginals.marginal import Marginal
from jaxcp._models.contract import SegmentModel
from jaxcp._models.normal.autoregression import Autoregression
from jaxcp._models.normal.normal import Normal
from jaxcp._models.normal.regression import Regression
from jaxcp._models.normal.trend import Trend
from jaxcp._models.proportions.binomial import Binomial, NegativeBinomial
from jaxcp._models.proportions.categorical import Markov, Multinomial
from jaxcp._models.ranks import Ranks
from jaxcp._models.rates.exponential import Exponential
from jaxcp._models.rates.gamma import Gamma
from jaxcp._models.rates.poisson import Poisson
from jaxcp._models.rates.shifted_exponential import ShiftedExponential
from jaxcp._models.robust_trend.model import RobustTrend
from jaxcp._posterior.influence import Influence
from jaxcp._posterior.posterior import Posterior
from jaxcp._posterior.tables import Table
from jaxcp._priors.changes import Epidemic, Rate
from jaxcp._priors.conjugate import LevelAndShift, NormalInverseGamma, NormalInverseWishart
from jaxcp._priors.fractional import Fractional, ImaginarySample, Intrinsic, PosteriorMean
from jaxcp._priors.hierarchical import Hierarchical
from jaxcp._sampling.settings import Gibbs, ReversibleJump
from jaxcp._streams.monitor import Monitor
from jaxcp._streams.result import Alarm, Report
from jaxcp._switchpoint.api import switchpoint
from jaxcp._switchpoint.evidence import switchpoint_log_evidence
from jaxcp._switchpoint.result import Switchpoint
from jaxcp._threshold.api import threshold
from jaxcp._threshold.evidence import threshold_log_evidence
from jaxcp._threshold.prediction import RegimePrediction
from jaxcp._threshold.result import ThresholdPosterior

__all__ = [
    "Alarm",
    "Autoregression",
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
    "Ranks",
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
    "Table",
    "ThresholdPosterior",
    "Trend",
    "change_probs",
    "compare",
    "datasets",
    "detect",
    "detect_batch",
    "detect_events",
    "learn",
    "load",
    "log_evidence",
    "mean_signal",
    "read_batch",
    "run_batch",
    "sensitivity",
    "switchpoint",
    "switchpoint_log_evidence",
    "threshold",
    "threshold_log_evidence",
]

__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    """Load on first use the modules that would slow the import."""
    if name in ("hazard", "samplers", "streams"):
        return _importlib.import_module(f"jaxcp.{name}")
    raise AttributeError(f"module 'jaxcp' has no attribute {name!r}")
