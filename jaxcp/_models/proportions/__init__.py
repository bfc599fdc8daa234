"""Families with a beta or Dirichlet prior: successes and categories."""
