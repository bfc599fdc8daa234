"""What a user can say about a file that the file does not say itself."""

from collections.abc import Callable, Sequence
from typing import NamedTuple


class Hints(NamedTuple):
    """Each field is a flag of the command line. None leaves it to the file."""

    tell: Callable[[str], None]  # receives each choice that the reader made for the user
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header: str | None = None  # "yes", "no", or the number of the line with the names
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    turn: str | None = None


def listed(items: Sequence[object], most: int = 8) -> str:
    """Some items for a message, and how many more there are."""
    shown = ", ".join(
        text if len(text := str(item)) <= 60 else f"{text[:57]}..." for item in items[:most]
    )
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")
