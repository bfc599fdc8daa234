"""`Normal`, `Regression` and `Trend`."""
