"""Changes in a hazard rate."""
