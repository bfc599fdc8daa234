"""The folder of a run: a manifest, and a file for each chunk of series that is done.

Each file appears whole or not at all, and is the same whoever writes it, so nothing is locked.
A chunk is an `.npz` of plain arrays. It names its run and its data by their digests.
"""

import contextlib
import hashlib
import json
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcp._atomic import replacing
from jaxcp._batch.result import Batch
from jaxcp._checks import whole_number
from jaxcp._display.result import jsonable
from jaxcp._errors import InputError
from jaxcp._inputs import arrays
from jaxcp._posterior.archive import ArchiveWriter

FORMAT = 1
KIND = "jaxcp.run_batch"
_MANIFEST = "run.json"
_CHUNK = re.compile(r"chunk-(\d+)\.npz")


class DamagedChunkError(InputError):
    """A chunk's file cannot be read."""


class _DigestWriter(ArchiveWriter):
    """Stands a hash in for each array."""

    def _parts(self, value: Any, kind: type) -> tuple[str, dict[str, Any]]:
        if not hasattr(value, "__array__") or isinstance(value, np.generic):
            return super()._parts(value, kind)
        if isinstance(value, np.ma.MaskedArray):
            return "masked", {"items": self.tree([value.data, np.ma.getmaskarray(value)])}
        array = arrays.as_array("ys", value)
        if (labels := arrays.as_index(None, value)) is not None:  # a trend's times, or a season
            return "labelled", {"items": self.tree([array, labels])}
        if array.dtype.kind in "OT":
            return super()._parts(array, np.ndarray)
        content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return "array", {"kind": [array.dtype.str, array.shape], "sha256": content.hexdigest()}


def digest(value: Any) -> str:
    """A hash of data or settings that is the same in every process."""
    return hashlib.sha256(json.dumps(_DigestWriter().tree(value)).encode()).hexdigest()


def _read_manifest(path: Path) -> dict[str, Any] | None:
    try:
        manifest = json.loads((path / _MANIFEST).read_bytes())
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Name another folder.") from None
    except ValueError:
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("kind") != KIND:
        raise InputError(f"{path / _MANIFEST} is damaged, or not jaxcp's. Name another folder.")
    if manifest.get("format") != FORMAT:
        raise InputError(
            f"{path} has format {manifest.get('format')}, and this jaxcp reads format {FORMAT}. "
            "Upgrade jaxcp."
        )
    return manifest


