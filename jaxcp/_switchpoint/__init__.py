"""`switchpoint`: lines that meet."""
