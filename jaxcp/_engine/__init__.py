"""The recursions over segmentations, as pure JAX functions of fixed-shape arrays."""
