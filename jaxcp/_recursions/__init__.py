"""Inference as pure functions of fixed-shape arrays."""
