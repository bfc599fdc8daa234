"""Compiling a kernel once: the latest programs are kept in memory, and all of them on disk.

On disk a program is named by its StableHLO. Tracing takes about as long as compiling, so a call of
jaxcp's own code on jaxcp's own types also leaves a pointer to that name, which saves the trace.
"""

import collections
import contextlib
import dataclasses
import functools
import re
import sys
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxcp._numerics import disk_cache
from jaxcp._numerics.backend import ACTIVE, Options, Tuning, device, setting

MOST_IN_MEMORY = 96

Program = tuple[Any, Any]  # a compiled function of leaves, and the structure of its result

_held: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_making: dict[Hashable, threading.Lock] = {}
_lock, _lapack = threading.Lock(), threading.Lock()


def tuned(kernel: Callable[..., Any], chosen: Tuning) -> Callable[..., Any]:
    """The kernel under a tuning, and under JAX's usual rules whatever the caller has set."""

    @functools.wraps(kernel)
    def own(*arguments: Any, **settings: Any) -> Any:
        token = ACTIVE.set(chosen)
        try:
            with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
                return kernel(*arguments, **settings)
        finally:
            ACTIVE.reset(token)

    return own


def call(kernel: Callable[..., Any], chosen: Tuning, arguments: Any, static: dict[str, Any]) -> Any:
    """`kernel(*arguments, **static)`, compiled for the precision and the device in force."""
    compiled, result = program_of(kernel, chosen, arguments, static)
    return result.unflatten(compiled(*jax.tree.leaves(arguments)))


def program_of(
    kernel: Callable[..., Any], chosen: Tuning, arguments: Any, static: dict[str, Any]
) -> Program:
    """The program that `call` runs."""
    leaves, structure = jax.tree.flatten(arguments)
    settings = setting("jax_enable_x64"), setting("jax_default_device")
    key = kernel, chosen, tuple(static.items()), structure, tuple(map(_kind, leaves)), settings
    with _lock:
        if (program := _held.get(key)) is not None:
            _held.move_to_end(key)
        turn = _making.setdefault(key, threading.Lock()) if program is None else None
    if turn is not None:
        try:
            with turn:  # other threads that want this program wait for it
                program = _held.get(key) or _make(key, leaves)
                with _lock:
                    _held[key] = program
                    while len(_held) > MOST_IN_MEMORY:
                        _held.popitem(last=False)
        finally:
            _making.pop(key, None)
    assert program is not None
    return program


