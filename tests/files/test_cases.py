"""Small files in the shape of real exports, each with its right values in `expected.json`."""

import json
from pathlib import Path

import numpy as np
import pytest

from torchep import LDPCCode
from torchep.files.codes import read_code
from torchep.files.signals import read_recording

pytestmark = pytest.mark.filterwarnings("error")

FOLDER = Path(__file__).parents[1] / "data" / "cases"
CASES = json.loads((FOLDER / "expected.json").read_text())
RATES = {
    "audio.wav": 48000,
    "rigol_start_increment.csv": 2.5e8,
    "header_wider.csv": 5e8,
    "tek_side_columns.csv": 5e8,
    "keysight_blank_rows.csv": 1e6,
    "keysight_numbered_channels.csv": 1e6,
    "units_row_hides_names.csv": 1e6,
    "vsa_settings.csv": 5e7,
    "header_with_digit.csv": 2,
    "two_segments.dat": 1e9,
    "damaged_first_row.csv": 2,
    "cell_beside_time.mat": 2,
}
# Files with two readings: what the warning says, and what gives the right one.
FLAGGED = {
    "keysight_numbered_channels.csv": ("a name and a position.*:name=2", ":name=2"),
    "pandas_zero_header.csv": ("pandas' default header.*csv:0", ":0"),
    "damaged_first_row.csv": ("line 2: .* taken for a title", None),
    "two_segments.dat": ("starts again after 20 samples", None),
}


def cases(kind):
    return [name for name, case in CASES.items() if case["kind"] == kind]


@pytest.mark.parametrize("name", cases("signal"))
def test_signals(name):
    case = CASES[name]
    expected = np.array(case["expect"]) @ [1, 1j] * (2**15 if name == "audio.wav" else 1)
    message, remedy = FLAGGED.get(name, (None, None))
    if message:
        with pytest.warns(UserWarning, match=message):
            recording = read_recording(FOLDER / case["spec"])
    if remedy or not message:
        recording = read_recording(FOLDER / (name + remedy if remedy else case["spec"]))
    assert np.array_equal(recording.samples, expected[name == "damaged_first_row.csv" :])
    assert recording.sample_rate == RATES.get(name)
    if "must_refuse" in case:
        with pytest.raises(ValueError, match="could be the signal"):
            read_recording(FOLDER / case["must_refuse"])


@pytest.mark.parametrize("name", cases("code"))
def test_codes(name):
    if name == "row_lists.txt":
        with pytest.raises(ValueError, match=r"row lists.* is not read; save"):
            read_code(FOLDER / name)
        return
    if name == "base_matrix.txt":
        with pytest.raises(ValueError, match=r"needs its lifting size.*txt:Z="):
            read_code(FOLDER / name)
    code = LDPCCode.load(FOLDER / (name + ":Z=5" * (name == "base_matrix.txt")))
    assert {"n": code.n, "k": code.k} == CASES[name]["expect"]
