"""`threshold`: regressions whose regime depends on a covariate."""
