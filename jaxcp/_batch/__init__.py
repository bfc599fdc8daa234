"""`detect_batch`: many series at once."""
