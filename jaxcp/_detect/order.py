"""Noticing that a regression changes along x, and not along the rows."""

import numpy as np

from jaxcp._errors import warn
from jaxcp._inputs.series import Data
from jaxcp._models.normal.regression import Regression
from jaxcp._numerics.host import Floats
from jaxcp._numerics.joined_lines import JoinedLines
from jaxcp._posterior.posterior import Posterior

_FEWEST, _MOST = 12, 20_000  # rows: fewer tell nothing, and more are thinned
_PLACES = np.linspace(0.1, 0.9, 33)  # quantiles of x
_DECISIVE = 12.0  # the log of a likelihood ratio
_GAIN = 0.8  # the bend must leave no more than this share of the squares


def point_to_switchpoint(data: Data, post: Posterior) -> None:
    """Warn if the rows are not in the order of x, and a bend in x beats the changes found."""
    rows = data.rows
    if not isinstance(data.model, Regression) or rows.x.shape[1] != 1 or rows.weights is not None:
        return
    kept = np.arange(0, len(rows.y), -(-len(rows.y) // _MOST))
    x, y = rows.x[kept, 0], rows.y[kept]
    if len(x) < _FEWEST or np.all(x[1:] >= x[:-1]) or np.all(x[1:] <= x[:-1]):
        return
    order, u = np.argsort(x), (x - x.min()) / np.ptp(x)
    lines, knots = JoinedLines(u[order], _around_line(u, y)[order]), np.quantile(u, _PLACES)[None]
    edges = lines.edges(knots)
    roomy = np.diff(edges, axis=0).min(0) >= 2
    fits = np.where(roomy, lines.residuals(knots, edges), np.inf)

    def beats(squares: float) -> bool:
        real = squares > 1e-20 * np.sum((y - y.mean()) ** 2)
        return bool(real and fits.min() < squares * min(_GAIN, np.exp(-2 * _DECISIVE / len(x))))

    if not beats(lines.total):  # which spares most series the point estimate
        return
    cuts = np.unique(np.searchsorted(data.timeline.present[kept], post.changes))
    parts = (part for part in np.split(np.stack([u, y]), cuts, 1) if part.size)
    if beats(sum(float(np.sum(_around_line(*part) ** 2)) for part in parts)):
        place = x.min() + np.ptp(x) * knots[0, np.argmin(fits)]
        warn(
            f"A bend near x = {place:.4g} fits y much better than changes along the rows, which "
            "are not in the order of x. To find where the slope changes, use "
            "jaxcp.switchpoint(y, x)."
        )


def _around_line(u: Floats, y: Floats) -> Floats:
    u, y = u - u.mean(), y - y.mean()
    return y - u * (u @ y) / (u @ u or 1)
