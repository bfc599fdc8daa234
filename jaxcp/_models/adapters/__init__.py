"""Families made from other families."""
