"""Posteriors of hazard shapes: the grids that the host steers, and what they report."""
