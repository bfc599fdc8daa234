"""Schoeman's chapter 5: a step in the hazard of relapse, and a bathtub for electronic failures."""

from collections.abc import Iterator

import jaxcp
from jaxcp import hazard

Row = tuple[str, str, str, str]


def _leukemia() -> Iterator[Row]:
    example, trial = "Schoeman 5.4.1, leukemia", jaxcp.datasets.load("leukemia")
    shapes = {
        "none": hazard.Constant(prior="reference"),
        "step": hazard.Step(prior="reference"),
        "weibull": hazard.Weibull("down", prior="reference"),
    }
    found = hazard.compare(
        trial["days"], shapes, trial["relapsed"], bayes_factor=jaxcp.Fractional(2 / 84)
    )
    step = found["step"]
    rates = " ".join(f"{step.parameter(name).mean * 1e3:.3f}" for name in ("rate1", "rate2"))
    low, high = step.parameter("ratio").hpd(0.95)[0]
    yield example, "mode of tau", "697", f"{step.parameter('tau').mode:.0f}"
    yield example, "mean of tau", "not printed", f"{step.parameter('tau').mean:.1f}"
    yield (
        example,
        "Bayes factor for no change",
        "0.0628",
        f"{found.bayes_factor('none', 'step'):.4f}",
    )
    yield example, "means of the rates, times 1,000", "2.005 0.336", rates
    yield example, "95% HPD set of their ratio", "0.007 0.393", f"{low:.3f} {high:.3f}"
    against = f"{found.bayes_factor('step', 'weibull'):.1f}"
    yield example, "Bayes factor for the step against a falling Weibull", "53.64", against


def _electronic() -> Iterator[Row]:
    example = "Schoeman 5.4.2, electronic failures"
    kinds = {
        "constant": hazard.Constant,
        "step": hazard.Step,
        "wear-out": hazard.WearOut,
        "bathtub": hazard.Bathtub,
    }
    shapes = {name: kind(prior="reference") for name, kind in kinds.items()}
    tens = (
        jaxcp.datasets.load("electronic_failures")["hours"] / 10
    )  # the unit of the printed lambda
    found = hazard.compare(tens, shapes, bayes_factor=jaxcp.Fractional(3 / 107))
    printed = {"tau1": "46.9", "tau2": "95.5", "beta1": "0.776", "beta2": "11.8", "scale": "0.207"}
    for name, value in printed.items():
        mean = found["bathtub"].parameter(name).mean * (10 if name.startswith("tau") else 1)
        yield example, f"mean of {name}", value, f"{mean:.3g}"
    for name, value in {"wear-out": "3.79", "step": "1.3e+03", "constant": "1.2e+09"}.items():
        factor = f"{found.bayes_factor('bathtub', name):.3g}"
        yield example, f"Bayes factor for the bathtub against {name}", value, factor


def rows() -> Iterator[Row]:
    """(example, quantity, printed, computed)."""
    yield from _leukemia()
    yield from _electronic()
