"""A column that says in words whether each wait ended in its event, or was cut short."""

import numpy as np

from jaxcp._files import cells
from jaxcp._files.table import FileTable
from jaxcp._numerics.host import Floats

_EVENT = "y t wahr ja vrai oui verdadero sí event observed failed failure dead died death churned"
_CENSORED = "n falsch nein faux non falso c s censored suspended suspension survived alive active"
_OUTCOMES = dict.fromkeys(_EVENT.split(), 1.0) | dict.fromkeys(_CENSORED.split(), 0.0)


def observed(table: FileTable, j: int) -> Floats:
    """1 for an event, and 0 where censored."""
    name = table.names[j]
    if name.lower().startswith(("cens", "is_cens")):
        table.hints.tell(
            f"warning: 1 or yes in column {name!r} is taken as an event, not censored."
        )
    if table.kinds[j] != "text":
        return table.numbers(j)
    words = [
        None if cells.is_missing(c, table.hints) else cells.as_text(c).lower()
        for c in table.cells[j]
    ]
    # F is a failure beside S or C, and false beside T.
    known = (
        _OUTCOMES
        | {None: np.nan}
        | ({"f": float("t" not in words)} if {"t", "s", "c"} & set(words) else {})
    )
    for row, word in enumerate(words):
        if word not in known:
            table.refuse(
                j, row, "which is no known outcome. Write 1 for an event, and 0 where censored."
            )
    said = (f"{w!r} as {'an event' if known[w] else 'censored'}" for w in dict.fromkeys(words) if w)
    table.hints.tell(f"In column {name!r}, read {' and '.join(said)}.")
    return np.array([known[word] for word in words])
