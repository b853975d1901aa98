"""Real processes, really killed."""

import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch

from torchep.cli import main
from torchep.simulation import load_results
from torchep.simulation.distributed import fresh_prefix

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="uses SIGKILL and the device 'lo'"),
]

SWEEP = [
    *("simulate", "--receiver", "lmmse", "d-bep", "--modulation", "16qam", "--code", "128"),
    *("--channel-length", "3", "--frames-per-channel", "3", "--turbo-iterations", "1"),
    *("--ebn0", "3", "6", "12", "--frames", "700", "--batch-size", "100"),
]
SWEEPS = {"frames": SWEEP, "errors": [*SWEEP, "--frame-errors", "150"]}

# The command itself, with a checkpoint after every batch and a death at a known moment.
DYING = """
import os, pathlib, signal, sys, time
from torchep.cli import main
from torchep.simulation import sweep

def die_at_call(owner, name, fatal, ready=lambda: True):
    original, calls = getattr(owner, name), iter(range(10**9))
    def counted(*arguments, **options):
        if next(calls) == fatal:
            while not ready():
                time.sleep(0.01)
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments, **options)
    setattr(owner, name, counted)

sweep.CHECKPOINT_SECONDS = 0
if "RANK" not in os.environ:
    die_at_call(pathlib.Path, "replace", 11)  # with a checkpoint written but not yet in place
elif (os.environ["RANK"], os.environ["TORCHELASTIC_RESTART_COUNT"]) == ("1", "0"):
    saved = pathlib.Path(sys.argv[-1], "results.json")
    die_at_call(sweep.FrameGenerator, "draw", 3, lambda: "ebn0_db" in saved.read_text())
elif os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":  # leaves the other its share of batches
    draw = sweep.FrameGenerator.draw
    sweep.FrameGenerator.draw = lambda *given, **named: time.sleep(0.3) or draw(*given, **named)
sys.exit(main())
"""

# The second process holds on to its first batch until the first has run ten.
STALLING = """
import os, pathlib, sys, time
from torchep.cli import main
from torchep.simulation import sweep

run, calls, signal = sweep._Worker.run, [], pathlib.Path(__file__).with_name("ten")
def watched(worker, batch):
    calls.append(batch)
    if os.environ["RANK"] == "0" and len(calls) == 11:
        signal.touch()
    deadline = time.monotonic() + 120
    while os.environ["RANK"] == "1" and len(calls) == 2 and not signal.exists():
        assert time.monotonic() < deadline, "the first process waited for this one"
        time.sleep(0.01)
    return run(worker, batch)
sweep._Worker.run = watched
sys.exit(main())
"""


def counts(folder):
    tallies = load_results(folder).tallies.items()
    return {key: (replace(each, seconds=0), each.groups) for key, each in tallies}


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    whole = {}
    for stop, command in SWEEPS.items():
        folder = tmp_path_factory.mktemp(stop)
        assert main([*command, "--out", str(folder)]) == 0
        whole[stop] = counts(folder)
    assert len({tally.frames for tally, _ in whole["errors"].values()}) > 1  # both stops are met
    return whole


def two_processes(*options):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    return [
        *("-m", "torch.distributed.run", "--nproc-per-node=2", *options),
        *("--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"),
    ]


def launch(tmp_path, stop, *launcher, text=DYING):
    script = tmp_path / "script.py"
    script.write_text(text)
    return subprocess.run(
        [sys.executable, *launcher, script, *SWEEPS[stop], "--out", tmp_path / "run"],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=600,
    )


def test_a_run_killed_while_it_saves_resumes_to_the_same_counts(tmp_path, uninterrupted):
    folder = tmp_path / "run"
    assert launch(tmp_path, "errors").returncode == -signal.SIGKILL
    assert list(folder.glob(".partial-*"))
    assert {} != counts(folder) != uninterrupted["errors"]
    assert main(["simulate", "--config", str(folder / "config.yaml")]) == 0
    assert counts(folder) == uninterrupted["errors"]
    assert not list(folder.glob(".partial-*"))


@pytest.mark.parametrize("stop", SWEEPS)
def test_two_processes_with_one_killed_count_the_same_as_one(tmp_path, uninterrupted, stop):
    job = launch(tmp_path, stop, *two_processes("--max-restarts=1"))
    assert job.returncode == 0, job.stderr
    assert job.stderr.count("Continuing") == 1
    assert job.stdout.count("95% interval") == 1
    assert counts(tmp_path / "run") == uninterrupted[stop]


def test_a_stalled_process_holds_no_other_up_and_changes_no_count(tmp_path, uninterrupted):
    job = launch(tmp_path, "errors", *two_processes(), text=STALLING)
    assert job.returncode == 0, job.stderr
    assert counts(tmp_path / "run") == uninterrupted["errors"]


def test_each_start_gets_its_own_keys_in_a_store_that_remembers_the_dead():
    store, prefixes = torch.distributed.HashStore(), []
    with ThreadPoolExecutor(3) as pool:
        for size in (3, 2, 3):
            (prefix,) = set(pool.map(fresh_prefix, [store] * size, range(size), [size] * size))
            prefixes.append(prefix)
    assert len(set(prefixes)) == 3
