"""Users' arrays, labels and missing rows."""
