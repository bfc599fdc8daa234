"""Models and their families, by kind of data. `contract.py` is what the algorithms see.

In the formulas, m is one segment's marginal likelihood and n its number of rows. Raising the
likelihood to a `power` multiplies every sum over rows by it. "Schoeman" is the thesis of 2000, and
`docs/papers.md` has the full references.
"""
