"""Normal linear models in which a ratio of variances must be integrated numerically."""
