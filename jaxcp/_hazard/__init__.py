"""`hazard.fit` and `hazard.compare`: hazard rates that change."""
