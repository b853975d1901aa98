"""The `Trainer` of a run, from the plain options of a configuration file."""

import inspect
import logging
import os
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentError, ArgumentParser
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from torchep.checks import check_choice
from torchep.comparison.layout import CHECKPOINT_FILE, EVENTS_FOLDER
from torchep.simulation.distributed import is_launched
from torchep.unfolding.checkpoints import LatestCheckpoint, SafeCheckpoints
from torchep.unfolding.classes import make_callbacks
from torchep.unfolding.progress import StepProgress

_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 5,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "enable_checkpointing": True,
    "enable_progress_bar": True,
    "logger": True,
    "precision": "32-true",
}
# These undo what a run's folder promises.
_CLOSED = (
    *("plugins", "default_root_dir", "model_registry"),
    *("barebones", "fast_dev_run", "overfit_batches"),
)
# These take an object or a plain value, and here only the latter.
_NAMED = {"logger": bool, "strategy": str, "accelerator": str, "profiler": str}
_PRECISIONS = {"32": "32-true", "64": "64-true", "bf16": "bf16-mixed"}


def trainer_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `Trainer`'s options with our defaults, checked against its own signature."""
    given = {str(key).replace("-", "_"): value for key, value in given.items()}
    callbacks = given.pop("callbacks", None)
    known = list(inspect.signature(Trainer).parameters)
    for key, value in given.items():
        check_choice("an option of trainer", key, known)
        if key in _CLOSED or not _is_plain(key, value):
            raise ValueError(
                f"trainer.{key} cannot be {value!r:.40} here; "
                "hand UnfoldingModule to a Trainer of your own"
            )
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Trainer, skip={"callbacks", *_CLOSED, *_NAMED})
    for key, kind in _NAMED.items():
        parser.add_argument(f"--{key}", type=kind)
    try:
        parsed = parser.parse_object(given, defaults=False).as_dict()
    except ArgumentError as error:
        raise ValueError(f"trainer: {error}") from None
    options = _DEFAULTS | _launched_processes() | parsed
    precision = str(options["precision"])
    # EP's variances span sixteen decades, so only a network inside may run in half precision.
    options["precision"] = check_choice(
        "trainer.precision", _PRECISIONS.get(precision, precision), _PRECISIONS.values()
    )
    if any(word in options.get("strategy", "") for word in ("spawn", "fork", "notebook")):
        raise ValueError(f"trainer.strategy must be auto or ddp, got {options['strategy']!r}")
    return options if callbacks is None else options | {"callbacks": callbacks}


def _is_plain(key: str, value: Any) -> bool:
    if isinstance(value, list):
        return all(isinstance(item, int) for item in value)
    if isinstance(value, dict):
        durations = key in ("max_time", "val_check_interval")
        return durations and all(isinstance(item, int) for item in value.values())
    return isinstance(value, int | float | str | None)


def build_trainer(
    options: Mapping[str, Any], folder: Path, resumed_step: int | None, seed: int = 0
) -> Trainer:
    """Return a `Trainer` that logs and saves into `folder`. `options` are `trainer_options`."""
    saved = folder / CHECKPOINT_FILE if options["enable_checkpointing"] is not False else None
    callbacks: list[Callback] = make_callbacks(options.get("callbacks"))
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    callbacks += [_SeededSteps(seed), LatestCheckpoint(saved)]
    if options["enable_progress_bar"] is not False and not has_bar:
        callbacks.append(StepProgress())
    # TensorBoard hides what a killed run logged after its last checkpoint.
    purged = None if resumed_step is None else resumed_step + 1
    logger = options["logger"] and _Logger(folder / EVENTS_FOLDER, purge_step=purged)
    ours = {"logger": logger, "enable_checkpointing": True, "default_root_dir": folder}
    ours["callbacks"] = callbacks
    try:
        return Trainer(**{**options, **ours}, plugins=[SafeCheckpoints()])
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"trainer: {error}") from None


def fit(
    trainer: Trainer, module: LightningModule, data: LightningDataModule, checkpoint: Path | None
) -> None:
    """Train, and end as programs do: Lightning exits with 1 on Ctrl-C, and with 0 on SIGTERM."""
    try:
        with torch.random.fork_rng(devices=[]):
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
    except SystemExit as stop:
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM) from None
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


class _SeededSteps(Callback):
    """Makes dropout depend on the batch and the process alone, so that a resumed run repeats it."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        key = self.seed, trainer.global_rank, trainer.fit_loop.epoch_loop.total_batch_idx
        torch.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))


def _launched_processes() -> dict[str, int]:
    """Under torchrun, the devices and nodes that it has started."""
    if not is_launched() or "LOCAL_WORLD_SIZE" not in os.environ:
        return {}
    devices = int(os.environ["LOCAL_WORLD_SIZE"])
    return {"devices": devices, "num_nodes": int(os.environ["WORLD_SIZE"]) // devices}


class _Logger(TensorBoardLogger):
    """Writes into one folder, whatever its name: Lightning would expand a "$" in it."""

    def __init__(self, folder: Path, **options: Any) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False, **options)

    @property
    def log_dir(self) -> str:
        return self.save_dir


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Drop Lightning's tips and banners, and turn its complaints about options into ours."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from None
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
