"""Changes along a covariate."""
