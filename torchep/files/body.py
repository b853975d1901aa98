"""The rows of a text table, as numbers."""

import re

import numpy as np

from torchep.files.dialect import Lines, is_comment, looks_numeric, with_content
from torchep.files.layout import INSPECTED_COLUMNS, Layout, content
from torchep.limits import MAX_LOADED_BYTES

_NOT_PLAIN = re.compile(r"[^0-9eE+\-. \t\n,;|]")


class Body:
    """Collects the rows. A bad cell is only noted, since its column may never be asked for."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.blocks: list[np.ndarray] = []
        self.lines: list[np.ndarray] = []
        self.faults: dict[int, str] = {}
        self.numeric = set[int]()  # columns whose first bad cell was meant as a number
        self.size = 0

    def add_block(self, first: int, lines: list[str]) -> None:
        """Add lines as the file has them; at NumPy's speed if all are alike and plain."""
        dialect, text = self.layout.dialect, "".join(lines)
        cells = dialect.cells(lines[0])
        filled = [index for index, each in enumerate(cells) if each]
        is_plain = not _NOT_PLAIN.search(text) and not (dialect.decimal_comma and "." in text)
        if is_plain and filled and self.layout.numeric[-1] <= filled[-1] < self.layout.width:
            text = text.replace(",", ".") if dialect.decimal_comma else text
            try:
                found = np.loadtxt(
                    text.split("\n"), delimiter=dialect.delimiter, usecols=filled, ndmin=2
                )
            except ValueError:
                found = np.empty(0)
            words = len(text.replace(dialect.delimiter or " ", " ").split())
            if found.size == words == len(lines) * len(filled) and np.isfinite(found).all():
                values = np.full((len(lines), self.layout.width), np.nan)
                values[:, filled] = found
                self._add(values, first + np.arange(len(lines)))
                return
        self.add_lines(list(with_content(enumerate(lines, first))))

    def add_lines(self, lines: Lines) -> None:
        """Add cleaned lines, cell by cell."""
        lines = [(number, line) for number, line in lines if not is_comment(line)]
        if lines:
            values = np.array([self._row(number, line) for number, line in lines])
            has_imaginary = np.iscomplexobj(values) and values.imag.any()
            self._add(values if has_imaginary else values.real, np.array([n for n, _ in lines]))

    def _row(self, number: int, line: str) -> list[complex]:
        dialect, _, width, numeric, text, _ = self.layout
        cells = dialect.cells(content(line))
        has_notes = dialect.delimiter or width - 1 in text
        extra = [each for each in cells[width:] if looks_numeric(each) or (each and not has_notes)]
        if extra or len(cells) < (width if width > INSPECTED_COLUMNS else numeric[-1] + 1):
            raise ValueError(
                f"line {number}: expected {width} cells as in the other rows, got {len(cells)}: "
                f"{line[:40]!r}"
            )
        row: list[complex] = [np.nan] * width
        for index, each in enumerate(cells[:width]):
            if index in text or not (each or not any(cells)):
                continue
            value = dialect.number(each)
            if value is not None and value - value == 0:
                row[index] = value
            elif index not in self.faults:
                form = " with a decimal comma" if dialect.decimal_comma else ""
                got = repr(each[:40]) if each else "an empty cell"
                self.faults[index] = f"line {number}: expected a finite number{form}, got {got}"
                self.numeric |= {index} if index in numeric or looks_numeric(each) else set()
        return row

    def _add(self, values: np.ndarray, lines: np.ndarray) -> None:
        self.blocks.append(values)
        self.lines.append(lines.astype(np.uint32))
        self.size += values.size
        if 16 * self.size > MAX_LOADED_BYTES:
            raise ValueError(f"line {lines[-1]}: the limit is {MAX_LOADED_BYTES // 16:,} cells")
