"""Values in a file, without pickle: a ZIP of one JSON tree and of the arrays that it names.

A plain number, text, list or None stands for itself. Anything else is `{"is": kind, ...}`. No
function is ever stored, and reading calls none that the file names: an object is rebuilt from its
fields, and only if its class is jaxcp's own or a family that the program has already defined.
"""

import dataclasses
import datetime
import decimal
import importlib
import json
import os
import sys
import zipfile
import zoneinfo
from typing import Any

import jax
import numpy as np

from jaxcp._atomic import replacing
from jaxcp._numerics.resident import Resident
from jaxcp._numerics.trees import Frozen

_MANIFEST = "manifest.json"
_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}


class UnstorableError(Exception):
    """A value that only code can describe, such as a function."""


class UndefinedError(Exception):
    """A class of the user's that this program has not defined."""


class ArchiveWriter:
    """Turns values into JSON trees. An array that is met twice is kept once."""

    def __init__(self) -> None:
        self._arrays: dict[int, tuple[int, Any]] = {}

    def tree(self, value: Any) -> Any:
        """`value` as JSON can hold it."""
        kind = type(value)
        if value is None or kind in (bool, int) or (kind is float and np.isfinite(value)):
            return value
        if isinstance(value, str):
            return str(value)
        if kind is list:
            return list(map(self.tree, value))
        name, parts = self._parts(value, kind)
        return {"is": name, **parts}

    def _parts(self, value: Any, kind: type) -> tuple[str, dict[str, Any]]:
        if kind in (float, decimal.Decimal):
            return kind.__name__, {"text": str(value)}
        if kind is bytes:
            return "bytes", {"text": value.hex()}
        if kind is range:
            return "range", {"items": [value.start, value.stop, value.step]}
        if kind in _COLLECTIONS.values():
            return kind.__name__, {"items": self.tree(list(value))}
        if isinstance(value, dict):
            return "dict", {"items": [self.tree(list(item)) for item in value.items()]}
        if isinstance(value, np.generic):
            plain = value.astype(np.int64) if value.dtype.kind in "Mm" else value
            return "scalar", {"dtype": value.dtype.str, "text": str(plain)}
        if isinstance(value, np.ndarray | jax.Array | Resident):
            if value.dtype.kind in "OT":
                items = self.tree(list(np.ravel(value)))
                return "objects", {"shape": list(value.shape), "items": items}
            number, _ = self._arrays.setdefault(id(value), (len(self._arrays), value))
            return "array", {"file": f"{number}.npy"}
        if time := _time_parts(value):
            return time
        if kind.__module__.startswith("numpyro.") and hasattr(value, "arg_constraints"):
            given = {name: getattr(value, name) for name in value.arg_constraints}
            return "distribution", {"class": kind.__name__, "fields": self._fields(given)}
        if _allowed(kind):
            held = value._asdict() if hasattr(kind, "_asdict") else vars(value)
            held = {k: v for k, v in held.items() if not _marks_default(kind, k, v)}
            public = getattr(sys.modules["jaxcp"], "__all__", ())
            exported = (
                kind.__name__ in public and getattr(sys.modules["jaxcp"], kind.__name__) is kind
            )
            place = f"{'jaxcp' if exported else kind.__module__}:{kind.__qualname__}"
            return "object", {"class": place, "fields": self._fields(held)}
        raise UnstorableError(getattr(value, "__qualname__", f"a {kind.__name__}"))

    def _fields(self, held: dict[str, Any]) -> dict[str, Any]:
        return {name: self.tree(value) for name, value in held.items()}

    def write(self, path: str | os.PathLike[str], manifest: dict[str, Any]) -> None:
        """Write the manifest, and the arrays of all the trees that were made."""
        with (
            replacing(path) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
            for number, array in self._arrays.values():
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _marks_default(kind: type, name: str, value: Any) -> bool:
    """Whether `value` is the special text that stands for a setting that was not given."""
    return isinstance(value, str) and type(value) is not str and value is getattr(kind, name, None)


def _allowed(kind: Any) -> bool:
    if not isinstance(kind, type):
        return False
    return kind.__module__.startswith("jaxcp.") or issubclass(kind, Frozen)


def _time_parts(value: Any) -> tuple[str, dict[str, Any]] | None:
    pandas = type(value).__module__.startswith("pandas")
    if pandas and type(value).__name__ == "Period":
        return "period", {"ordinal": value.ordinal, "frequency": value.freqstr}
    if isinstance(value, datetime.datetime):
        zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
        return "datetime", {"text": value.isoformat(), "zone": zone, "pandas": pandas}
    if isinstance(value, datetime.date | datetime.time):
        return "date" if isinstance(value, datetime.date) else "time", {"text": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return "timedelta", {"items": [value.days, value.seconds, value.microseconds]}
    return None


class ArchiveReader:
    """The manifest of an open archive, and the values that its trees stand for."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self.manifest = archive, json.loads(archive.read(_MANIFEST))
        self._arrays: dict[str, Any] = {}

    def value(self, tree: Any) -> Any:
        """The inverse of `Writer.tree`."""
        if isinstance(tree, list):
            return list(map(self.value, tree))
        if not isinstance(tree, dict):
            return tree
        kind, text, items = tree["is"], tree.get("text", ""), self.value(tree.get("items"))
        fields = {name: self.value(part) for name, part in tree.get("fields", {}).items()}
        match kind:
            case "bytes":
                return bytes.fromhex(text)
            case "float" | "Decimal":
                return float(text) if kind == "float" else decimal.Decimal(text)
            case "range":
                return range(*items)
            case "dict":
                return dict(items)
            case "scalar":
                return _scalar(np.dtype(tree["dtype"]), text)
            case "objects":
                return np.fromiter(items, object, len(items)).reshape(tree["shape"])
            case "array":
                return self._array(tree["file"])
            case "period":
                pandas = importlib.import_module("pandas")
                return pandas.Period(ordinal=tree["ordinal"], freq=tree["frequency"])
            case "datetime":
                return _moment(text, tree["zone"], tree["pandas"])
            case "date" | "time":
                return getattr(datetime, kind).fromisoformat(text)
            case "timedelta":
                return datetime.timedelta(*items)
            case "distribution":
                return _distribution(tree["class"], fields)
            case "object":
                return _object(tree["class"], fields)
        return _COLLECTIONS[kind](items)

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            with self._archive.open(name) as member:
                self._arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # the checksum is compared at the end
        return self._arrays[name]


def _scalar(dtype: np.dtype[Any], text: str) -> Any:
    if dtype.kind in "Mm":
        return np.int64(text).astype(dtype)
    return np.bool_(text == "True") if dtype.kind == "b" else dtype.type(text)


def _moment(text: str, zone: str | None, pandas: bool) -> Any:
    """A date and time. One that was pandas' stays so, unless pandas is not installed."""
    try:
        moment = importlib.import_module("pandas").Timestamp(text) if pandas else None
    except ImportError:
        moment = None
    moment = datetime.datetime.fromisoformat(text) if moment is None else moment
    return moment.astimezone(zoneinfo.ZoneInfo(zone)) if zone else moment


def _distribution(name: str, fields: dict[str, Any]) -> Any:
    distributions = importlib.import_module("numpyro.distributions")
    kind = getattr(distributions, name)
    if not issubclass(kind, distributions.Distribution):
        raise TypeError(name)
    with jax.enable_x64(any(np.asarray(part).dtype == np.float64 for part in fields.values())):
        return kind(**fields)


def _object(place: str, fields: dict[str, Any]) -> Any:
    module, _, name = place.partition(":")
    own = module == "jaxcp" or (module.startswith("jaxcp._") and "__" not in module)
    kind: Any = importlib.import_module(module) if own else sys.modules.get(module)
    if module == "jaxcp" and name in kind.__all__:
        getattr(kind, name)  # public names are imported on first use
    for part in name.split("."):
        kind = getattr(kind, "__dict__", {}).get(part)
    if kind is None and not own:
        raise UndefinedError(f"{module}.{name}")
    if not _allowed(kind):
        raise TypeError(place)
    if issubclass(kind, tuple):
        return kind(**fields)
    made = object.__new__(kind)
    if dataclasses.is_dataclass(kind):  # a field that is newer than the file has its default
        defaults = {field.name: field.default for field in dataclasses.fields(kind)}
        fields = {k: v for k, v in defaults.items() if v is not dataclasses.MISSING} | fields
    vars(made).update(fields)
    return made
