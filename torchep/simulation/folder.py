"""The files of a sweep's folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from torchep.files.run_folder import lock_run_folder
from torchep.simulation.report import write_csv
from torchep.simulation.results import RESULTS_FILE, Results, load_results, save_results

CSV_FILE = "results.csv"
CONFIG_FILE = "config.yaml"
PLOT_FILES = ("ber.png", "ber.pdf")


@contextmanager
def hold_folder(folder: Path) -> Iterator[Results | None]:
    """Lock `folder`, and yield the results that it has so far."""
    with lock_run_folder(folder, "sweep", RESULTS_FILE, (CSV_FILE, CONFIG_FILE, *PLOT_FILES)):
        yield load_results(folder) if (folder / RESULTS_FILE).exists() else None


def write_folder(results: Results, folder: Path) -> None:
    """Save the counts, and then the table that is derived from them."""
    save_results(results, folder / RESULTS_FILE)
    write_csv(results, folder / CSV_FILE)


def new_folder(parent: Path, stem: str) -> Path:
    """Return the first of `stem`-1, `stem`-2, … that `parent` does not have."""
    return next(path for number in count(1) if not (path := parent / f"{stem}-{number}").exists())
