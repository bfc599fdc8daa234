"""The numbers of a column that arrives cell by cell."""

from collections.abc import Sequence
from typing import Any

from jaxcp._files.hints import Hints
from jaxcp._files.values import units


class StreamedNumbers:
    """The decimal mark and the unit of one column, as its cells settle them."""

    def __init__(self, hints: Hints, delimiter: str | None) -> None:
        self.hints, self.delimiter, self.mark = hints, delimiter, hints.decimal
        self.base: str | None = None
        self._told: set[str] = set()

    def settle(self, column: Sequence[Any]) -> None:
        """Look ahead in the cells that have arrived."""
        self.mark = self.mark or units.decimal_mark(column)
        if self.base is None:
            texts = (cell for cell in column if isinstance(cell, str))
            found = (units.parse_quantity(text, self.mark or ".") for text in texts)
            written = dict.fromkeys(q.unit for q in found if q and q.value)
            self.base = units.common_base(written) if written else None

    def _tell(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            self.hints.tell(message)

    def read(self, cell: Any) -> float:
        """A cell's value, in the base unit: a stream that is resumed then has the same one."""
        if not isinstance(cell, str):
            return float(cell)
        mark = self.mark or units.assumed_mark(cell, self.delimiter)
        found = units.parse_quantity(cell, mark or ".")
        if found is None:
            raise ValueError("that is not a number. Correct it, or give --missing with that text.")
        if mark is None:
            raise ValueError(
                "its mark may be decimal or separate thousands. Give --decimal . or --decimal ,."
            )
        if self.base is None and found.value:
            self.base = units.common_base([found.unit])
        size = units.size_in(found.unit, self.base or "") if found.value else 1
        if size is None:
            raise ValueError(
                f"the values before it are {f'in {self.base}' if self.base else 'plain numbers'}."
            )
        value = found.value * size
        if found.value and (found.unit or found.bound or "%" in cell or units.REMARK.search(cell)):
            self._tell(f"{found.bound}", f"Read {cell!r} as {f'{value:g} {self.base}'.strip()}.")
        elif self.mark is None and "," in cell:
            self._tell("comma", f"Read {cell!r} as {value:g}. If that is wrong, give --decimal.")
        return value
