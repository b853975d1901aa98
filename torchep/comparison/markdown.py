"""Users' text, in the forms that TensorBoard shows as it was written."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_LONGEST_RUN_NAME = 100  # bytes, well inside what a file system allows


def escape(text: str) -> str:
    """Return Markdown that renders as `text`, on one line."""
    return re.sub(r"[^a-zA-Z0-9 ]", lambda match: f"&#{ord(match[0])};", " ".join(text.split()))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table of plain text."""
    lines = [map(escape, header), ["---"] * len(header), *(map(escape, row) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def run_names(labels: Iterable[str]) -> list[str]:
    """Return a different folder name for each label. TensorBoard calls a run by its folder."""
    names: list[str] = []
    for label in labels:
        safe = re.sub(r'[/\\:*?"<>|\x00-\x1f]', "_", label)
        safe = safe.encode(errors="replace")[:_LONGEST_RUN_NAME].decode(errors="ignore")
        stem = name = re.sub(r"^[. ]|[. ]$", "_", safe) or "_"
        number = 1
        # Some file systems ignore case.
        while name.casefold() in map(str.casefold, names):
            name = f"{stem} ({(number := number + 1)})"
        names.append(name)
    return names


def plain_hyperparameters(values: Mapping[str, Any]) -> dict[str, float | str]:
    """Return numbers and text, which is all that TensorBoard's table holds."""
    return {str(key): _plain(value) for key, value in values.items()}


def _plain(value: Any) -> float | str:
    if isinstance(value, list | tuple):
        return ", ".join(f"{x:.4g}" if isinstance(x, float) else str(x) for x in value)
    return value if isinstance(value, int | float) and not isinstance(value, bool) else str(value)
