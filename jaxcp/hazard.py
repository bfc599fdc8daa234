"""Hazard rates that change: a step, burn-in, wear-out and the bathtub, from censored lifetimes."""

from jaxcp._api.hazard import compare, fit, gibbs_kernel
from jaxcp._hazard.likelihood import log_likelihood
from jaxcp._hazard.shapes import Bathtub, BurnIn, Constant, Step, WearOut, Weibull
from jaxcp._results.hazard.comparison import Comparison
from jaxcp._results.hazard.fit import Fit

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
