"""The lines of a pipe, as they arrive."""

from collections.abc import Iterator
from typing import Any

from jaxcp._errors import InputError
from jaxcp._files import source
from jaxcp._files.hints import Hints

LONGEST_LINE = 1 << 16  # bytes


def arrivals(file: Any, hints: Hints) -> Iterator[list[str]]:
    """The lines of a pipe, as many at a time as have arrived. It never waits for more."""
    rest, decoder = "", None
    while block := file.read1(LONGEST_LINE):
        if decoder is None:
            if block.startswith((b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\x93NUMPY")):
                raise InputError(
                    "Standard input is not text. Pipe lines of text, or use jaxcp detect."
                )
            encoding = hints.encoding or source.evident_encoding(block) or "utf-8"
            decoder = source.decoder(encoding, "replace")
        try:
            *lines, rest = (rest + source.visible(decoder.decode(block))).split("\n")
        except UnicodeError as error:
            raise InputError(
                f"Standard input cannot be decoded ({error}). Give --encoding."
            ) from None
        yield lines
        if len(rest) > LONGEST_LINE:
            raise InputError(
                f"Standard input has a line of over {LONGEST_LINE:,} bytes. Give one row a line."
            )
    if rest:
        yield [rest]
