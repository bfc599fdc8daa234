"""Seasons: finding their periods, fitting them, and taking them out of a series."""
