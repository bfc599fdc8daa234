"""Posteriors of the segments' parameters, their differences and their ratios."""
