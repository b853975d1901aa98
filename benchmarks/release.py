"""The last release as a peer, taken from git and imported beside this checkout's package."""

import importlib
import io
import re
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import torchep as ep
from torchep.simulation import FrameGenerator

COMMIT = "6e795a4"
_ROOT, _NAME = Path(__file__).parents[1], f"torchep_{COMMIT}"


@cache
def package() -> Any:
    """The release's `torchep` under another name. It stays in `build/`, with its kernels."""
    folder = _ROOT / "build" / "peers"
    if not (folder / _NAME).exists():
        command = ["git", "-C", str(_ROOT), "archive", COMMIT, "torchep"]
        archive = subprocess.run(command, capture_output=True, check=False)
        if archive.returncode:
            sys.exit(
                f"this benchmark needs a clone with commit {COMMIT}: {archive.stderr.decode()}"
            )
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as draft:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(draft, filter="data")
            for path in Path(draft).rglob("*.py"):
                path.write_bytes(re.sub(rb"\btorchep\b", _NAME.encode(), path.read_bytes()))
            Path(draft, "torchep").rename(folder / _NAME)
    sys.path.append(str(folder))
    return importlib.import_module(_NAME)


def receiver(name: str, link: FrameGenerator, **options: Any) -> Any:
    """The release's receiver for a link with an unpunctured LDPC code and QAM."""
    assert isinstance(link.code, ep.LDPCCode)
    old = package()
    qam = old.Constellation.qam(link.constellation.size)
    return old.build_receiver(name, old.LDPCCode(link.code.parity_check), qam, **options)
