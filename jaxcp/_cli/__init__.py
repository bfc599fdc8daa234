"""The `jaxcp` command."""
