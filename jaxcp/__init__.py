"""Bayesian change-point inference in JAX."""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

# A name is imported on first use, so that a program pays only for the subjects that it needs, and
# `jaxcp --help` does not wait for JAX. A new name goes in both lists.
_NAMES_IN = {
    "_batch.api": "detect_batch",
    "_batch.folder": "read_batch",
    "_batch.result": "Batch",
    "_batch.run": "run_batch",
    "_compare.compare": "compare",
    "_compare.result": "Comparison Sensitivity",
    "_compare.sensitivity": "sensitivity",
    "_detect.detect": "detect",
    "_detect.loading": "load",
    "_engine.pruned.settings": "Pruned",
    "_errors": "InputError ReliabilityWarning",
    "_events.api": "detect_events",
    "_events.result": "EventPosterior",
    "_gradients.api": "change_probs log_evidence mean_signal",
    "_gradients.learn": "learn",
    "_gradients.result": "Learned",
    "_marginals.marginal": "Marginal",
    "_models.contract": "SegmentModel",
    "_models.normal.autoregression": "Autoregression",
    "_models.normal.normal": "Normal",
    "_models.normal.regression": "Regression",
    "_models.normal.trend": "Trend",
    "_models.proportions.binomial": "Binomial NegativeBinomial",
    "_models.proportions.categorical": "Markov Multinomial",
    "_models.ranks": "Ranks",
    "_models.rates.exponential": "Exponential",
    "_models.rates.gamma": "Gamma",
    "_models.rates.poisson": "Poisson",
    "_models.rates.shifted_exponential": "ShiftedExponential",
    "_models.robust_trend.model": "RobustTrend",
    "_posterior.influence": "Influence",
    "_posterior.posterior": "Posterior",
    "_posterior.tables": "Table",
    "_priors.changes": "Epidemic Rate",
    "_priors.conjugate": "LevelAndShift NormalInverseGamma NormalInverseWishart",
    "_priors.fractional": "Fractional ImaginarySample Intrinsic PosteriorMean",
    "_priors.hierarchical": "Hierarchical",
    "_sampling.settings": "Gibbs ReversibleJump",
    "_streams.monitor": "Monitor",
    "_streams.result": "Alarm Report",
    "_switchpoint.api": "switchpoint",
    "_switchpoint.evidence": "switchpoint_log_evidence",
    "_switchpoint.result": "Switchpoint",
    "_threshold.api": "threshold",
    "_threshold.evidence": "threshold_log_evidence",
    "_threshold.prediction": "RegimePrediction",
    "_threshold.result": "ThresholdPosterior",
}
if _typing.TYPE_CHECKING:
    from jaxcp import datasets as datasets
    from jaxcp._batch.api import detect_batch as detect_batch
    from jaxcp._batch.folder import read_batch as read_batch
    from jaxcp._batch.result import Batch as Batch
    from jaxcp._batch.run import run_batch as run_batch
    from jaxcp._compare.compare import compare as compare
    from jaxcp._compare.result import Comparison as Comparison
    from jaxcp._compare.result import Sensitivity as Sensitivity
    from jaxcp._compare.sensitivity import sensitivity as sensitivity
    from jaxcp._detect.detect import detect as detect
    from jaxcp._detect.loading import load as load
    from jaxcp._engine.pruned.settings import Pruned as Pruned
    from jaxcp._errors import InputError as InputError
    from jaxcp._errors import ReliabilityWarning as ReliabilityWarning
    from jaxcp._events.api import detect_events as detect_events
    from jaxcp._events.result import EventPosterior as EventPosterior
    from jaxcp._gradients.api import change_probs as change_probs
    from jaxcp._gradients.api import log_evidence as log_evidence
    from jaxcp._gradients.api import mean_signal as mean_signal
    from jaxcp._gradients.learn import learn as learn
    from jaxcp._gradients.result import Learned as Learned
    from jaxcp._marginals.marginal import Marginal as Marginal
    from jaxcp._models.contract import SegmentModel as SegmentModel
    from jaxcp._models.normal.autoregression import Autoregression as Autoregression
    from jaxcp._models.normal.normal import Normal as Normal
    from jaxcp._models.normal.regression import Regression as Regression
    from jaxcp._models.normal.trend import Trend as Trend
    from jaxcp._models.proportions.binomial import Binomial as Binomial
    from jaxcp._models.proportions.binomial import NegativeBinomial as NegativeBinomial
    from jaxcp._models.proportions.categorical import Markov as Markov
    from jaxcp._models.proportions.categorical import Multinomial as Multinomial
    from jaxcp._models.ranks import Ranks as Ranks
    from jaxcp._models.rates.exponential import Exponential as Exponential
    from jaxcp._models.rates.gamma import Gamma as Gamma
    from jaxcp._models.rates.poisson import Poisson as Poisson
    from jaxcp._models.rates.shifted_exponential import ShiftedExponential as ShiftedExponential
    from jaxcp._models.robust_trend.model import RobustTrend as RobustTrend
    from jaxcp._posterior.influence import Influence as Influence
    from jaxcp._posterior.posterior import Posterior as Posterior
    from jaxcp._posterior.tables import Table as Table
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
    from jaxcp._sampling.settings import Gibbs as Gibbs
    from jaxcp._sampling.settings import ReversibleJump as ReversibleJump
    from jaxcp._streams.monitor import Monitor as Monitor
    from jaxcp._streams.result import Alarm as Alarm
    from jaxcp._streams.result import Report as Report
    from jaxcp._switchpoint.api import switchpoint as switchpoint
    from jaxcp._switchpoint.evidence import switchpoint_log_evidence as switchpoint_log_evidence
    from jaxcp._switchpoint.result import Switchpoint as Switchpoint
    from jaxcp._threshold.api import threshold as threshold
    from jaxcp._threshold.evidence import threshold_log_evidence as threshold_log_evidence
    from jaxcp._threshold.prediction import RegimePrediction as RegimePrediction
    from jaxcp._threshold.result import ThresholdPosterior as ThresholdPosterior

_HOMES = {name: module for module, names in _NAMES_IN.items() for name in names.split()}
__all__ = sorted([*_HOMES, "datasets"])


def __getattr__(name: str) -> object:
    if name in ("datasets", "hazard", "samplers", "streams"):
        return _importlib.import_module(f"jaxcp.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcp' has no attribute {name!r}")
    globals()[name] = value = getattr(_importlib.import_module(f"jaxcp.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
