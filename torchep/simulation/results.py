"""The results of a sweep, and their file."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torchep.checks import check_choice, check_integer, check_number
from torchep.files.atomic import write_text
from torchep.files.text import StrPath, read_text
from torchep.simulation.intervals import Estimate
from torchep.simulation.schedule import Key
from torchep.simulation.tally import GROUPS, ErrorCount, RoundCount, Tally

RESULTS_FILE = "results.json"
FORMAT = "torchep-results"
FORMAT_VERSION = 2  # Version 1 has no errors by group, and none of estimated taps.


class Groups(NamedTuple):
    """A point's errors by group of channels, which lets receivers be compared frame by frame."""

    link: str  # equal for points that saw the same frames
    errors: Sequence[int]
    bits: Sequence[int]


@dataclass(frozen=True)
class Point:
    """One receiver at one Eb/N0, after one round.

    Without errors, `ber.high` and `fer.high` are all that was measured.
    """

    receiver: str
    ebn0_db: float
    turbo_iteration: int
    frames: int
    bit_errors: int
    frame_errors: int
    ber: Estimate
    fer: Estimate
    passes: float  # equalizer passes a frame, up to and including this round
    frames_per_second: float  # of the whole receiver alone, in one process
    tap_error_db: float | None = None  # of estimated taps, relative to the true ones' energy
    groups: Groups | None = field(default=None, repr=False, compare=False)  # in the last round


@dataclass
class Results:
    """What a sweep has counted, and on what.

    Attributes:
        link: the settings that fix the frames.
        receivers: each receiver's settings, by its label.
        launches: the stopping rule and the package versions of each start that differed.
        limit_db: the Gaussian-input limit, on a fixed channel.
    """

    link: dict[str, Any]
    receivers: dict[str, dict[str, Any]] = field(default_factory=dict)
    launches: list[dict[str, Any]] = field(default_factory=list)
    limit_db: float | None = None
    tallies: dict[Key, Tally] = field(default_factory=dict, repr=False)

    def rounds(self, receiver: str, ebn0_db: float) -> list[Point]:
        """Return the point after each round; there are none if it was not run."""
        check_choice("receiver", receiver, self.receivers)
        tally = self.tallies.get((receiver, ebn0_db), Tally())
        return [self._point((receiver, ebn0_db), index) for index in range(len(tally.rounds))]

    def curve(self, receiver: str, turbo_iteration: int | None = None) -> list[Point]:
        """Return the points that were run, by rising Eb/N0, after one round or else the last."""
        check_choice("receiver", receiver, self.receivers)
        points = []
        for key in sorted(key for key in self.tallies if key[0] == receiver):
            last = len(self.tallies[key].rounds) - 1
            index = last if turbo_iteration is None else turbo_iteration
            points.append(self._point(key, check_integer("turbo_iteration", index, 0, last)))
        return points

    def points(self) -> list[Point]:
        """Return every point after every round, by receiver, Eb/N0 and round."""
        keys = [key for label in self.receivers for key in sorted(self.tallies) if key[0] == label]
        return [point for key in keys for point in self.rounds(*key)]

    def _point(self, key: Key, index: int) -> Point:
        tally, shared = self.tallies[key], self.link["frames_per_channel"]
        count = tally.rounds[index]
        return Point(
            receiver=key[0],
            ebn0_db=key[1],
            turbo_iteration=index,
            frames=tally.frames,
            bit_errors=count.bits.total,
            frame_errors=count.frames.total,
            ber=count.bits.rate(tally.frames, shared, self.link["message_length"]),
            fer=count.frames.rate(tally.frames, shared, 1),
            passes=count.passes / tally.frames,
            frames_per_second=tally.frames / tally.seconds if tally.seconds else math.inf,
            tap_error_db=decibels(tally.taps[1 + index], tally.taps[0]) if tally.taps else None,
            groups=self._groups(tally) if index == len(tally.rounds) - 1 else None,
        )

    def _groups(self, tally: Tally) -> Groups | None:
        if not tally.groups:
            return None
        link = {key: x for key, x in self.link.items() if key != "precision" and x is not None}
        frames = tally.group_frames(self.link["frames_per_channel"])
        bits = [count * self.link["message_length"] for count in frames]
        return Groups(json.dumps(link, sort_keys=True), tally.groups, bits)


