"""Hazard rates that change: a step, burn-in, wear-out and the bathtub, from censored lifetimes."""

from jaxcp._hazard.api import compare, fit, gibbs_kernel
from jaxcp._hazard.batch import Fits, fit_batch
from jaxcp._hazard.comparison import Comparison
from jaxcp._hazard.evidence import log_evidence
from jaxcp._hazard.likelihood import log_likelihood
from jaxcp._hazard.result import Fit
from jaxcp._hazard.shapes import Bathtub, BurnIn, Constant, Step, WearOut, Weibull, splice

__all__ = [
    "Bathtub",
    "BurnIn",
    "Comparison",
    "Constant",
    "Fit",
    "Fits",
    "Step",
    "WearOut",
    "Weibull",
    "compare",
    "fit",
    "fit_batch",
    "gibbs_kernel",
    "log_evidence",
    "log_likelihood",
    "splice",
]
