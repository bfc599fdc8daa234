"""Normal linear models with AR(1) errors."""
