"""Markov chain samplers as pure functions. `jaxcp.samplers` adapts them to NumPyro."""
