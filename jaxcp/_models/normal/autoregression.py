"""`Autoregression`: y[t] = intercept + the sum over l of A[l] y[t - l] + normal noise.

Given the first `order` rows, this is a regression of q columns on their lags, with a conjugate
prior: covariance ~ InverseWishart(df, S0), and normal coefficients that it scales. Let P be the
products of the regressors and S the residual products, the prior's included. Then

    log m = q/2 log(|P0| / |P|) - q n/2 log pi + log Gamma_q((df + n)/2) - log Gamma_q(df/2)
            + df/2 log |S0| - (df + n)/2 log |S|.

For one column it is the m of `conjugate`. Both determinants are products of the pivots of one
elimination.
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp import _checks
from jaxcp._errors import InputError
from jaxcp._models.contract import Conditional, Model, Row, SegmentModel, Series
from jaxcp._models.normal import auto_prior
from jaxcp._models.normal.coefficients import Coefficients, conjugate, normal_terms
from jaxcp._models.normal.multivariate import whitening
from jaxcp._models.normal.multivariate.conjugate import inverse_wishart_root, log_multigamma
from jaxcp._models.normal.multivariate.whitening import Frame
from jaxcp._numerics import least_squares, moments
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.special import log
from jaxcp._numerics.trees import static
from jaxcp._numerics.triangular import cholesky, invert_lower
from jaxcp._priors.conjugate import NormalInverseGamma, NormalInverseWishart

MAX_VARIABLES = 64  # columns x (order + 1)


class Lags(NamedTuple):
    """The rows before one row, the latest first, and how many of them exist."""

    values: Array  # (order, columns)
    known: Array


class Autoregression(Model):
    """Each row depends on the `order` rows before it, with coefficients and noise that change.

    It finds changes in dynamics or frequency, in one column or several. The first `order` rows are
    taken as given, and the lags of a segment's first rows come from the segment before it.

    Args:
        order: How many lags. An oscillation needs two for each frequency.
        prior: "auto"; for one column a `NormalInverseGamma` on the intercept and then each lag's
            coefficient; or for several a `NormalInverseWishart`, whose mean is the intercepts'.

    >>> import jaxcp, numpy as np
    >>> y = np.sin(np.cumsum(np.repeat([0.3, 0.9], 60)))
    >>> y += np.random.default_rng(0).normal(0, 0.02, 120)
    >>> jaxcp.detect(y, jaxcp.Autoregression(2), changes=1).changes
    array([60])
    """

    order: int = static(default=1)
    prior: Any = "auto"
    _vector: ClassVar[bool] = True
    _recalls: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not _checks.is_count(self.order) or not 1 <= self.order < MAX_VARIABLES:
            raise InputError(
                f"order={self.order!r} is out of range. Give a whole number, 1 to "
                f"{MAX_VARIABLES - 1}."
            )
        vars(self)["order"] = int(self.order)
        accepted = "auto", NormalInverseGamma, NormalInverseWishart
        _checks.require_prior("Autoregression", self.prior, *accepted)
        if isinstance(self.prior, list | tuple) or not getattr(self.prior, "scaled", True):
            raise InputError("Autoregression takes one prior for all segments, with scaled=True.")

    def _annotated(self, series: Series) -> Series:
        y = series.rows.y.reshape(series.length, -1)
        if y.shape[1] * (self.order + 1) > MAX_VARIABLES:
            raise InputError(
                f"y has {y.shape[1]} columns and order is {self.order}, but columns x (order + 1) "
                f"can be at most {MAX_VARIABLES}. Lower the order, or choose fewer columns."
            )
        position = jnp.arange(series.length)
        earlier = jnp.maximum(position[:, None] - jnp.arange(1, self.order + 1)[None], 0)
        lags = Lags(y[earlier], jnp.minimum(position, self.order).astype(y.dtype))
        return series._replace(rows=series.rows._replace(derived=lags))

    def _bind(self, series: Series) -> SegmentModel:
        series = self._annotated(series)
        y = series.rows.y.reshape(series.length, -1)
        columns, prior, zero = y.shape[1], self.prior, jnp.zeros((), y.dtype)
        if isinstance(prior, str):
            return self._scaled_from(
                series._replace(rows=series.rows._replace(y=y)), series.rows.y.ndim > 1
            )
        if isinstance(prior, NormalInverseGamma) != (columns == 1):
            raise InputError(
                f"y has {columns} column(s). Autoregression takes a NormalInverseGamma for one, "
                "and a NormalInverseWishart for several."
            )
        slopes, identity = columns * self.order, jnp.eye(columns, dtype=y.dtype)
        if columns == 1:
            terms = normal_terms(prior.mean, prior.precision, slopes + 1, y.dtype)
            weight, mean, scatter = least_squares.unpack(
                conjugate(Coefficients(slopes), *terms).imaginary
            )
            scatter, df = scatter.at[-1, -1].add(2 * jnp.squeeze(prior.scale)), 2 * prior.shape
        else:
            if not isinstance(prior.df, jax.core.Tracer) and prior.df <= columns - 1:
                raise InputError(f"The prior's df must be above {columns - 1}. Raise it.")
            weight, df = zero + prior.precision, prior.df
            mean = jnp.pad(_checks.vector("The prior's mean", prior.mean, columns), (slopes, 0))
            scatter = jnp.pad(
                _checks.matrix("The prior's scale", prior.scale, columns), (slopes, 0)
            )
            scatter += jnp.diag(weight * (jnp.arange(slopes + columns) < slopes))
        frame = whitening.frame(0 * identity[0], identity)
        imaginary = least_squares.pack(weight, mean, scatter)
        return LagRegression(frame, imaginary, zero + df, self.order, series.rows.y.ndim > 1)

    def _scaled_from(self, series: Series, vector: bool) -> SegmentModel:
        """Each coefficient of lag l is about Normal(0, 1 / l), in units of the columns' noise."""
        frame = whitening.around_noise(series)
        z = jax.vmap(frame.inward)(series.rows.y)
        lags = jax.vmap(jax.vmap(frame.inward))(series.rows.derived.values)
        x, flat = lags.reshape(series.length, -1), Coefficients(lags[0].size)
        # Rolled, so that the rows that lack lags fall into the padding.
        x, z = (jnp.roll(a, -self.order, 0) for a in (x, z))
        size = jnp.maximum(series.size - self.order, 1)
        found = jax.vmap(lambda y: auto_prior.linear_scales(flat, Series(Row(y, x), size)), 1)(z)
        noise = jnp.where(frame.kept > 0, found.noise, 1)
        weight = jnp.min(jnp.where(frame.kept > 0, found.precision, 1))
        steps = jnp.arange(1, self.order + 1, dtype=z.dtype)
        diagonal = jnp.concatenate([jnp.outer(steps, noise).ravel(), (frame.rank + 1) * noise])
        imaginary = least_squares.pack(weight, 0 * diagonal, jnp.diag(diagonal))
        return LagRegression(frame, imaginary, 2 * frame.rank, self.order, vector)

    def _moved(self, offset: Any) -> Model | None:
        return self if isinstance(self.prior, str) else None


