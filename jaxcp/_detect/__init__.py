"""`detect`: from settings to a `Problem`, and the choice of a method."""
