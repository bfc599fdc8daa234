"""Host code that turns a `Problem` into a `Solution`."""
