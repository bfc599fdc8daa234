"""Priors on parameters and on segmentations, and the Bayes factors that go with them."""
