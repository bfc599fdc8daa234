"""`Posterior.intersection`: where two free lines cross."""
