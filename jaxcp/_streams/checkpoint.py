"""A monitor's file: JSON with a format number and a checksum. Reading one runs no code from it."""

import base64
import dataclasses
import hashlib
import importlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcp._atomic import replacing
from jaxcp._errors import InputError
from jaxcp._numerics.trees import Frozen
from jaxcp._streams.adaptive import Adaptive

FORMAT = 1
KIND = "jaxcp.Monitor"
_DTYPES = ("<f8", "<i8", "|b1")

Name = str | os.PathLike[str]


class Foreign(Exception):
    """A setting whose class is the user's own, which a file can name but not make."""


def pack(array: Any) -> dict[str, Any]:
    """An array, bit for bit."""
    array = np.asarray(array)
    dtype = _DTYPES["fib".index(array.dtype.kind.replace("u", "i"))]
    content = base64.b64encode(array.astype(dtype).tobytes()).decode()
    return {"dtype": dtype, "shape": list(array.shape), "base64": content}


def unpack(packed: dict[str, Any]) -> NDArray[Any]:
    """The inverse of `pack`."""
    dtype = np.dtype(_DTYPES[_DTYPES.index(packed["dtype"])])
    flat = np.frombuffer(base64.b64decode(packed["base64"]), dtype)
    return flat.reshape(packed["shape"]).astype(dtype.newbyteorder("="))


def pack_leaves(tree: Any) -> list[dict[str, Any]]:
    """The arrays of a pytree."""
    return [pack(leaf) for leaf in jax.tree.leaves(tree)]


def unpack_leaves(packed: list[dict[str, Any]], like: Any) -> Any:
    """The inverse of `pack_leaves`, given a tree of the same shapes."""
    leaves, (old, structure) = [unpack(leaf) for leaf in packed], jax.tree.flatten(like)
    if [leaf.shape for leaf in leaves] != [np.shape(leaf) for leaf in old]:
        raise ValueError("its arrays do not fit its model")
    return jax.tree.unflatten(
        structure, [a.astype(b.dtype) for a, b in zip(leaves, old, strict=True)]
    )


def _exported(module: str, name: str, base: type) -> Any:
    found = None if name.startswith("_") else getattr(importlib.import_module(module), name, None)
    return found if isinstance(found, type) and issubclass(found, base) else None


def _setting(name: str) -> Any:
    return Adaptive if name == Adaptive.__name__ else _exported("jaxcp", name, Frozen)


def describe(value: Any) -> Any:
    """A model or one of its settings as plain values, by public names and constructor arguments."""
    name = type(value).__name__
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [describe(entry) for entry in value]
    if isinstance(value, np.ndarray | np.number | jax.Array):
        return {"array": pack(value)}
    if isinstance(value, Frozen):
        fields = (field.name for field in dataclasses.fields(value) if field.init)
        kind = "class" if _setting(name) is type(value) else "foreign"
        return {kind: name, "arguments": {key: describe(getattr(value, key)) for key in fields}}
    if type(value).__module__.startswith("numpyro."):
        arguments = {
            key: describe(np.asarray(getattr(value, key))) for key in value.arg_constraints
        }
        return {"distribution": name, "arguments": arguments}
    return {"foreign": name}


def rebuild(described: Any) -> Any:
    """The inverse of `describe`. Only jaxcp's public settings and NumPyro's laws are made."""
    if isinstance(described, list):
        return tuple(rebuild(entry) for entry in described)
    if not isinstance(described, dict):
        return described
    if "array" in described:
        return unpack(described["array"])[()]
    if "foreign" in described:
        raise Foreign(described["foreign"])
    if "class" in described:
        kind = _setting(described["class"])
    else:
        from numpyro.distributions import Distribution

        kind = _exported("numpyro.distributions", described["distribution"], Distribution)
    if kind is None:
        raise ValueError("it names a class that this release does not have")
    with jax.enable_x64(True):
        return kind(**{key: rebuild(value) for key, value in described["arguments"].items()})


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(path: Name, content: dict[str, Any]) -> None:
    """Replace the file at `path` in one step."""
    whole = {"kind": KIND, "format": FORMAT, "sha256": _checksum(content), "content": content}
    with replacing(path) as file:
        file.write(json.dumps(whole).encode() + b"\n")


def unusable(path: Name, cause: str) -> InputError:
    """The error for a file that is not a whole monitor."""
    return InputError(
        f"{path} is damaged, or is not a saved Monitor: {cause}. Load another copy, or start a "
        "new Monitor."
    )


def read(path: Name) -> dict[str, Any]:
    """What `write` wrote, if it is unchanged."""
    try:
        with Path(path).open("rb") as file:
            opening = file.read(1)  # spares reading a large file of another kind
            whole = json.loads(opening + file.read() if opening == b"{" else b"")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Name a saved Monitor.") from None
    except (ValueError, RecursionError):
        raise unusable(path, "it is not complete JSON") from None
    if whole.get("kind") != KIND:
        raise unusable(path, "it holds something else")
    if whole.get("format") != FORMAT:
        raise InputError(
            f"{path} has format {whole.get('format')!r}, and this release of jaxcp reads format "
            f"{FORMAT}. Upgrade jaxcp."
        )
    if whole.get("sha256") != _checksum(whole.get("content")):
        raise unusable(path, "its checksum does not match")
    return whole["content"]
