"""The approximate recursion for long series."""
