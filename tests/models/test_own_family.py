"""A user's family reads every kind of column, and has parameters, a fit and predictions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpyro import distributions

import jaxcp


class Counts(jaxcp.SegmentModel, reads=["exposure"]):
    """`Poisson` under a Gamma(2, 1) prior, as a user would write it."""

    def statistics(self, row):
        exposure = jnp.ones_like(row.y) if row.exposure is None else row.exposure
        return row.y, exposure, row.y * jnp.log(exposure) - gammaln(row.y + 1)

    def log_marginal(self, statistics, power=1.0):
        events, exposure, constant = (power * part for part in statistics)
        return constant + gammaln(2 + events) - (2 + events) * jnp.log1p(exposure)

    def draw_parameters(self, key, statistics):
        return {"rate": jax.random.gamma(key, 2 + statistics[0]) / (1 + statistics[1])}

    def expected_value(self, parameters, row):
        return parameters["rate"] * (1 if row.exposure is None else row.exposure)

    def draw_observation(self, key, parameters, row):
        return jax.random.poisson(key, self.expected_value(parameters, row))


class Gains(jaxcp.SegmentModel, needs=["x"], multivariate=True):
    """Each column is its own standard normal gain times x, plus standard normal noise."""

    def statistics(self, row):
        return row.x[0] ** 2, row.x[0] * row.y, jnp.sum(row.y**2 + jnp.log(2 * jnp.pi))

    def log_marginal(self, statistics, power=1.0):
        square, cross, rest = (power * part for part in statistics)
        return (jnp.sum(cross**2 / (1 + square) - jnp.log1p(square)) - rest) / 2

    def draw_parameters(self, key, statistics):
        square, cross, _ = statistics
        noise = jax.random.normal(key, cross.shape, cross.dtype)
        return {"gain": cross / (1 + square) + noise / jnp.sqrt(1 + square)}


def test_it_answers_as_the_built_in_family_does(random):
    exposure = random.uniform(1, 3, 40)
    y = random.poisson(exposure * np.repeat([2.0, 6.0], 20))
    own, known = (
        jaxcp.detect(y, model, changes=range(2), exposure=exposure)
        for model in (Counts(), jaxcp.Poisson(prior=distributions.Gamma(2.0, 1.0)))
    )
    np.testing.assert_allclose(own.change_probs, known.change_probs, atol=1e-9)
    assert own.log_evidence == pytest.approx(known.log_evidence)
    assert own.parameter("rate", 1).mean == pytest.approx(known.parameter("rate", 1).mean, rel=0.01)
    assert own.ratio("rate").median == pytest.approx(known.ratio("rate").median, rel=0.02)
    np.testing.assert_allclose(own.fitted().mean, known.fitted().mean, rtol=0.03)
    counts = np.arange(30)
    np.testing.assert_allclose(
        own.predict(exposure=2).cdf(counts), known.predict(exposure=2).cdf(counts), atol=0.03
    )


def test_it_reads_regressors_and_several_columns(random):
    x = random.normal(size=40)
    y = x[:, None] * np.repeat([[2.0, 0.0], [-2.0, 1.0]], 20, 0) + random.normal(size=(40, 2))
    post = jaxcp.detect(y, Gains(), x=x, changes=range(2))
    assert abs(post.changes[0] - 20) <= 1
    expected = x[20:] @ y[20:] / (1 + x[20:] @ x[20:])
    np.testing.assert_allclose(post.parameter("gain", 1, given=[20]).mean, expected, atol=0.02)
    with pytest.raises(jaxcp.InputError, match="Define draw_parameters and expected_value"):
        post.fitted()
    with pytest.raises(jaxcp.InputError, match="Define draw_parameters and draw_observation"):
        post.predict(x=1.0)


def test_its_columns_are_checked():
    with pytest.raises(jaxcp.InputError, match="Gains needs x"):
        jaxcp.detect(np.ones((5, 2)), Gains())
    with pytest.raises(jaxcp.InputError, match="Counts does not use trials"):
        jaxcp.detect(np.ones(5), Counts(), trials=3)
    with pytest.raises(jaxcp.InputError, match="'exposures' is not known"):

        class Misspelt(jaxcp.SegmentModel, reads=["exposures"]):
            pass
