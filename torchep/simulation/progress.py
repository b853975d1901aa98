"""The progress bar of a sweep."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)

from torchep.simulation.schedule import Batch, Key, Stop
from torchep.simulation.tally import Tally


@contextmanager
def show_progress(
    wanted: Mapping[float, list[str]], stop: Stop, enabled: bool
) -> Iterator[Callable[[Mapping[Key, Tally], Batch], None]]:
    """Yield a function that reports the tallies so far and the batch that starts next.

    Where standard error is a log file and not a terminal, each point gets a line instead.
    """
    keys = [(label, ebn0_db) for ebn0_db, labels in wanted.items() for label in labels]
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    live = enabled and console.is_terminal
    announced = set()
    with Progress(*columns, console=console, transient=True, disable=not live) as bar:
        task = bar.add_task("", total=len(keys))

        def report(tallies: Mapping[Key, Tally], batch: Batch) -> None:
            if not enabled:
                return
            done = sum(stop.progress(tallies.get(key, Tally())) for key in keys)
            where = f"{batch.ebn0_db:g} dB, frame {batch.first:,}"
            bar.update(task, completed=done, description=where)
            if not live and batch.ebn0_db not in announced:
                announced.add(batch.ebn0_db)
                console.print(f"{done / len(keys):4.0%}  {where}", highlight=False)

        yield report
