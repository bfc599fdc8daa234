"""What each change did: the signal and the parameters on its two sides."""
