"""The mathematics of hazard rates that change: pure functions of arrays."""
