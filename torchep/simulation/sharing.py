"""A list of tasks that processes work through, each at its own pace."""

import pickle
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchep.simulation.distributed import STOPPED, Team


class SharedTasks:
    """Tasks 0 … `count` − 1. A process takes the next free one; all get every result, in order.

    Tickets and results pass through the team's store, so nobody waits for anybody.
    """

    def __init__(self, team: Team, count: int) -> None:
        self._store, self._count = team.store, count
        self._prefix = f"torchep/tasks/{team.gather(secrets.token_hex(8))[0]}"
        self._own: dict[int, Any] = {}
        self._posted: list[str] = []
        self._taken = self._collected = 0

    def take(self) -> Iterator[int]:
        """Yield tasks that no other process has."""
        while (task := self._draw(1)) < self._count:
            yield task

    def abandon(self) -> None:
        """Leave no task for the others."""
        self._draw(self._count)

    def post(self, task: int, result: Any) -> None:
        self._own[task] = result
        if self._store is not None:
            self._posted.append(f"{self._prefix}/{task}")
            with _reaching_the_store():
                self._store.set(self._posted[-1], pickle.dumps(result))

    def collect(self) -> Iterator[tuple[int, Any]]:
        """Yield the results that have come in, up to the first that has not."""
        while (task := self._collected) < self._count:
            if task not in self._own:
                key = f"{self._prefix}/{task}"
                with _reaching_the_store():
                    if self._store is None or not self._store.check([key]):
                        return
                    # From a process of this very job, as in torch's own gathering of objects.
                    self._own[task] = pickle.loads(self._store.get(key))
            self._collected += 1
            yield task, self._own.pop(task)

    def clear(self) -> None:
        """Free the store, once every process has collected."""
        with _reaching_the_store():
            for key in self._posted:
                self._store.delete_key(key)

    def _draw(self, tickets: int) -> int:
        if self._store is None:
            self._taken += tickets
            return self._taken - tickets
        with _reaching_the_store():
            return int(self._store.add(f"{self._prefix}/next", tickets)) - tickets


@contextmanager
def _reaching_the_store() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(STOPPED) from error
