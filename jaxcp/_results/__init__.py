"""What inference returns, on the host."""
