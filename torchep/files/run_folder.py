"""A run's folder: held by one run at a time, and never taken over from something else."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchep.files.atomic import remove_partial_files

_LOCK_SECONDS = 2  # a process that was killed a moment ago may still hold the lock


@contextmanager
def lock_run_folder(folder: Path, kind: str, marker: str, outputs: Iterable[str]) -> Iterator[None]:
    """Create and lock the folder of a run, which messages call a `kind`.

    A run writes `marker` first, so any of its `outputs` without that file belongs to someone else.
    """
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder}: out must be a folder, got a file")
    if not (folder / marker).exists():
        for name in outputs:
            if (folder / name).exists():
                raise FileExistsError(
                    f"{folder} has a {name} that no {kind} wrote; choose another folder"
                )
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / ".lock", timeout=_LOCK_SECONDS))
        except Timeout:
            raise OSError(f"{folder}: another {kind} is running in this folder") from None
        remove_partial_files(folder)
        yield
