"""From the cells' marginal likelihoods to the posterior.

P(cell | y) is in proportion to the cell's prior mass times its m (Pole and Smith, section 2).
"""

from typing import Any

import numpy as np

from jaxcp._errors import InputError, warn
from jaxcp._models.contract import Row
from jaxcp._models.normal.regression import Regression
from jaxcp._numerics.host import Floats, Indices
from jaxcp._threshold.likelihood import Design, Likelihood
from jaxcp._threshold.result import ThresholdData, ThresholdPosterior
from jaxcp._threshold.splits import Splits, ThresholdGrid, Wedges

_MOST_REFINEMENTS = 4


def unidentified(source: ThresholdData, design: Design, members: Any) -> str | None:
    """Which column the reference prior cannot identify, among each regime's `members`."""
    if design.prior != "reference":
        return None
    model = Regression(intercept=design.intercept, prior="reference")
    for j, (x, rows) in enumerate(zip(design.x, members, strict=True)):
        rules = model._rules(Row(design.y[rows], x[rows])) if x.shape[1] else []
        for column, rule in enumerate(rules):
            if not np.all(rule.holds):
                name, labels = "x_above" if j and not source.same else "x", source.names[j]
                name += f" ({labels[column]!r})" if labels else ""
                return rule.requirement.replace(" of x ", f" of {name} ", 1)
    return None


def _report_lost(
    source: ThresholdData, design: Design, cells: Splits, lost: Indices, total: int
) -> None:
    members = cells.regimes(lost[:1]) == np.arange(2)[:, None]
    column = unidentified(source, design, members)
    cause = (
        f"within a regime {column}" if column else 'a regime is fitted exactly. Use prior="auto".'
    )
    if len(lost) == total:
        raise InputError(f"No split has a finite marginal likelihood, because {cause}")
    warn(f"{len(lost)} of {total} splits have no finite marginal likelihood, because {cause}")


def _normalised(cells: Splits, chosen: Indices, scores: Floats) -> tuple[Floats, float]:
    """Each cell's probability and the log evidence, with the prior confined to `chosen`."""
    prior = cells.weights[chosen]
    joint = scores + np.log(prior)
    peak = joint.max()
    mass, probs = np.exp(joint - peak), np.zeros(len(cells.weights))
    probs[chosen] = mass / mass.sum()
    return probs, float(peak + np.log(mass.sum()) - np.log(prior.sum()))


def solve(
    source: ThresholdData,
    design: Design,
    cells: Splits,
    likelihood: Likelihood,
    chosen: Indices,
    dual: bool,
) -> ThresholdPosterior:
    """The posterior over the `chosen` cells. `dual` folds pi and -pi together."""
    scores = likelihood.scores(chosen)
    if np.any(scores == np.inf):
        raise InputError(
            'Two regimes fit y exactly, so prior="reference" has no posterior. Use prior="auto".'
        )
    valid = scores > -np.inf
    diagnostics: dict[str, Any] = {"splits": len(chosen), "lost": int(np.sum(~valid))}
    if not valid.all():
        _report_lost(source, design, cells, chosen[~valid], len(chosen))
        chosen, scores = chosen[valid], scores[valid]
    probs, log_evidence = _normalised(cells, chosen, scores)
    if isinstance(cells, Wedges):
        kept = cells.orient(probs, dual)[chosen]
        chosen, diagnostics["folded"] = chosen[kept], dual
        probs, log_evidence = _normalised(cells, chosen, scores[kept])
    for _ in range(_MOST_REFINEMENTS):
        if not likelihood.refine(probs):
            break
        probs, log_evidence = _normalised(cells, chosen, likelihood.scores(chosen))
    return ThresholdPosterior(
        source,
        design,
        cells,
        likelihood,
        probs,
        None if design.prior == "reference" else log_evidence,
        "grid" if isinstance(cells, ThresholdGrid) else likelihood.method,
        diagnostics | likelihood.diagnostics(probs),
    )
