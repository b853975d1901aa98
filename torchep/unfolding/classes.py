"""Callbacks, optimizers and schedules from Lightning's `class_path` form. This imports code."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser
from lightning.pytorch import Callback
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

OptimizerMaker = Callable[[Iterable], Optimizer]
SchedulerMaker = Callable[[Optimizer], LRScheduler]


def make_callbacks(given: Any) -> list[Callback]:
    """Return the callbacks of one entry or a list of them."""
    entries = [] if given is None else given if isinstance(given, list) else [given]
    return [_instantiate("trainer.callbacks", Callback, entry) for entry in entries]


def make_optimizer(given: Any, learning_rate: float) -> OptimizerMaker | None:
    """Return what builds the optimizer, with `learning_rate` unless its entry has an `lr`."""
    if given is None:
        return None
    entry = _entry("optimizer", given)
    entry["init_args"] = {"lr": learning_rate, **entry["init_args"]}
    return _instantiate("optimizer", OptimizerMaker, entry)


def make_scheduler(given: Any) -> SchedulerMaker | None:
    """Return what builds the schedule for an optimizer."""
    return None if given is None else _instantiate("lr_scheduler", SchedulerMaker, given)


def _entry(option: str, given: Any) -> dict[str, Any]:
    entry: Any = {"class_path": given} if isinstance(given, str) else given
    if (
        not isinstance(entry, Mapping)
        or not isinstance(entry.get("class_path"), str)
        or not isinstance(entry.get("init_args") or {}, Mapping)
    ):
        raise ValueError(
            f"{option} must be a class's name, or a class_path with init_args, got {given!r:.80}"
        )
    return {**entry, "init_args": dict(entry.get("init_args") or {})}


def _instantiate(option: str, kind: Any, given: Any) -> Any:
    entry, parser = _entry(option, given), ArgumentParser(exit_on_error=False)
    parser.add_argument("--entry", type=kind)
    try:
        made = parser.instantiate_classes(parser.parse_object({"entry": entry})).entry
    except (ArgumentError, TypeError, ValueError) as error:
        reason = str(error).replace('Parser key "entry":', "")
        raise ValueError(f"{option}: {entry['class_path']}: {reason:.400}") from None

    def checked(argument: Any) -> Any:
        try:
            return made(argument)
        except (TypeError, ValueError, KeyError) as error:
            raise ValueError(f"{option}: {entry['class_path']}: {error}") from None

    return made if kind is Callback else checked
