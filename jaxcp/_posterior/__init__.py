"""`Posterior`: the questions that are asked of a `Solution`."""
