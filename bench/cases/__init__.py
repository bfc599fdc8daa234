"""One benchmark in each module."""
