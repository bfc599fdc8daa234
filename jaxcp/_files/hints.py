"""What a user can say about a file that the file does not say itself."""

from collections.abc import Callable
from typing import NamedTuple


class Hints(NamedTuple):
    """Each field is a flag of the command line. None leaves it to the file."""

    tell: Callable[[str], None]  # receives each choice that the reader made for the user
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
