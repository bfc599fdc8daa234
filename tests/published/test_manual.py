"""The manual's code runs, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jaxcp._cli.main import execute

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VERBATIM = ("README.md", "tutorial.md", "results.md", "batches.md")  # what they show is printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(
        r"\]\(([^):#\s]+)(?:#[^)]*)?\)", re.sub(r"(?s)```.*?```|`.*?`", "", text)
    ):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for name, flags in re.findall(r"(?m)^jaxcp detect (\w+/\S+)(.*)", text):
        assert execute(["detect", str(ROOT / name), *shlex.split(flags)]) == 0
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"(?ms)^```python\n(.*?)^```", text):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    if page.name in VERBATIM:
        shown = "".join(re.findall(r"(?ms)^```text\n(.*?)^```", text)).splitlines()
        assert set(shown) - set(capsys.readouterr().out.splitlines()) == set()


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("coal", "1892"),
        ("student_t", "difference in level"),
        ("changes_beside_nuts", "P(a change at 60)"),
    ],
)
def test_the_examples_that_no_other_test_runs(name, printed, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out
    plt.close("all")
