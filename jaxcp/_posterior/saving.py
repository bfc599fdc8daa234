"""`Posterior.save`. `jaxcp.load` is in `_detect/loading.py`, since it may have to solve again.

The manifest holds the question (data, model and settings) and the probabilities that answered it.
Those are the format, which every later release reads. It also holds the solver's own state, which
only the code that wrote it reads: any other solves the question again.
"""

import contextlib
import functools
import hashlib
import os
from pathlib import Path
from typing import Any

from jaxcp._errors import InputError
from jaxcp._posterior.archive import ArchiveWriter, UnstorableError

FORMAT = 1
KIND = "jaxcp.Posterior"
SOLVED = ("_solution", "_with_count", "_given", "_question", "method", "diagnostics")


@functools.cache
def code_version() -> str:
    """A hash of jaxcp's source."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def given_attributes(post: Any) -> dict[str, Any]:
    """What a posterior was given, without what it has worked out on first use."""
    lazy = functools.cached_property
    return {k: v for k, v in vars(post).items() if not isinstance(getattr(type(post), k, 0), lazy)}


def save(post: Any, path: str | os.PathLike[str]) -> None:
    """Write a posterior."""
    if post._question is None:
        raise InputError(
            "This posterior was made from a NumPyro run, which cannot be saved. Keep to_dict() or "
            "to_arviz()."
        )
    writer, held = ArchiveWriter(), given_attributes(post)
    try:
        manifest = {
            "format": FORMAT,
            "kind": KIND,
            "question": writer.tree(list(post._question)),
            "attributes": writer.tree({k: v for k, v in held.items() if k not in SOLVED}),
            "change_probs": writer.tree(post.change_probs),
            "diagnostics": writer.tree(post.diagnostics),
        }
    except UnstorableError as error:
        raise InputError(
            f"The posterior holds {error}, and a file of save() holds only numbers, labels and "
            "jaxcp's own settings. Give those in its place, or keep to_dict()."
        ) from None
    with contextlib.suppress(UnstorableError):
        state = writer.tree([post._solution, post._with_count])
        manifest |= {"code": code_version(), "state": state}
    writer.write(path, manifest)
