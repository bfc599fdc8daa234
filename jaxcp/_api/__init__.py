"""Entry points: they check host data, choose a method and build the result."""
