"""`compare` and `sensitivity`: what changed, and how far the prior decides it."""
