"""The files of a training run, beside its `receiver.pt` and `config.yaml`."""

import json
from pathlib import Path
from typing import Any

from torchep.files.archives import check_format
from torchep.files.atomic import write_text
from torchep.files.text import read_text

RECORD_FILE = "training.json"
CHECKPOINT_FILE = "last.ckpt"
EVENTS_FOLDER = "tensorboard"
EVALUATION_FOLDER = "evaluation"

FORMAT = "torchep-training"
FORMAT_VERSION = 1


def evaluation_labels(name: str) -> tuple[str, str]:
    """The two receivers of a training run's final sweep."""
    return f"{name} untrained", f"{name} learned"


def write_record(settings: dict[str, Any], folder: Path) -> None:
    """Keep everything that the run's weights depend on."""
    record = {"format": FORMAT, "version": FORMAT_VERSION, "settings": settings}
    write_text(folder / RECORD_FILE, json.dumps(record) + "\n")


def read_record(folder: Path) -> dict[str, Any]:
    """Return the settings that `write_record` kept."""
    path = folder / RECORD_FILE
    text = read_text(path)
    try:
        record = dict(json.loads(text))
    except (ValueError, TypeError, RecursionError):
        raise ValueError(f"{path}: not the record of a training run, or damaged") from None
    check_format(path, record, "the record of a training run", FORMAT, FORMAT_VERSION)
    if not isinstance(record.get("settings"), dict):
        raise ValueError(f"{path}: the file is damaged (it has no settings)")
    return record["settings"]