class _Posterior(NamedTuple):
    """In y's own units, coefficients = `mean` + (a root of the covariance) @ noise @ `root`."""

    mean: Array  # (columns, 1 + lags)
    root: Array
    df: Array
    scale: Array  # of the covariance, in the frame


class LagRegression(SegmentModel):
    """The prior is the `imaginary` rows of [lags, y], in the coordinates of `frame`."""

    frame: Frame
    imaginary: Moments
    df: Array
    order: int = static()
    vector: bool = static()  # whether y has an axis of columns
    _commutative: ClassVar[bool] = True

    @property
    def _columns(self) -> int:
        return self.frame.kept.shape[-1]

    @property
    def _cost(self) -> float:  # type: ignore[override]
        return max(4.0, (self._columns * (self.order + 1)) ** 3 / 4)

    @property
    def _min_size(self) -> int:
        return self.order + 1  # so that the first segment has a row to score

    def _ahead(self, row: Row, steps: ArrayLike) -> Row:
        values, known = row.derived
        values = jnp.concatenate([row.y.reshape(1, -1), values[:-1]])
        return row._replace(derived=Lags(values, jnp.minimum(known + 1, self.order)))

    def statistics(self, row: Row) -> Moments:
        rows = jnp.concatenate([row.derived.values, row.y.reshape(1, -1)])
        z = jax.vmap(self.frame.inward)(rows).ravel()
        scored = (row.derived.known >= self.order).astype(z.dtype)
        return least_squares.pack(scored, z * scored, jnp.zeros(z.shape * 2, z.dtype))

    def merge(self, left: Moments, right: Moments) -> Moments:
        return moments.merge(left, right)

    def _determinants(self, data: Moments) -> tuple[Array, Array]:
        """log |P| and log |S|. A column that the frame leaves out has no part in the second."""
        if isinstance(data.mean, tuple):
            leading, last, _ = moments.eliminate(data.scatter)
        else:
            found = least_squares.factor(*data)
            leading, last = tuple(found.pivots), found.residual
        floor = moments.rounding(data.scatter[-1][-1])
        logs = [log(pivot) for pivot in (*leading, jnp.maximum(last, floor))]
        own = map(jnp.multiply, self.frame.kept, logs[-self._columns :])
        return sum(logs[: -self._columns], log(data.weight)), functools.reduce(jnp.add, own)

    def _updated(self, data: Moments, power: ArrayLike) -> Moments:
        return moments.merge(self.imaginary, least_squares.weighted(data, power))

    def log_marginal(self, statistics: Moments, power: ArrayLike = 1.0) -> Array:
        def normaliser(data: Moments, df: Array) -> Array:
            regressors, residuals = self._determinants(data)
            gammas = log_multigamma(df, self.frame.rank, self._columns)
            return gammas - (self.frame.rank * regressors + df * residuals) / 2

        rows = power * statistics.weight
        units = rows * (self.frame.log_jacobian - self.frame.rank * math.log(math.pi) / 2)
        after = normaliser(self._updated(statistics, power), self.df + rows)
        return after - normaliser(self.imaginary, self.df) + units

    def _posterior(self, data: Moments) -> _Posterior:
        weight, mean, scatter = least_squares.unpack(self._updated(data, 1.0))
        lags, frame = self.order * self._columns, self.frame
        lower = cholesky(scatter + jnp.diag(moments.rounding(jnp.diag(scatter))))
        # With d = (1, lags in y's units), `inward` @ d is the lags in the frame, from their mean.
        whiten = jnp.kron(jnp.eye(self.order, dtype=mean.dtype), frame.whiten)
        origin = whiten @ jnp.tile(frame.centre, self.order) + mean[:lags]
        inward = jnp.concatenate([-origin[:, None], whiten], 1)
        root = invert_lower(lower[:lags, :lags]) @ inward
        first = (jnp.arange(lags + 1) == 0).astype(mean.dtype)
        line = frame.colour @ lower[lags:, :lags] @ root
        line += jnp.outer(frame.centre + frame.colour @ mean[lags:], first)
        root = jnp.concatenate([first[None] / jnp.sqrt(weight), root])
        return _Posterior(
            line, root, self.df + data.weight, lower[lags:, lags:] @ lower[lags:, lags:].T
        )

    def _shaped(self, by_column: Any) -> Any:
        """Arrays whose first axis is the columns, without that axis if y has none."""
        return by_column if self.vector else jax.tree.map(lambda leaf: leaf[0], by_column)

    def _margins(self, found: _Posterior) -> tuple[Array, Array]:
        """Each column's variance is the second over a chi-square with the first's freedom."""
        scale = jnp.einsum("ij,jk,ik->i", self.frame.colour, found.scale, self.frame.colour)
        return found.df - self.frame.rank + 1, scale

    def _conditional(self, segments: Moments, used: Array) -> Conditional:
        def one(data: Moments) -> dict[str, Law]:
            found = self._posterior(data)
            df, scale = self._margins(found)
            width = jnp.sqrt(jnp.outer(scale / df, jnp.sum(found.root**2, 0)))
            coefficients = law("t", df=df, loc=found.mean, scale=width)
            variance = law("invgamma", a=df / 2, scale=scale / 2)
            return self._shaped({"coefficients": coefficients, "variance": variance})

        return Conditional(jax.vmap(one)(segments))

    def _predictive(self, segments: Moments, used: Array, row: Row) -> Conditional:
        def one(data: Moments) -> Law:
            found, design = self._posterior(data), _design(row)
            df, scale = self._margins(found)
            width = jnp.sqrt(scale / df * (1 + jnp.sum((found.root @ design) ** 2)))
            return self._shaped(law("t", df=df, loc=found.mean @ design, scale=width))

        return Conditional({"y": jax.vmap(one)(segments)})

    def draw_parameters(self, key: Array, statistics: Moments) -> dict[str, Array]:
        found, keys = self._posterior(statistics), jax.random.split(key)
        root = self.frame.colour @ inverse_wishart_root(
            keys[0], found.df, found.scale, self.frame.kept
        )
        noise = jax.random.normal(keys[1], found.mean.shape, root.dtype)
        drawn = {
            "coefficients": found.mean + root @ noise @ found.root,
            "variance": jnp.sum(root**2, 1),
        }
        return drawn | {"covariance": root @ root.T} if self.vector else self._shaped(drawn)

    def expected_value(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["coefficients"] @ _design(row)

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        width = jnp.sqrt(parameters["variance"])
        return law("norm", loc=self.expected_value(parameters, row), scale=width)


def _design(row: Row) -> Array:
    """1, and then the lags."""
    return jnp.pad(row.derived.values.ravel(), (1, 0), constant_values=1)
