"""One benchmark in each module, by subject. No two share a name, which also names the results."""
