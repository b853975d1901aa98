"""Blocks of plain numbers whose shape a header states, as Octave and MatrixMarket write them."""

import io
import re

import numpy as np
from scipy.sparse import coo_array

_PUNCTUATION = str.maketrans("(),−", "   -")


def parse_numbers(text: str, count: int, name: str) -> np.ndarray:
    """Return the `count` numbers in `text`. A complex one, `(re,im)`, counts as two."""
    text = text.replace("NA", "nan").translate(_PUNCTUATION)
    try:
        values = (
            np.loadtxt(io.StringIO(text), comments="%").ravel() if text.strip() else np.empty(0)
        )
    except ValueError as error:
        if wrong := re.search("convert string (.{0,40}') to", str(error)):
            raise ValueError(f"{name}: expected a number, got {wrong[1]}") from None
        raise ValueError(f"{name}: its rows differ in length; truncated?") from None
    if values.size != count:
        raise ValueError(f"{name} claims {count:,} numbers, but holds {values.size:,}; truncated?")
    return values


def from_entries(entries: np.ndarray, shape: tuple[int, ...]) -> coo_array:
    """Build a sparse matrix from rows `i j`, `i j value` or `i j re im`, counted from 1."""
    places, values = entries[:, :2], entries[:, 2:]
    wrong = ~((places >= 1) & (places <= shape) & (places == places.round())).all(1)
    for row, column in places[wrong][:1]:
        raise ValueError(f"the entry ({row:g}, {column:g}) is not in {shape}, counted from 1")
    parts = values.shape[1]
    values = values @ np.array([1, 1j] if parts == 2 else [1]) if parts else np.ones(len(places))
    return coo_array((values, tuple(places.T.astype(np.int64) - 1)), shape=shape)
