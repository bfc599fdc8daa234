"""Cells as numbers: their spellings and units, and a whole column of them."""