class RunFolder:
    """The files of the run that `manifest` describes."""

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        self.path, self._manifest = path, manifest
        self._run = digest(json.dumps(manifest, sort_keys=True))
        self.starts = range(0, manifest["series"], manifest["chunk_size"])

    def span(self, chunk: int) -> tuple[int, int]:
        """The first series of a chunk, and the one after its last."""
        return (start := self.starts[chunk]), min(start + self.starts.step, self.starts.stop)

    def file(self, chunk: int) -> Path:
        """Where a chunk is kept."""
        return self.path / f"chunk-{chunk:08d}.npz"

    def done(self) -> set[int]:
        """The chunks that have a file."""
        return {int(m[1]) for name in os.listdir(self.path) if (m := _CHUNK.fullmatch(name))}

    def prepare(self) -> None:
        """Make the folder, or refuse one that belongs to another run."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            done = self.done()  # before the manifest, which another process writes first
        except OSError as error:
            raise InputError(
                f"Cannot use {self.path} as a folder: {error.strerror}. Name another."
            ) from None
        if not self._is_claimed() and done:
            raise InputError(f"{self.path} has chunks but no {_MANIFEST}. Name another folder.")

    def _is_claimed(self) -> bool:
        found = _read_manifest(self.path)
        if found is not None and found != self._manifest:
            theirs, ours = (m | m.get("digests", {}) for m in (found, self._manifest))
            differing = [
                k for k in ours | theirs if k != "digests" and ours.get(k) != theirs.get(k)
            ]
            raise InputError(
                f"{self.path} holds another run, which differs in: {', '.join(differing)}. Give "
                "the same data and settings to go on with it, or name another folder."
            )
        return found is not None

    def write(self, chunk: int, data: str, batch: Batch) -> None:
        """Keep a chunk's results. The first claims the folder, so bad settings leave it free."""
        details = {"status": batch.status.tolist(), "method": batch.method.tolist()}
        details["diagnostics"] = jsonable(batch.diagnostics)
        if batch._source.named:
            details["names"] = list(map(str, batch.names))
        probs = batch.change_probs
        contents: dict[str, Any] = {
            "format": FORMAT,
            "run": self._run,
            "data": data,
            "change_probs": np.concatenate(probs) if isinstance(probs, list) else probs.ravel(),
            "lengths": list(map(len, probs)),
            "changes": np.concatenate(batch.changes),
            "counts": list(map(len, batch.changes)),
            "count_probs": batch.count_probs,
            "log_evidence": batch.log_evidence,
            "details": np.frombuffer(json.dumps(details).encode(), np.uint8),
        }
        if not self._is_claimed():
            with replacing(self.path / _MANIFEST) as file:
                file.write(json.dumps(self._manifest, indent=1).encode())
        with replacing(self.file(chunk)) as file:
            np.savez(file, **contents)

    @contextlib.contextmanager
    def opened(self, chunk: int) -> Iterator[Any]:
        """A chunk's arrays, each of which is read when it is asked for."""
        path = self.file(chunk)
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as held:
                if own := held["run"] == self._run:
                    yield held
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise DamagedChunkError(
                f"{path} is damaged. Delete it, and call run_batch again."
            ) from None
        if not own:
            raise InputError(f"{path} is from another run. Delete it, and call run_batch again.")

    def read(self, chunk: int) -> dict[str, Any]:
        """A chunk's results, with an entry for each series."""
        with self.opened(chunk) as held:
            found = json.loads(held["details"].tobytes())
            probs, lengths = held["change_probs"], held["lengths"]
            rows = range(*self.span(chunk))
            return {
                "names": found.get("names", list(rows)),
                "change_probs": np.split(probs, np.cumsum(lengths)[:-1]),
                "changes": np.split(held["changes"], np.cumsum(held["counts"])[:-1]),
                "count_probs": list(held["count_probs"]),
                "log_evidence": list(held["log_evidence"]),
                "status": found["status"],
                "method": found["method"],
                "diagnostics": [found["diagnostics"].get(str(i), {}) for i in range(len(rows))],
            }


def read_batch(
    folder: str | os.PathLike[str], start: int = 0, stop: int | None = None
) -> dict[str, Any]:
    """What `run_batch` found for series `start` to `stop` - 1, by default all.

    The keys are `names`, `change_probs`, `changes`, `count_probs`, `log_evidence`, `status` and
    `method`, as in a `Batch`, and `diagnostics`. Each has an entry for each series. Names that
    were given come back as text. It refuses if any of those series is not yet done.
    """
    manifest = _read_manifest(Path(folder))
    if manifest is None:
        raise InputError(f"{folder} holds no run. Name the folder that run_batch was given.")
    run, total = RunFolder(Path(folder), manifest), manifest["series"]
    start = whole_number("start", start, 0, total - 1)
    stop = total if stop is None else min(whole_number("stop", stop, start + 1), total)
    chunks = range(start // run.starts.step, (stop - 1) // run.starts.step + 1)
    if missing := [chunk for chunk in chunks if not run.file(chunk).exists()]:
        raise InputError(
            f"{folder} lacks {len(missing):,} of these {len(chunks):,} chunks, the first from "
            f"series {run.starts[missing[0]]:,}. Call run_batch again to finish it."
        )
    parts, first = [run.read(chunk) for chunk in chunks], run.starts[chunks[0]]
    found: dict[str, Any] = {
        key: [entry for part in parts for entry in part[key]][start - first : stop - first]
        for key in parts[0]
    }
    counts = np.zeros((stop - start, max(map(len, found["count_probs"]))))
    for row, probs in zip(counts, found["count_probs"], strict=True):
        row[: len(probs)] = probs
    counts[np.isnan(counts[:, 0])] = np.nan
    return found | {
        "change_probs": (list if manifest["ragged"] else np.array)(found["change_probs"]),
        "count_probs": counts,
        "log_evidence": np.array(found["log_evidence"]),
        "status": np.array(found["status"], object),
        "method": np.array(found["method"], object),
    }
