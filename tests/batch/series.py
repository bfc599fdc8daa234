"""64 series of 100, whose mean rises at row 40."""

import numpy as np

SERIES = np.random.default_rng(0).normal(size=(64, 100)) + (np.arange(100) >= 40)
