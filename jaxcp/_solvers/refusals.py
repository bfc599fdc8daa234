"""The errors that only inference itself can find."""

import numpy as np

from jaxcp._errors import InputError


def exact_fit() -> InputError:
    """The error for a series that leaves an improper prior no noise to measure."""
    return InputError(
        "y is fitted exactly, with no noise left, so its marginal likelihood under an improper "
        'prior is infinite. Use prior="auto".'
    )


def require_numbers(log_weight: float) -> None:
    """Refuse a result that overflowed."""
    if np.isnan(log_weight) or log_weight == np.inf:
        raise InputError(
            "The marginal likelihood of y is not a number: the data or the prior are too large "
            'or too small for the precision. Rescale them, or use dtype="float64".'
        )
