"""For MkDocs: the README as the home page, linked files from outside docs/, and the signatures."""

import importlib
import inspect
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

from jaxcp._display.result import Result

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")


def on_files(files: Files, config: Any) -> Files:
    """Add those files to the site."""
    pages = "".join(page.content_string for page in files.documentation_pages())
    for name in sorted(set(OUTSIDE.findall(pages))):
        if (ROOT / name).is_file():
            files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point the links at them, and list a module's public names."""
    return re.sub(r"(?m)^::: (\S+)$", _names, OUTSIDE.sub(r"](\1", markdown))


def _names(found: re.Match[str]) -> str:
    module = importlib.import_module(found[1])
    names = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
    blocks = [f"## `{found[1]}`"]
    for name in names:
        if not inspect.ismodule(value := getattr(module, name)):
            # Results are returned, and their constructors are private.
            built = not (inspect.isclass(value) and issubclass(value, Result))
            blocks.append(f"::: {found[1]}.{name}\n    options: {{merge_init_into_class: {built}}}")
    return "\n\n".join(blocks)


class FenceExamples(griffe.Extension):
    """Shows a docstring's `>>>` examples as code."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Fence the examples of one object."""
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value
            )
