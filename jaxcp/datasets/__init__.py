"""The data sets that the papers print. `SOURCES` credits each one."""

import csv
import difflib
from importlib import resources
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError

__all__ = ["SOURCES", "load", "names"]

SOURCES = MappingProxyType(
    {
        "ashes_tests": "Colwell, Jones and Gillett 1990; 268 of the 269 results are printed",
        "british_exports": "Hand et al. 1994",
        "coal_counts": "Maguire et al. 1952, Jarrett 1979",
        "coal_intervals": "Maguire et al. 1952, Jarrett 1979",
        "colorado_core": "Chernoff 1973; without the printed rows of minima and maxima",
        "cotton_imports": "Hand et al. 1994; a printed 1997 is read as 1797",
        "diaz_gamma": "Diaz 1982; simulated, with no change",
        "dow_jones": "Hsu 1979",
        "electronic_failures": "Juran and Gryna 1980",
        "hus": "Henderson and Matthews 1993",
        "illinois_traffic": "Srivastava and Sen 1975, in Lee and Heghinian 1977",
        "leukemia": "Matthews and Farewell 1982",
        "lindisfarne": "Ross 1950, as in Stephens 1994",
        "olympic_jumps": "as analysed by Caussinus and Lyazrhi 1997",
        "quandt": "Quandt 1958; simulated",
        "skulls": "Thomson and Randall-Maciver 1905, in Hand et al. 1994",
        "stack_loss": "Brownlee, in Hand et al. 1994",
        "stanford_heart": "Kalbfleisch and Prentice 1980",
        "stock_exchanges": "Holbert 1982; a printed 113310.7 is read as 13310.7",
        "warfarin": "Pool and Borchgrevink 1964, in Holbert 1973",
        "windmill": "Joglekar, Schuenemeyer and LaRiccia 1989, in Hand et al. 1994",
    }
)


def names() -> list[str]:
    """The names that `load` takes."""
    return list(SOURCES)


def load(name: str) -> dict[str, NDArray[Any]]:
    """A data set as a dict of columns: integers, floats, dates or text.

    >>> load("coal_counts")["disasters"][:4]
    array([4, 5, 4, 1])
    """
    if name not in SOURCES:
        nearest = difflib.get_close_matches(str(name), SOURCES, 1, 0)[0]
        raise InputError(f"There is no data set {name!r}. The nearest of names() is {nearest!r}.")
    text = resources.files(__name__).joinpath(f"{name}.csv").read_text(encoding="utf-8")
    header, *rows = csv.reader(text.splitlines())
    return dict(zip(header, (_typed(cells) for cells in zip(*rows, strict=True)), strict=True))


def _typed(cells: tuple[str, ...]) -> NDArray[Any]:
    for dtype in ("int64", "float64", "datetime64"):
        try:
            return np.array(cells, dtype)
        except ValueError:
            continue
    return np.array(cells)
