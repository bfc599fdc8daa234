"""`Marginal`, the posterior of one quantity, and its kinds."""
