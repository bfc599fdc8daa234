"""`detect_events`: changes in the rate of a Poisson process."""
