"""A sweep's folder: held by one run at a time, and never taken over from something else."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from torchep.simulation.report import write_csv
from torchep.simulation.results import RESULTS_FILE, Results, load_results, save_results

CSV_FILE = "results.csv"
CONFIG_FILE = "config.yaml"
PLOT_FILES = ("ber.png", "ber.pdf")

_LOCK_SECONDS = 2  # a process that was killed a moment ago may still hold the lock


@contextmanager
def hold_folder(folder: Path) -> Iterator[Results | None]:
    """Lock `folder`, and yield the results that it has so far."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder}: out must be a folder, got a file")
    if not (folder / RESULTS_FILE).exists():
        for name in (CSV_FILE, CONFIG_FILE, *PLOT_FILES):
            if (folder / name).exists():
                raise FileExistsError(
                    f"{folder} has a {name} that no sweep wrote; choose another folder"
                )
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=_LOCK_SECONDS)
    except Timeout:
        raise OSError(f"{folder}: another sweep is running in this folder") from None
    try:
        for leftover in folder.glob(".partial-" + "[0-9a-f]" * 16 + ".*"):
            leftover.unlink()
        yield load_results(folder) if (folder / RESULTS_FILE).exists() else None
    finally:
        lock.release()


def write_folder(results: Results, folder: Path) -> None:
    """Save the counts, and then the table that is derived from them."""
    save_results(results, folder / RESULTS_FILE)
    write_csv(results, folder / CSV_FILE)


def new_folder(parent: Path, stem: str) -> Path:
    """Return the first of `stem`-1, `stem`-2, … that `parent` does not have."""
    return next(path for number in count(1) if not (path := parent / f"{stem}-{number}").exists())
