"""`RobustTrend`, the default model for measurements."""
