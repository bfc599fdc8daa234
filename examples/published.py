"""Print each published figure beside the one that jaxcp computes.

    python examples/published.py            # all of examples/papers/
    python examples/published.py families   # some of its modules

A figure that jaxcp does not reproduce is printed too; the manual explains each difference.
"""

import argparse
import runpy
from collections.abc import Iterator
from pathlib import Path

PAPERS = Path(__file__).parent / "papers"


def table(rows: list[tuple[str, str, str, str]]) -> Iterator[str]:
    """Each example as a heading, and under it each quantity with its two values."""
    last = None
    for example, quantity, printed, computed in rows:
        if example != last:
            yield f"\n{example}"
        last = example
        yield f"  {quantity}\n      printed   {printed}\n      computed  {computed}"


def main(papers: Path = PAPERS) -> None:
    """Print the modules asked for."""
    known = sorted(path.stem for path in papers.glob("[!_]*.py"))
    parser = argparse.ArgumentParser(description="Print published figures beside jaxcp's.")
    parser.add_argument("modules", nargs="*", help=f"any of {', '.join(known)}; by default all")
    asked = parser.parse_args().modules or known
    if unknown := set(asked) - set(known):
        parser.error(f"there is no module {min(unknown)!r}. Use any of {', '.join(known)}.")
    for name in asked:
        rows = list(runpy.run_path(str(papers / f"{name}.py"))["rows"]())
        print(f"\n== {name} ==", *table(rows), sep="\n", flush=True)


if __name__ == "__main__":
    main()
