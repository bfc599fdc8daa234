"""The speed of the core calls, and of starting and reading."""