def _kind(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype
    return (jax.typeof(leaf), leaf.sharding) if isinstance(leaf, jax.Array) else type(leaf)


def _make(key: Any, leaves: list[Any]) -> Program:
    # Freeing a large block once makes glibc keep later ones up to that size. Otherwise each call
    # maps its scratch memory afresh, and page faults cost as much as the arithmetic.
    np.empty(30 << 20, np.uint8)
    kernel, chosen, static, structure, _, _ = key
    folder = disk_cache.folder() if jax.process_count() == 1 else None
    target = device().platform, device().device_kind, device().id, device().client.platform_version
    pointer = _pointer_name(key, target) if folder else None
    with _healing(folder, pointer):
        found = disk_cache.load(folder, pointer) if folder and pointer else None
        same = found and found[2] == _field_orders(found[1])
        if folder and found and same and (loaded := _loaded(folder, found[0])):
            return loaded, found[1]
    results = []

    @functools.wraps(kernel)
    def flat(*leaves: Any) -> list[Any]:
        found, shape = jax.tree.flatten(
            tuned(kernel, chosen)(*structure.unflatten(leaves), **dict(static))
        )
        results.append(shape)
        return found

    del flat.__wrapped__  # JAX would name the leaves by the kernel's own signature
    options = accepted(chosen.compiler_options)
    lowered = jax.jit(flat, compiler_options=dict(options)).lower(*leaves)
    text = lowered.as_text()
    used = _used_arguments(lowered)
    if folder is None or used is None:
        return _by_turns(lowered.compile(), text), results[0]
    name = disk_cache.name_of(text, used, options, target, [str(_kind(leaf)) for leaf in leaves])
    compiled = _loaded(folder, name)
    if compiled is None:
        compiled = lowered.compile()
        # If the caller has turned on JAX's own cache, the program is there already.
        if not setting("jax_compilation_cache_dir"):
            with _healing(folder, name):
                disk_cache.save(folder, name, serialize_executable.serialize(compiled))
    # A library that the program calls, such as LAPACK, is set up when the call is traced.
    if pointer and "custom_call" not in text:
        with _healing(folder, pointer):
            disk_cache.save(folder, pointer, (name, results[0], _field_orders(results[0])))
    return _by_turns(compiled, text), results[0]


def _used_arguments(lowered: Any) -> list[int] | None:
    """Which leaves a program takes, if JAX tells: the text omits the others and renumbers these."""
    try:
        return sorted(lowered._lowering.compile_args["kept_var_idx"])
    except (AttributeError, KeyError):
        return None


def _field_orders(structure: Any) -> list[tuple[str, ...]]:
    """How the distributions in a tree are flattened. NumPyro's order differs between processes."""
    kind: Any = (structure.node_data() or [None])[0]
    orders = [order for child in structure.children() for order in _field_orders(child)]
    if hasattr(kind, "gather_pytree_data_fields"):
        orders += [kind.gather_pytree_data_fields(), kind.gather_pytree_aux_fields()]
    return orders


def _by_turns(compiled: Any, text: str) -> Any:
    """Programs that call LAPACK, as a user's family may, run one at a time: see `triangular`."""

    def alone(*leaves: Any) -> Any:
        with _lapack:
            return jax.block_until_ready(compiled(*leaves))

    return alone if "@lapack_" in text else compiled


@contextlib.contextmanager
def _healing(folder: Path | None, name: str | None) -> Any:
    """An entry that cannot be read or written, for whatever reason, is done without."""
    try:
        yield
    except Exception:
        if folder and name:
            disk_cache.discard(folder, name)


def _loaded(folder: Path, name: str) -> Any:
    with _healing(folder, name):
        if saved := disk_cache.load(folder, name):
            code, takes, gives = saved
            return serialize_executable.deserialize_and_load(
                code, takes, gives, device().client, [device()]
            )
    return None


def _pointer_name(key: Any, target: Any) -> str | None:
    """A name for a call, if no code of the user's can bear on its program."""
    try:
        described = _described(key[:5]), _field_orders(key[3]), key[5][0]
    except LookupError:
        return None
    config = {
        name: value
        for name, value in jax.config.values.items()
        if re.search("prng|threefry|nans|infs|optim", name)
    }
    versions = [
        getattr(sys.modules.get(name), "__version__", "")
        for name in ("numpy", "numpyro")
        if name in repr(described)
    ]
    return disk_cache.name_of(disk_cache.source_version(), described, config, versions, target)


def _described(value: Any) -> Any:
    """Plain values that say all of `value`. Raises `LookupError` if there are none."""
    if (
        value is None
        or type(value) in (str, bool, int, float, bytes)
        or isinstance(value, np.dtype)
    ):
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described(value.node_data()), [_described(child) for child in value.children()]
    if isinstance(value, tuple | list):
        return _described(type(value)), [_described(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _described((type(value), *vars(value).values()))
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", "<")
    known = module.partition(".")[0] in ("jaxcp", "numpyro", "builtins")
    if known and "<" not in name and getattr(sys.modules.get(module), name, None) is value:
        return module, name
    if value is type(None):
        return "None"
    raise LookupError(value)


@functools.cache
def accepted(options: Options) -> Options:
    """The options that this XLA knows: they only tune, and their names change between releases."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return sum((accepted((option,)) for option in options), ()) if len(options) > 1 else ()
    return options
