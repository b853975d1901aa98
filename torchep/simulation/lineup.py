"""The receivers of a sweep and their points, from the forms in which users give them."""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from torchep.checks import check_choice
from torchep.files.text import StrPath
from torchep.receiver import TurboReceiver
from torchep.simulation.frames import FrameGenerator, check_decibels
from torchep.simulation.identity import describe_code, describe_interleaver
from torchep.simulation.options import check_same_points, link_options, receiver_for

MAX_POINTS = 10_000
MAX_LABEL_LENGTH = 200

Receiver = StrPath | TurboReceiver
Receivers = Receiver | Iterable[Receiver] | Mapping[str, Receiver]


def line_up(receivers: Receivers, generator: FrameGenerator) -> dict[str, TurboReceiver]:
    """Return the receivers by label, each checked to fit the generator's frames."""
    if isinstance(receivers, str | os.PathLike | TurboReceiver):
        receivers = [receivers]
    if isinstance(receivers, Mapping):
        labelled = list(receivers.items())
    else:
        labelled = [(_default_label(each), each) for each in receivers]
    check_labels([label for label, _ in labelled])
    return {label: _fitted(label, each, generator) for label, each in labelled}


def check_labels(labels: list[Any]) -> None:
    """Refuse labels that could not be told apart, or printed."""
    if not labels:
        raise ValueError("a sweep needs at least one receiver, got none")
    for label in labels:
        printable = isinstance(label, str) and label.isprintable() and label.strip()
        if not printable or len(label) > MAX_LABEL_LENGTH:
            raise ValueError(
                f"a label must be one line of 1 to {MAX_LABEL_LENGTH} characters, got {label!r:.60}"
            )
        if labels.count(label) > 1:
            raise ValueError(f"two receivers are called {label!r}; give each its own label")


def _default_label(receiver: Receiver) -> str:
    if isinstance(receiver, TurboReceiver):
        return str(receiver.settings.get("name", "receiver"))
    return str(receiver)


def _fitted(label: str, receiver: Receiver, generator: FrameGenerator) -> TurboReceiver:
    link = link_options(generator)
    if isinstance(receiver, str | os.PathLike):
        return receiver_for(generator, receiver)
    if not isinstance(receiver, TurboReceiver):
        raise ValueError(f"{label} must be a name, a file or a TurboReceiver, got {receiver!r:.60}")
    # Each of these mistakes would run, and show as a BER of one half.
    check_same_points(label, receiver.constellation, generator.constellation, resent=True)
    code_is_known = receiver.code is not None or receiver.decoder is None
    if code_is_known and describe_code(receiver.code) != describe_code(generator.code):
        raise ValueError(f"{label} must have the code of the frames, but has another")
    if describe_interleaver(receiver.interleaver) != describe_interleaver(generator.interleaver):
        raise ValueError(f"{label} must have the interleaver of the frames, but has another")
    if receiver.pilots != generator.pilots:
        raise ValueError(
            f"{label} must have the pilots of the frames, {generator.pilots}, but has "
            f"{'others' if receiver.pilots else 'none'}"
        )
    # An estimator assumes what it likes about fading.
    for option in ("branches", "time_varying") if receiver.estimator is None else ("branches",):
        if getattr(receiver.layout, option) != link[option]:
            raise ValueError(f"{label} must be built with {option}={link[option]} for this channel")
    return receiver


def points_wanted(ebn0_db: Any, labels: list[str]) -> dict[float, list[str]]:
    """Return the labels to run at each Eb/N0, which rises."""
    if isinstance(ebn0_db, Mapping):
        for label in ebn0_db:
            check_choice("a label in ebn0_db", label, labels)
        by_label = {label: _points(ebn0_db.get(label, ()), label) for label in labels}
    else:
        by_label = dict.fromkeys(labels, _points(ebn0_db, "the sweep"))
    return {
        point: [label for label in labels if point in by_label[label]]
        for point in sorted(set().union(*by_label.values()))
    }


def _points(values: Any, owner: str) -> set[float]:
    values = values.tolist() if hasattr(values, "tolist") else values
    values = [values] if isinstance(values, Real | str | dict | None) else values
    points = set()
    for index, value in enumerate(values):
        if index == MAX_POINTS:
            raise ValueError(f"ebn0_db must have at most {MAX_POINTS:,} values")
        # Rounded, so that 0.1 + 0.2 continues the point 0.3; adding zero removes the sign of −0.
        points.add(round(check_decibels("ebn0_db", value), 6) + 0.0)
    if not points:
        raise ValueError(f"ebn0_db must have at least one value for {owner}")
    return points
