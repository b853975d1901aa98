"""A training run in a folder: started or resumed, and ending in `receiver.pt`."""

import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from torchep.checks import check_integer
from torchep.comparison.layout import (
    CHECKPOINT_FILE,
    EVALUATION_FOLDER,
    EVENTS_FOLDER,
    RECORD_FILE,
    read_record,
    write_record,
)
from torchep.files.run_folder import lock_run_folder
from torchep.receiver import TurboReceiver
from torchep.simulation.folder import CONFIG_FILE
from torchep.simulation.frames import FrameGenerator
from torchep.simulation.identity import continue_results, describe_code, describe_sweep
from torchep.simulation.results import Results
from torchep.simulation.schedule import Stop
from torchep.storage import RECEIVER_FILE, check_storable, save_receiver
from torchep.unfolding.checkpoints import read_checkpoint
from torchep.unfolding.classes import make_optimizer, make_scheduler
from torchep.unfolding.data import FrameDataModule
from torchep.unfolding.module import UnfoldingModule
from torchep.unfolding.trainer import build_trainer, fit, quiet_lightning

# The Trainer's options that leave the weights as they are, and so may change on a resume.
_FREE = (
    *("accelerator", "devices", "num_nodes", "strategy", "logger", "profiler", "detect_anomaly"),
    *("log_every_n_steps", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"),
)
_RUN_FILES = (RECEIVER_FILE, CHECKPOINT_FILE, CONFIG_FILE, EVENTS_FOLDER, EVALUATION_FOLDER)
_LOG = "events.out.tfevents"


@dataclass(frozen=True)
class Recipe:
    """How a run trains. The fields are the options of `torchep train`."""

    ebn0: tuple[float, float]
    loss: str
    learning_rate: float
    unrolled_iterations: int
    batch_size: int
    validate_every: int
    validation_frames: int
    optimizer: Any = None
    lr_scheduler: Any = None


def run_training(
    learner: TurboReceiver,
    untrained: TurboReceiver,
    *,
    frames: FrameGenerator,
    proxy_frames: FrameGenerator | None,
    recipe: Recipe,
    trainer_options: Mapping[str, Any],
    folder: Path,
    on_start: Callable[[int | None], None],
) -> bool:
    """Start or finish the run in `folder`. Return whether this is the process that writes.

    Args:
        frames: the link that the receiver is meant for, and is validated on.
        proxy_frames: the same link with a shorter code, for the training steps.
        on_start: called in the first process once all checks have passed, with the step that
            a checkpoint has reached.
    """
    folder = folder.resolve()
    check_storable(learner)
    proxy_code = None if proxy_frames is None else proxy_frames.code
    every = check_integer("validate_every", recipe.validate_every, 1)
    accumulated = trainer_options.get("accumulate_grad_batches", 1)
    data = FrameDataModule(
        proxy_frames or frames,
        frames,
        ebn0_db=recipe.ebn0,
        batch_size=recipe.batch_size,
        batches_per_epoch=every * check_integer("trainer.accumulate_grad_batches", accumulated, 1),
        validation_frames=recipe.validation_frames,
    )
    steps = check_integer("steps", trainer_options["max_steps"], 1)
    module = UnfoldingModule(
        learner,
        loss=recipe.loss,
        learning_rate=recipe.learning_rate,
        optimizer=make_optimizer(recipe.optimizer, recipe.learning_rate),
        lr_scheduler=make_scheduler(recipe.lr_scheduler),
        unrolled_iterations=recipe.unrolled_iterations,
        proxy_code=proxy_code,
        untrained=untrained,
        notes={**vars(recipe), "steps": steps, "seed": frames.seed},
    )
    checkpoint = folder / CHECKPOINT_FILE
    resumed = read_checkpoint(checkpoint)["global_step"] if checkpoint.exists() else None
    with quiet_lightning(), ExitStack() as stack:
        trainer = build_trainer(trainer_options, folder, resumed, frames.seed)
        check_integer("validation_frames", recipe.validation_frames, trainer.world_size)
        described = describe_sweep(frames, {"": learner, "untrained": untrained}, Stop(1, 1, None))
        settings = {
            **described.link,
            # Other settings follow from this one, so a conflict should name it first.
            "trainable": learner.settings["trainable"],
            **described.receivers[""],
            # Again, since a recipe's option may share its name with one of the run's.
            "options": learner.settings,
            "untrained": described.receivers["untrained"],
            "proxy_code": describe_code(proxy_code),
            **vars(recipe),
            "steps": steps,
            "processes": trainer.world_size,
            "trainer": {key: value for key, value in trainer_options.items() if key not in _FREE},
        }
        settings = json.loads(json.dumps(settings, default=str))
        if trainer.is_global_zero:
            stack.enter_context(_hold_folder(folder, settings))
            on_start(resumed)
        if not (folder / RECEIVER_FILE).exists():
            fit(trainer, module, data, None if resumed is None else checkpoint)
            if trainer.is_global_zero:
                made_by = {**settings, "steps_taken": trainer.global_step}
                metadata = {"training": made_by, "lightning": version("lightning")}
                save_receiver(learner, folder / RECEIVER_FILE, metadata=metadata)
            trainer.strategy.barrier()
    return trainer.is_global_zero


@contextmanager
def _hold_folder(folder: Path, settings: dict[str, Any]) -> Iterator[None]:
    """Lock a folder that is empty, or that holds a run with these very settings."""
    with lock_run_folder(folder, "training run", RECORD_FILE, _RUN_FILES):
        if any((folder / name).exists() for name in (CHECKPOINT_FILE, RECEIVER_FILE)):
            continue_results(Results(read_record(folder)), Results(settings))
            _put_logs_in_the_past(folder / EVENTS_FOLDER)
        else:
            # A start that saved no weights binds nobody to its options, which may have been wrong.
            for events in (folder / EVENTS_FOLDER).glob(f"{_LOG}.*"):
                events.unlink()
            write_record(settings, folder)
        yield


def _put_logs_in_the_past(folder: Path) -> None:
    """Make the next event file the last by name, which is the order that TensorBoard reads.

    A name starts with the time in seconds, and an earlier start may have had this very second or a
    clock that runs ahead.
    """
    logs = sorted(folder.glob(f"{_LOG}.*"))
    if logs and logs[-1].name >= f"{_LOG}.{int(time.time()):010d}":
        for index, log in enumerate(logs):
            log.rename(folder / f"{_LOG}.{index:010d}")
