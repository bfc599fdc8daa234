"""Threshold switching: the splits of the rows, their likelihoods and the posterior."""
