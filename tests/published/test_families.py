"""The published figures for counts, labels, lifetimes and Bayes factors."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
PAPER = runpy.run_path(str(EXAMPLES / "papers" / "families.py"))

# Where the printed figure is not reproduced: the values that the manual gives, in order.
DIFFERENT = {
    "lindisfarne": ["0.0334 0.0381"],
    "ashes": ["0.2932", "0.626"],
    "hus": [],
    "coal": ["0.2384", "[124, 186] 0.0807"],
    "stanford_heart": ["0.6545 0.0276", "0.2166 0.0740"],
    "intrinsic_regressions": [
        *("0.4921 0.2520", "0.7266 0.1428", "0.7573 0.1248"),
        *("0.5984 0.0949", "0.8881 0.0368", "0.9053 0.0321"),
    ],
    "cotton": ["0.0002 0.0024 0.0031 0.9943"],
}


@pytest.mark.parametrize("example", DIFFERENT)
def test_rows(example):
    rows = list(PAPER[example]())
    assert [row for row in rows if row[2] != row[3] and "(differs)" not in row[1]] == []
    assert [row[3] for row in rows if "(differs)" in row[1]] == DIFFERENT[example]


def test_skulls_from_drawn_training_samples():
    found = [[float(p) for p in row[3].split()] for row in PAPER["intrinsic_skulls"]()]
    np.testing.assert_allclose(np.array(found)[:, 2], [0.8306, 0.8310, 0.8251], atol=0.01)


def test_the_script_prints_each_module(tmp_path, monkeypatch, capsys):
    (tmp_path / "one.py").write_text("def rows():\n    yield 'example', 'p', '0.1', '0.2'\n")
    main = runpy.run_path(str(EXAMPLES / "published.py"))["main"]
    monkeypatch.setattr(sys, "argv", ["published.py"])
    main(tmp_path)
    words = "== one == example p printed 0.1 computed 0.2"
    assert " ".join(capsys.readouterr().out.split()) == words
