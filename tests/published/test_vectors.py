"""The published figures for several columns and correlated errors, and component analysis."""

import json

import numpy as np
import pytest

import jaxcp
from examples.papers import vector


def computed(rows):
    return {quantity: value for _, quantity, _, value in rows}


def test_skulls():
    found = computed(vector.skulls())
    assert found["one change, p(60)"] == ".8369"
    assert found['the same, prior="limit"'] == ".8399"
    assert found["influence at 60"] == ".3551 .0947 .4167 .1336"
    counts = [float(value) for value in found["counts 1, 2 at b = 7/150"].split()]
    assert counts == pytest.approx([0.9685, 0.0315], abs=1.01e-4)
    assert found["given two, (60, 90) and (60, 120)"] == ".8200 .1641"
    assert found["exchangeable, influence at 60"] == ".3549 .0954 .4152 .1345"


def test_colorado():
    assert list(computed(vector.colorado()).values()) == ["24", "20 34", "20 26 34"]


def test_british_exports():
    # By dense linear algebra over all of (-1, 1). The printed .529 needs a grid that stops short.
    found = computed(vector.exports())
    assert found["mean of rho, no change"] == ".5302"
    assert found["mean of rho, one change"] == ".4723"


def test_components_of_a_regression_are_the_t_statistics_of_the_differences(random):
    x = random.normal(size=(40, 2))
    y = x @ [1, 1] + 3 * x[:, 1] * (np.arange(40) >= 20) + random.normal(size=40)
    model = jaxcp.Regression(vary="coefficients", prior="reference")
    found = jaxcp.detect(y, model, x=x, changes=1).components(given=[20])
    design = np.column_stack([np.ones(40), x])
    design = np.column_stack([design, design * (np.arange(40) >= 20)[:, None]])
    line, (residual,), *_ = np.linalg.lstsq(design, y)
    variances = np.linalg.inv(design.T @ design).diagonal() * residual / (40 - 6 - 2)
    expected = (line / np.sqrt(variances))[3:]
    np.testing.assert_allclose(found.standardised, expected)
    np.testing.assert_allclose(found.influence, abs(expected) / abs(expected).sum())
    assert found.prob_increase[2] > 0.999
    assert json.loads(json.dumps(found.to_dict()))["component"] == found.labels
    assert "influence" in found.summary()
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert len(found.plot().patches) == 3
    pyplot.close("all")
