"""`load`: a posterior from the file that `Posterior.save` wrote."""

import os
import zipfile
from typing import Any

import numpy as np

from jaxcp._detect.detect import infer
from jaxcp._errors import InputError, warn
from jaxcp._posterior import saving
from jaxcp._posterior.archive import ArchiveReader, UndefinedError
from jaxcp._posterior.posterior import Posterior

_NOTICEABLE = 1e-3  # difference in a probability


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read a posterior that `Posterior.save` wrote. No code in the file is run.

    Another release of jaxcp than the one that saved it solves it again from the data and the
    settings in the file, and warns if the probabilities differ. Define a family of your own, in
    the same module, before you load its posterior.

    Raises:
        InputError: The file is missing, damaged, of another kind or of a later format.
    """
    saved = _read(path)
    attributes, question = saved["attributes"], tuple(saved["question"])
    if "state" in saved:
        solution, with_count = saved["state"]
        model, timeline, seed = (attributes[name] for name in ("model", "_timeline", "_seed"))
        post = Posterior(solution, timeline, model, with_count, seed, question)
    else:
        post = infer(question[0], question[1], None)
    vars(post).update(attributes)
    post.diagnostics.update(saved["diagnostics"] | post.diagnostics)
    if (gap := float(np.max(np.abs(post.change_probs - saved["change_probs"])))) > _NOTICEABLE:
        warn(
            f"{path} was saved by another release of jaxcp and was solved again. Its change "
            f'probabilities now differ by up to {gap:.2g}, as they may under an "auto" prior or '
            "a sampler. For the saved ones, load it with that release."
        )
    return post


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        file = open(os.fspath(path), "rb")  # noqa: SIM115
    except (OSError, TypeError) as error:
        cause = getattr(error, "strerror", "it is not a path")
        raise InputError(f"Cannot read {path}: {cause}. Give a file that save() wrote.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            return _contents(ArchiveReader(archive), path)
    except (InputError, MemoryError):
        raise
    except UndefinedError as error:
        raise InputError(
            f"{path} needs the family {error}, which is not defined. Import or define it first."
        ) from None
    except ModuleNotFoundError as error:
        raise InputError(
            f"{path} needs {error.name}, which is not installed. Install it."
        ) from None
    except Exception as error:  # damage can show as almost any error of the three parsers
        raise InputError(
            f"{path} is damaged, or is not a file that Posterior.save wrote. Save it again. For a "
            "monitor's checkpoint, use Monitor.load."
        ) from error


def _contents(reader: ArchiveReader, path: str | os.PathLike[str]) -> dict[str, Any]:
    manifest = reader.manifest
    if manifest["kind"] != saving.KIND:
        raise ValueError(manifest["kind"])
    if manifest["format"] > saving.FORMAT:
        raise InputError(
            f"{path} has format {manifest['format']}, and this jaxcp reads up to {saving.FORMAT}. "
            "Upgrade jaxcp."
        )
    keys = ["question", "attributes", "change_probs", "diagnostics"]
    keys += ["state"] * (manifest.get("code") == saving.code_version())
    return {key: reader.value(manifest[key]) for key in keys}
