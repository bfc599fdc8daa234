"""The error and the warning that jaxcp raises."""

import inspect
import warnings

_OWN = "jaxcp.", "functools"  # whose frames a warning skips


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the remedy."""


class ReliabilityWarning(UserWarning):
    """There is an answer, and a reason to doubt it. The message names the remedy."""


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning`, at the line that called jaxcp."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OWN):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse a setting that is not one of `choices`."""
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{name}={value!r} is not known. Use one of {listed}.")
