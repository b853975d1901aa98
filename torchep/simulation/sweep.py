"""Error rates of several receivers over Eb/N0, on the same frames."""

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import numpy as np
import torch

from torchep.checks import check_integer
from torchep.description import frozen_copy
from torchep.estimation import tap_error
from torchep.files.text import StrPath
from torchep.receiver import TurboReceiver
from torchep.simulation.distributed import Team, choose_device, join_team
from torchep.simulation.evaluation import evaluating, receive
from torchep.simulation.folder import hold_folder, write_folder
from torchep.simulation.frames import FrameGenerator, Frames
from torchep.simulation.identity import continue_results, describe_sweep
from torchep.simulation.lineup import Receivers, line_up, points_wanted
from torchep.simulation.progress import show_progress
from torchep.simulation.results import Results
from torchep.simulation.schedule import Batch, Stop, upcoming_batches
from torchep.simulation.sharing import SharedTasks
from torchep.simulation.tally import Outcome, Tally

CHECKPOINT_SECONDS = 2.0
MAX_BATCH_SIZE = 2**16

_LARGEST_DEFAULT_BATCH = 1024
_VALUES_IN_A_BATCH = 2**22
_HOPELESS_EBN0_DB = -20.0
# Processes wait for each other only this often, to plan ahead and to notice one that has died.
_BATCHES_BETWEEN_MEETINGS = 64


def run_sweep(
    generator: FrameGenerator,
    receivers: Receivers,
    ebn0_db: float | Iterable[float] | Mapping[str, Iterable[float]],
    *,
    frames: int | None = None,
    frame_errors: int | None = None,
    seconds: float | None = None,
    out: StrPath | None = None,
    batch_size: int | None = None,
    device: str | torch.device = "cpu",
    progress: bool = False,
    on_start: Callable[[Results], None] | None = None,
) -> Results:
    """Count the errors of each receiver at each Eb/N0. Under `torchrun`, all processes share it.

    Args:
        receivers: a list of names, trained files and `TurboReceiver`s, or a dict of them by label.
        ebn0_db: the points in dB, or a dict of them by label.
        frames: stop a point here; 1,000 if no limit is given, 100,000 with `frame_errors` alone.
        frame_errors: stop a point once its last round has this many, looking every 256 frames.
        seconds: stop a point after this much receiver time, summed over the processes.
        out: a folder for `results.json` and `results.csv`. Results already there are continued,
            unless they were made with other settings, which is an error.
        batch_size: frames in one call of a receiver; it changes speed and memory only.
        on_start: called in the first process with the results so far, once all checks have passed.
    """
    lineup = line_up(receivers, generator)
    wanted = points_wanted(ebn0_db, list(lineup))
    stop = Stop.checked(frames, frame_errors, seconds, generator.frames_per_channel)
    batch_size = _default_batch_size(generator, lineup) if batch_size is None else batch_size
    batch_size = check_integer("batch_size", batch_size, 1, MAX_BATCH_SIZE)
    asked = describe_sweep(generator, lineup, stop)

    with ExitStack() as stack:
        team = stack.enter_context(join_team())
        plan = (wanted, stop, batch_size)
        if any(other != plan for other in team.gather(plan)):
            raise ValueError("all processes must have the same points, limits and batch_size")
        worker = _Worker(generator, lineup)
        team.attempt(lambda: worker.prepare(device))
        folder = Path(out) if out is not None and team.rank == 0 else None

        def start() -> Results | None:
            if team.rank:
                return None
            stored = stack.enter_context(hold_folder(folder)) if folder else None
            results = continue_results(stored, asked)
            if folder:
                write_folder(results, folder)
            if on_start:
                on_start(results)
            return results

        results = team.attempt(start)[0]
        assert results is not None
        team.attempt(lambda: continue_results(results, asked) and None)  # each has the same link
        report = stack.enter_context(show_progress(wanted, stop, progress and team.rank == 0))
        if folder:
            stack.callback(write_folder, results, folder)  # after Ctrl-C and errors too
        saved = time.monotonic()

        def keep_up(batch: Batch) -> None:
            nonlocal saved
            if folder and time.monotonic() - saved >= CHECKPOINT_SECONDS:
                write_folder(results, folder)
                saved = time.monotonic()
            report(results.tallies, batch)

        ahead = _BATCHES_BETWEEN_MEETINGS * team.size
        while batches := list(
            islice(upcoming_batches(wanted, results.tallies, stop, batch_size), ahead)
        ):
            _run_batches(team, worker, batches, stop, results, keep_up)
    return results


