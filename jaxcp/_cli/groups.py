"""The result of `jaxcp detect --by`: a posterior, or a reason, for each group."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcp._display.result import FORMAT, Result
from jaxcp._display.text import printable
from jaxcp._posterior.posterior import Posterior


class Groups(Result):
    """Groups in the order in which the file first names them."""

    def __init__(self, results: dict[str, Posterior | str]) -> None:
        self._results = results
        self._solved = {name: r for name, r in results.items() if isinstance(r, Posterior)}

    def _title(self) -> str:
        return f"{len(self._results):,} groups"

    def _columns(self) -> Mapping[str, Any]:
        tables = {name: post._columns() for name, post in self._solved.items()}
        sizes = [len(post.change_probs) for post in self._solved.values()]
        common = [
            key for key in next(iter(tables.values())) if all(key in t for t in tables.values())
        ]
        merged = {key: np.concatenate([table[key] for table in tables.values()]) for key in common}
        return {"group": np.repeat(np.array(list(tables), object), sizes), **merged}

    def summary(self) -> str:
        return "\n\n".join(
            f"== {printable(name)} ==\n"
            + (f"No answer: {printable(result)}" if isinstance(result, str) else result.summary())
            for name, result in self._results.items()
        )

    def to_dict(self) -> dict[str, Any]:
        groups = [
            {"group": name}
            | (
                {"status": result}
                if isinstance(result, str)
                else {"status": "ok", **result.to_dict()}
            )
            for name, result in self._results.items()
        ]
        return {"format": FORMAT, "groups": groups}

    def plot(self, ax: Any = None) -> Any:
        """Draw the change probabilities as an image with a row for each group."""
        from jaxcp._batch.plot import plot_batch
        from jaxcp._display import canvas

        ax = plot_batch([post.change_probs for post in self._solved.values()], ax)
        if len(self._solved) <= 30:
            ax.set_yticks(range(len(self._solved)), [canvas.literal(name) for name in self._solved])
        return ax
