"""The models that `detect` is given by name."""
