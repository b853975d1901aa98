"""The file that `torchep equalize` writes: a `.npz`, assembled on disk part by part."""

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from torchep.capture.equalization import Equalized
from torchep.files.atomic import atomic_path

FORMAT = "torchep-equalized"
FORMAT_VERSION = 2


class Output:
    """Keeps each field of the result in a temporary file, since its length is not yet known."""

    def __init__(self, spools: Mapping[str, IO[bytes]]) -> None:
        self._spools = spools
        self._headers: dict[str, dict[str, Any]] = {}
        self.taps = np.empty(0)
        self.burst_starts: list[int] | None = None
        self.report: dict[str, Any] = {}

    def add(self, part: Equalized) -> None:
        """Append the next part."""
        for name, values in part._asdict().items():
            length = self._headers[name]["shape"][0] if name in self._headers else 0
            shape = (length + len(values), *values.shape[1:])
            self._headers[name] = {
                "descr": values.dtype.str,
                "fortran_order": False,
                "shape": shape,
            }
            self._spools[name].write(values.tobytes())

    @property
    def version(self) -> int:
        """1 wherever a reader of that version is right: one burst, and a tap for each sample."""
        step = self.report.get("samples_per_symbol")
        is_plain = self.taps.ndim == 1 and self.report.get("taps_per_symbol", step) == step
        return 1 if is_plain and self.burst_starts is None else FORMAT_VERSION

    def write(self, path: Path) -> None:
        """Write the archive."""
        report = json.dumps(self.report, indent=1, ensure_ascii=False)
        small = {"format": FORMAT, "version": self.version, "taps": self.taps, "report": report}
        if self.burst_starts is not None:
            small["burst_starts"] = np.array(self.burst_starts, np.int64)
        with ZipFile(path, "w") as archive:
            for name, header in self._headers.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, header)
                    self._spools[name].seek(0)
                    shutil.copyfileobj(self._spools[name], member)
            for name, value in small.items():
                with archive.open(f"{name}.npy", "w") as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)


@contextmanager
def open_output(path: Path) -> Iterator[Output]:
    """Yield an `Output`, which becomes the file `path` if the block succeeds."""
    with atomic_path(path) as temporary, ExitStack() as stack:
        folder = temporary.parent  # The system's temporary folder may be held in memory.
        output = Output(
            {name: stack.enter_context(TemporaryFile(dir=folder)) for name in Equalized._fields}
        )
        yield output
        output.write(temporary)
