"""Hazard rates that change: a step, burn-in, wear-out and the bathtub, from censored lifetimes."""

from jaxcp._hazard.api import compare, fit, gibbs_kernel
from jaxcp._hazard.comparison import Comparison
from jaxcp._hazard.likelihood import log_likelihood
from jaxcp._hazard.result import Fit
from jaxcp._hazard.shapes import Bathtub, BurnIn, Constant, Step, WearOut, Weibull

__all__ = [
    "Bathtub",
    "BurnIn",
    "Comparison",
    "Constant",
    "Fit",
    "Step",
    "WearOut",
    "Weibull",
    "compare",
    "fit",
    "gibbs_kernel",
    "log_likelihood",
]
