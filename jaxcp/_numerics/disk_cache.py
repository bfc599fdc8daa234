"""Compiled programs on disk, in a folder of the user's own. No failure here stops a computation.

`JAXCP_CACHE` names the folder, or is "off". An entry is a checksum and a pickle, and is written
under another name first, so that processes can share the folder. A damaged entry is deleted.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import secrets
import stat
import sys
from pathlib import Path
from typing import Any

import jax

MAX_BYTES = 1 << 29
_FORMAT = b"jaxcp program 1\n"
_SUFFIX = ".program"
_room: dict[Path, int] = {}  # bytes that this process may add to a folder before it looks again


def folder() -> Path | None:
    """Where programs are kept. None if that is off, or if others could put a program there."""
    chosen = os.environ.get("JAXCP_CACHE", "")
    if chosen.lower() == "off":
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        path = Path(chosen).expanduser() if chosen else Path(home, "jaxcp")
        path /= "programs"
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.mkdir(mode=0o700, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(found: os.stat_result) -> bool:
    if sys.platform == "win32":
        return True
    return found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _machine() -> str:
    """What a program is compiled for, beside its device's name."""
    features = platform.machine()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return repr(
        (jax.__version__, jax.lib.__version__, sys.version, features, os.environ.get("XLA_FLAGS"))
    )


@functools.cache
def source_version() -> str:
    """A value that changes with any of jaxcp's source files."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return name_of(
        [(str(file), (found := file.stat()).st_mtime_ns, found.st_size) for file in files]
    )


def name_of(*parts: Any) -> str:
    """An entry's name, from all that its program depends on."""
    return hashlib.sha256(repr((_machine(), parts)).encode()).hexdigest()[:40]


def load(path: Path, name: str) -> Any:
    """What was saved under this name, or None."""
    entry = path / (name + _SUFFIX)
    try:
        with entry.open("rb") as file:
            trusted = _is_private(os.fstat(file.fileno()))
            head, body = file.read(len(_FORMAT) + 32), file.read()
    except OSError:
        return None
    if not trusted or head != _FORMAT + hashlib.sha256(body).digest():
        discard(path, name)
        return None
    with contextlib.suppress(OSError):
        entry.touch()
    return pickle.loads(body)


def discard(path: Path, name: str) -> None:
    """Delete an entry, if that is possible."""
    with contextlib.suppress(OSError):
        (path / (name + _SUFFIX)).unlink()


def save(path: Path, name: str, value: Any) -> None:
    """Keep a value, and delete those used longest ago if the folder is full."""
    body, partial = pickle.dumps(value), path / f"{name}.{secrets.token_hex(4)}.partial"
    with contextlib.suppress(OSError):
        try:
            with open(partial, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
                file.write(_FORMAT + hashlib.sha256(body).digest() + body)
            partial.replace(path / (name + _SUFFIX))
        finally:
            partial.unlink(missing_ok=True)
        _room[path] = _room.get(path, 0) - len(body)
        if _room[path] < 0:
            _trim(path)


def _trim(path: Path) -> None:
    """Make room for some more entries: listing a full folder takes longer than writing one."""
    _room[path] = spare = MAX_BYTES // 32
    entries = []
    for entry in os.scandir(path):
        with contextlib.suppress(OSError):
            if entry.name.endswith((_SUFFIX, ".partial")):
                entries.append(((found := entry.stat()).st_mtime, found.st_size, entry.path))
    excess = sum(size for _, size, _ in entries) + spare - MAX_BYTES
    for _, size, file in sorted(entries) if excess > 0 else ():
        Path(file).unlink(missing_ok=True)
        if (excess := excess - size) <= 0:
            break