def _run_batches(
    team: Team,
    worker: "_Worker",
    batches: list[Batch],
    stop: Stop,
    results: Results,
    before_each: Callable[[Batch], None],
) -> None:
    """Share the batches out as processes come free. Every process counts all, in frame order."""
    tasks, tallies = SharedTasks(team, len(batches)), results.tallies

    def count() -> None:
        for index, outcomes in tasks.collect():
            batch = batches[index]
            for label, outcome in outcomes.items():
                tally = tallies.get((label, batch.ebn0_db), Tally())
                if tally.frames == batch.first:  # otherwise the point stopped in an earlier batch
                    tallies[label, batch.ebn0_db] = stop.advance(tally, outcome)

    def work() -> None:
        try:
            for index in tasks.take():
                batch = stop.still_wanted(batches[index], tallies)
                if batch.labels:
                    before_each(batch)
                tasks.post(index, worker.run(batch) if batch.labels else {})
                count()
        except (ValueError, OSError):
            tasks.abandon()
            raise

    team.attempt(work)
    team.attempt(count)
    tasks.clear()


class _Worker:
    """Draws frames and runs receivers on them."""

    def __init__(self, generator: FrameGenerator, lineup: dict[str, TurboReceiver]) -> None:
        self.generator, self.lineup = generator, lineup
        self.device = torch.device("cpu")

    def prepare(self, device: str | torch.device) -> None:
        """Try every round of every receiver: compiling is not timed, and a misfit shows early."""
        self.device = choose_device(device)
        if self.device.type != "cpu":
            # Copies, so that the code and the points that the generator shares stay on the CPU.
            self.lineup = {key: frozen_copy(x).to(self.device) for key, x in self.lineup.items()}
        self.run(Batch(_HOPELESS_EBN0_DB, 0, 1, tuple(self.lineup)))

    def run(self, batch: Batch) -> dict[str, Outcome]:
        with evaluating(*self.lineup.values()):
            sent = self.generator.draw(batch.size, batch.ebn0_db, first=batch.first)
            moved = sent.to(self.device)
            return {label: self._measure(label, moved, sent.bits.numpy()) for label in batch.labels}

    def _measure(self, label: str, frames: Frames, bits: np.ndarray) -> Outcome:
        started = time.perf_counter()
        try:
            result = receive(self.lineup[label], vars(frames))
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
        decided, passes = result.round_bits.cpu().numpy(), result.round_passes.cpu().numpy()
        seconds = time.perf_counter() - started
        wrong = np.packbits(decided, axis=-1) ^ np.packbits(bits, axis=-1)[:, None]
        errors, taps = np.bitwise_count(wrong).sum(axis=-1, dtype=np.int64), None
        if result.round_h is not None:
            misses, energy = tap_error(result.round_h, frames.true_h, frames.y)
            taps = torch.cat([energy[:, None], misses], 1).cpu().double().numpy()
        return Outcome(errors, passes, seconds, taps)


def _default_batch_size(generator: FrameGenerator, lineup: dict[str, TurboReceiver]) -> int:
    """Return the largest power of two that keeps a batch's memory modest."""
    bits = generator.symbols * generator.constellation.bits_per_symbol
    decisions = generator.message_length * max(len(each.detectors) for each in lineup.values())
    # In units of a sample, which takes as much memory as two LLRs or eight decisions.
    fitting = max(_VALUES_IN_A_BATCH // max(generator.frame_size, bits // 2, decisions // 8), 1)
    return min(2 ** (fitting.bit_length() - 1), _LARGEST_DEFAULT_BATCH)
