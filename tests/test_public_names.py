"""What is public stays. After adding to it, run `python -m tests.test_public_names`."""

import inspect
import re
from pathlib import Path

import jaxcp
from jaxcp._display.result import Result

RECORD = Path(__file__).with_name("public_names.txt")
RETURNED = (Result, jaxcp.Alarm)
MODULES = ["datasets", "hazard", "samplers", "streams"]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(bare)))


def members(name, kind):
    for attribute in sorted(dir(kind)):
        owner = next((base for base in kind.__mro__ if attribute in vars(base)), object)
        if not attribute.startswith("_") and owner.__module__.startswith("jaxcp"):
            value = getattr(kind, attribute)
            yield f"{name}.{attribute}{signature(value) if callable(value) else ''}"


def public():
    for module in [jaxcp, *(getattr(jaxcp, name) for name in MODULES)]:
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            # Results are returned, and their constructors are private.
            built = callable(value) and not (inspect.isclass(value) and issubclass(value, RETURNED))
            failure = inspect.isclass(value) and issubclass(value, BaseException)
            yield path + (signature(value) if built and not failure else "")
            if inspect.isclass(value):
                yield from members(path, value)


def test_names_and_signatures_are_as_recorded():
    assert list(public()) == RECORD.read_text().splitlines()


def test_the_reference_lists_every_name():
    reference = (RECORD.parent.parent / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [name for module in MODULES for name in getattr(jaxcp, module).__all__]
    assert [
        name for name in jaxcp.__all__ + names if not re.search(rf"\b{name}\b", reference)
    ] == []


if __name__ == "__main__":
    RECORD.write_text("\n".join(public()) + "\n")
