"""Models and their families, by kind of data. `contract.py` is what the algorithms see."""
