"""A file past a limit of size is refused at once, and in little memory."""

import gzip
import subprocess
import sys

import pytest

from jaxcp import InputError
from jaxcp._files import source
from tests.files.reading import read, workbook

# The address space may grow by 400 MB once the libraries are loaded.
CAPPED = """
import resource, sys
import jaxcp._cli.detect, jaxcp._files.bulk
from jaxcp._cli.main import execute
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + (400 << 20),) * 2)
print([execute(["detect", path]) for path in sys.argv[1:]])
"""
BOMBS = {
    "rows": (b"y\n", b"1\n"),
    "cells": (b"", b"1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n"),
    "characters in a line": (b"", b"1,"),
    "values": (b"[", b"1,"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_small_gzip_of_200_megabytes_is_refused_under_a_cap_on_memory(tmp_path):
    for name, (start, piece) in BOMBS.items():
        megabyte = gzip.compress(piece * (10**6 // len(piece)))
        (tmp_path / name).write_bytes(gzip.compress(start) + megabyte * 200)
    command = [sys.executable, "-c", CAPPED, *(tmp_path / name for name in BOMBS)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.stdout == "[2, 2, 2, 2]\n", done.stderr
    for name, line in zip(BOMBS, done.stderr.splitlines(), strict=True):
        assert "more than the limit of" in line and f" {name}. " in line


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        ("MAX_BYTES", b"1\n" * 101, "200 bytes"),
        ("MAX_BYTES", gzip.compress(b"1\n" * 101), "200 bytes"),
        ("MAX_ROWS", b"1\n" * 201, "200 rows"),
        ("MAX_COLUMNS", b"1," * 201, "200 columns"),
        ("MAX_CELLS", b"1,2\n" * 101, "200 cells"),
        ("MAX_OBJECTS", workbook([[1, 2]] * 101), "200 cells"),
        ("MAX_OBJECTS", "\n".join(f'{{"k{i}": 1}}' for i in range(30)), "400 values"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_each_limit(limit, content, message, tmp_path, monkeypatch):
    monkeypatch.setattr(source, limit, 200)
    with pytest.raises(InputError, match=f"limit of {message}"):
        read(tmp_path, content)
