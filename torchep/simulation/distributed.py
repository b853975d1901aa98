"""The processes that share a sweep: one, or those that `torchrun` started."""

import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import distributed

T = TypeVar("T")

STOPPED = "another process of the sweep has stopped; start the job again to resume"


class Team(NamedTuple):
    """This process's place among the others. Rank 0 alone reads and writes the run's folder."""

    rank: int = 0
    size: int = 1
    group: Any = None
    store: Any = None

    def gather(self, value: T) -> list[T]:
        """Return every process's `value`, by rank."""
        values = [value] * self.size
        if self.size > 1:
            try:
                distributed.all_gather_object(values, value, group=self.group)
            except RuntimeError as error:
                raise ConnectionError(STOPPED) from error
        return values

    def attempt(self, action: Callable[[], T]) -> list[T]:
        """Gather what `action` returns. A mistake met by one process is raised in all."""
        try:
            value = action()
        except (ValueError, OSError) as error:
            self.gather((str(error), None))
            raise
        replies: list[tuple[str | None, T]] = self.gather((None, value))
        for rank, (message, _) in enumerate(replies):
            if message is not None:
                raise ValueError(f"process {rank}: {message}")
        return [reply for _, reply in replies]


def is_first_process() -> bool:
    """Return whether this is the process that prints and writes."""
    return not is_launched() or os.environ["RANK"] == "0"


def is_launched() -> bool:
    """Return whether `torchrun`, or a launcher like it, started this process."""
    return all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"))


@contextmanager
def join_team() -> Iterator[Team]:
    """Join the other processes, if there are any. Only counts travel, so gloo serves any device."""
    if not distributed.is_available() or not (distributed.is_initialized() or is_launched()):
        yield Team()
        return
    if not distributed.is_initialized():
        # Kept for later sweeps of this process: a second group would meet the first one's keys.
        store, rank, size = next(distributed.rendezvous("env://"))
        store = distributed.PrefixStore(fresh_prefix(store, rank, size), store)
        distributed.init_process_group("gloo", store=store, rank=rank, world_size=size)
    group = None if distributed.get_backend() == "gloo" else distributed.new_group(backend="gloo")
    store = distributed.distributed_c10d._get_default_store()
    yield Team(distributed.get_rank(), distributed.get_world_size(), group, store)


def fresh_prefix(store: Any, rank: int, size: int) -> str:
    """Agree among the living processes on a key prefix that no earlier start has used.

    torchrun keeps its store over restarts, and with it the addresses of dead processes. Its count
    of restarts cannot tell the starts apart, since each machine keeps its own.
    """
    token = secrets.token_hex(8)
    if rank:
        store.set(f"torchep/hello/{rank}", token)
        prefix = store.get(f"torchep/reply/{token}").decode()
        store.set(f"{prefix}/joined/{rank}", "yes")
        return prefix
    prefix, deadline = f"torchep/{token}", time.monotonic() + store.timeout.total_seconds()
    for other in range(1, size):
        while not store.check([f"{prefix}/joined/{other}"]):
            # The greeting may still be a dead process's, so it is read again until answered.
            store.set(f"torchep/reply/{store.get(f'torchep/hello/{other}').decode()}", prefix)
            if time.monotonic() > deadline:
                raise TimeoutError(f"process {other} has not joined the sweep")
            time.sleep(0.005)
    return prefix


def choose_device(device: str | torch.device) -> torch.device:
    """Return the device; an accelerator without an index gets this process's local rank."""
    try:
        chosen = torch.device(device)
        if chosen.type != "cpu" and chosen.index is None and "LOCAL_RANK" in os.environ:
            chosen = torch.device(chosen.type, int(os.environ["LOCAL_RANK"]))
        torch.zeros(1, device=chosen).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(
            f"device must be one that torch can use; got {device!r} ({reason})"
        ) from None
    return chosen
