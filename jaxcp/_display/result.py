"""What every result offers: text, a notebook view, a frame and plain values."""

import abc
import html
import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp._display import text
from jaxcp._inputs.timeline import plain

FORMAT = 1


def optional(module: str, extra: str) -> Any:
    """A library that jaxcp does not require, or an ImportError that names its extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module.partition(".")[0]}. Install it with: pip install "jaxcp[{extra}]"'
        ) from error


def jsonable(value: Any) -> Any:
    """Arrays, numbers and labels as JSON can hold them. What is not finite becomes None."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biuf" and np.isfinite(value).all():
            return value.tolist()
        return [jsonable(entry) for entry in value] if value.ndim else jsonable(value[()])
    if isinstance(value, list | tuple):
        return [jsonable(entry) for entry in value]
    if isinstance(value, bool | np.bool_):
        return bool(value)
    return None if value is None else plain(value)


class Result(abc.ABC):
    """A subclass writes `_title` and `_columns`, and may override the rest."""

    @abc.abstractmethod
    def _title(self) -> str:
        """One line that says what this is. It is the repr, so it must be cheap."""

    @abc.abstractmethod
    def _columns(self) -> Mapping[str, Any]:
        """The result as columns of one length."""

    def summary(self) -> str:
        """The result as text."""
        return text.Text("\n".join([text.printable(self._title()), *text.columns(self._columns())]))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values that JSON can hold."""
        return {"format": FORMAT, **jsonable(self._columns())}

    def to_frame(self) -> Any:
        """The result as a pandas DataFrame."""
        return optional("pandas", "frames").DataFrame(dict(self._columns()))

    def __repr__(self) -> str:
        return f"<{text.printable(self._title())}>"

    def _repr_html_(self) -> str:
        # Notebooks typeset what stands between dollar signs, but not inside <pre>.
        return f'<pre style="line-height: 1.25">{html.escape(self.summary())}</pre>'
