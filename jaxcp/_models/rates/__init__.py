"""Families with a gamma prior on a rate: counts and lifetimes."""