def decibels(error: float, energy: float) -> float:
    return 10 * math.log10(error / energy) if error and energy else -math.inf


def save_results(results: Results, path: StrPath) -> None:
    """Write `results` as JSON, with one line for each point."""
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "link": results.link,
        "receivers": results.receivers,
        "launches": results.launches,
        "limit_db": results.limit_db,
    }
    lines = [f"{json.dumps(key)}: {json.dumps(value)}," for key, value in header.items()]
    points = ",\n".join(
        json.dumps({"receiver": label, "ebn0_db": ebn0_db, **_known(tally)}, default=_known)
        for (label, ebn0_db), tally in results.tallies.items()
    )
    write_text(path, "\n".join(["{", *lines, '"points": [', points, "]}", ""]))


def _known(count: Any) -> dict[str, Any]:
    return {key: value for key, value in vars(count).items() if value not in (None, ())}


def load_results(path: StrPath) -> Results:
    """Read the `results.json` of a sweep, finished or not; `path` may be its folder."""
    file = Path(path, RESULTS_FILE) if Path(path).is_dir() else Path(path)
    text = read_text(file)
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{file}: not the JSON results of a sweep, or damaged ({error})") from None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f"{file}: not the results of a torchep sweep")
    if stored.get("version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{file}: has format version {stored.get('version')!r:.20}, but this torchep reads "
            f"up to version {FORMAT_VERSION}; upgrade torchep"
        )
    try:
        return _decode(stored)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{file}: the results are damaged ({reason})") from None


def _decode(stored: dict[str, Any]) -> Results:
    link, limit = dict(stored["link"]), stored["limit_db"]
    results = Results(
        link=link,
        receivers={label: dict(each) for label, each in stored["receivers"].items()},
        launches=[dict(each) for each in stored["launches"]],
        limit_db=None if limit is None else check_number("limit_db", limit),
    )
    length = check_integer("message_length", link["message_length"], 1, 2**62)
    check_integer("frames_per_channel", link["frames_per_channel"], 1, 2**62)
    for point in stored["points"]:
        frames = check_integer("frames", point["frames"], 1, 2**62)
        rounds = tuple(
            RoundCount(
                _decode_count(each["bits"], frames * length),
                _decode_count(each["frames"], frames),
                check_integer("passes", each["passes"], 0, 2**124),
            )
            for each in point["rounds"]
        )
        check_integer("the number of rounds", len(rounds), 1)
        label = check_choice("receiver", point["receiver"], results.receivers)
        groups = tuple(check_integer("groups", each) for each in point.get("groups", ()))
        if groups and (len(groups), sum(groups)) != (GROUPS, rounds[-1].bits.total):
            raise ValueError(f"groups must be {GROUPS} counts that add up to the errors")
        taps = tuple(check_number("taps", each, 0) for each in point.get("taps", ()))
        if len(taps) not in (0, 1 + len(rounds)):
            raise ValueError("taps must hold their energy, and an error for each round")
        tally = Tally(frames, check_number("seconds", point["seconds"], 0), rounds, groups, taps)
        results.tallies[label, check_number("ebn0_db", point["ebn0_db"])] = tally
    return results


def _decode_count(stored: dict[str, Any], most: int) -> ErrorCount:
    total = check_integer("total", stored["total"], 0, most)
    bounds = {name: total**2 if name == "squares" else total for name in asdict(ErrorCount())}
    return ErrorCount(
        **{name: check_integer(name, stored[name], 0, bounds[name]) for name in bounds}
    )
