"""Segment models: one contract, and a family in each file."""
