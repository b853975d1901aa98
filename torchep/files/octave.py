"""Octave's text format, which its `save` writes by default under any extension."""

import math
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchep.files.blocks import from_entries, parse_numbers
from torchep.files.text import open_text
from torchep.files.variables import MAX_NESTING, Variable, check_loadable, unread
from torchep.limits import MAX_TABLE_BYTES

ENTRY = re.compile(
    r"^[^\S\n]*[#%]\s*name:\s*(\S*)\s+[#%]\s*type:\s*(?:global\s)?(.*)", re.MULTILINE
)
_FIELD = re.compile(r"\s*[#%] *(\w+)(?:: *([0-9]{1,18}))?.*")
_CHILDREN = re.compile(r"^[ \t]*[#%] *length: *([0-9]+)", re.MULTILINE)
_NUMERIC = re.compile(
    r"(sparse |float )?(complex |bool |u?int[0-9]+ )?(matrix|scalar)|bool|.*range"
)


class _Entry(NamedTuple):
    name: str
    kind: str
    text: str  # up to the next entry, be that a child


def octave_variables(path: Path) -> list[Variable]:
    """Describe the numeric arrays. Those inside others are named `struct.field` and `cell{2}`."""
    with open_text(path, limit=MAX_TABLE_BYTES) as stream:
        parts = iter(ENTRY.split(stream.read().replace("\xa0", " "))[1:])
    entries = (_Entry(a, b.strip(), c) for a, b, c in zip(parts, parts, parts, strict=True))
    return [variable for entry in entries for variable in _describe(entry, entry.name, entries)]


def _describe(entry: _Entry, name: str, rest: Iterator[_Entry], depth: int = 0) -> list[Variable]:
    """Describe an entry, and take its children from the `rest`."""
    if depth > 4 * MAX_NESTING:
        raise ValueError(f"{name[:40]} is nested too deeply")
    if "string" in entry.kind:
        return []
    shape, entries, body = _header(entry.text)
    if entry.kind.endswith("range"):
        return [_range(name, body)]
    if _NUMERIC.fullmatch(entry.kind):
        if entry.kind.endswith("matrix") and len(shape) < 2:
            raise ValueError(f"{name} has no size; truncated?")
        return [Variable(name, shape, partial(_load, entry, name, shape, entries))]
    children = _CHILDREN.search(entry.text)
    count = math.prod(shape) if entry.kind == "cell" else int(children[1]) if children else 0
    found = []
    for index, child in enumerate(islice(rest, min(count, 2**31)), 1):
        place = f"{name}{{{index}}}" if entry.kind == "cell" else f"{name}.{child.name}"
        found += _describe(child, place, rest, depth + 1)
    if entry.kind in ("cell", "struct"):
        return [variable._replace(in_cell=True) for variable in found]
    if entry.kind in ("scalar struct", "function handle"):
        return found if entry.kind == "scalar struct" else []
    return [unread(name, entry.kind)]


def _header(text: str) -> tuple[tuple[int, ...], dict[str, int], str]:
    """Return the shape, the fields such as `# rows: 3`, and the text that follows them."""
    fields, place = {}, 0
    while found := _FIELD.match(text, place):
        fields[found[1]], place = int(found[2] or 0), found.end()
    if "ndims" in fields:
        sizes, _, body = text[place:].lstrip().partition("\n")
        return tuple(map(int, sizes.split())), fields, body
    return tuple(fields[key] for key in ("rows", "columns") if key in fields), fields, text[place:]


def _range(name: str, body: str) -> Variable:
    base, limit, step = map(float, body.split()[:3])
    # With a step of zero, the second number is the length.
    count = max(math.floor((limit - base) / step * (1 + 1e-14)) + 1 if step else int(limit), 0)

    def load() -> np.ndarray:
        check_loadable((count,), 8)
        return base + step * np.arange(count)[None]

    return Variable(name, (1, count), load)


def _load(entry: _Entry, name: str, shape: tuple[int, ...], fields: dict[str, int]) -> Any:
    body, parts = _header(entry.text)[2], 1 + ("complex" in entry.kind)
    if entry.kind.startswith("sparse"):
        numbers = parse_numbers(body, fields["nnz"] * (2 + parts), name)
        return from_entries(numbers.reshape(-1, 2 + parts), shape)
    values = parse_numbers(body, math.prod(shape) * parts, name)
    values = values.view(complex) if parts == 2 else values
    return values.reshape(shape, order="F" if "ndims" in fields else "C")
