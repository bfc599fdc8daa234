"""A progress bar for long work: on standard error, and by default only on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    total: int | None, unit: str, progress: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. Unless asked for, it appears after one second."""
    if not (progress or (progress is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(
        total=total, unit=f" {unit}", delay=0 if progress else 1, leave=bool(progress)
    ) as bar:
        yield bar.update
