import struct
import warnings

import numpy as np
import pytest
from scipy.io import wavfile

from torchep.files.signals import read_recording

pytestmark = pytest.mark.filterwarnings("error")

PAIRS = np.random.default_rng(0).integers(-100, 100, (41, 2))
SIGNAL = PAIRS @ [1, 1j]
DATA = PAIRS.astype("<i2").tobytes()


def chunk(name, content, size=None, order="<"):
    size = len(content) if size is None else size
    return name + struct.pack(f"{order}I", size) + content + bytes(len(content) % 2)


def form(coding=1, channels=2, bits=16, extra=b"", order="<"):
    block = channels * bits // 8
    fields = struct.pack(f"{order}HHIIHH", coding, channels, 48000, 48000 * block, block, bits)
    return chunk(b"fmt ", fields + extra, order=order)


def read(folder, *chunks, mark=b"RIFF", **options):
    (folder / "a.wav").write_bytes(mark + bytes(4) + b"WAVE" + b"".join(chunks))
    return read_recording(folder / "a.wav", **options)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "i8", "f4", "f8"])
def test_sample_formats_as_scipy_writes_them(tmp_path, dtype):
    stored = (PAIRS + 128 * (dtype == "u1")).astype(dtype)
    for values, expected in [(stored, SIGNAL), (stored[:, 0], SIGNAL.real)]:
        wavfile.write(tmp_path / "a.wav", 44100, values)
        samples, rate = read_recording(tmp_path / "a.wav")
        assert (samples.tolist(), rate) == (expected.tolist(), 44100)


@pytest.mark.parametrize(("mark", "order"), [(b"RIFF", "<"), (b"RIFX", ">")])
def test_24_bits_in_the_extensible_header(tmp_path, mark, order):
    ending = "little" if order == "<" else "big"
    data = b"".join(int(value).to_bytes(3, ending, signed=True) for value in PAIRS.ravel() * 80001)
    extra = struct.pack(f"{order}HHII12x", 22, 24, 3, 1)
    chunks = form(0xFFFE, 2, 24, extra, order), chunk(b"data", data, order=order)
    assert np.array_equal(read(tmp_path, *chunks, mark=mark).samples, SIGNAL * 80001)


@pytest.mark.parametrize("stored", [PAIRS * 80001, PAIRS * 80001 & 0xFFFFFF, PAIRS * 80001 << 8])
def test_24_bits_in_four_bytes(tmp_path, stored):
    header = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 48000, 8 * 48000, 8, 24))
    data = chunk(b"data", stored.astype("<i4").tobytes())
    assert np.array_equal(read(tmp_path, header, data).samples, SIGNAL * 80001)


@pytest.mark.parametrize(("coding", "name"), [(6, "alaw2lin"), (7, "ulaw2lin")])
def test_companded_bytes(tmp_path, coding, name):
    with warnings.catch_warnings(action="ignore"):
        expand = getattr(pytest.importorskip("audioop"), name)
    data = bytes(range(256))
    samples = read(tmp_path, form(coding, 1, 8), chunk(b"data", data)).samples
    assert np.array_equal(samples, np.frombuffer(expand(data, 2), np.int16))


NOTE = chunk(b"LIST", b"INFOISFT\5\0\0\0tool\0")
LAYOUTS = {
    "extra chunks": [
        chunk(b"JUNK", bytes(27)),
        form(),
        chunk(b"auxi", b"data"),
        chunk(b"data", DATA),
        NOTE,
    ],
    "no spare byte": [form(), NOTE[:-1], chunk(b"data", DATA)],
    "format last": [chunk(b"data", DATA), form()],
    "never finished": [form(), chunk(b"data", DATA, 0)],
    "stopped inside a sample": [form(), chunk(b"data", DATA + bytes(2), 0)],
    "streamed": [form(), chunk(b"data", DATA, 2**32 - 1), NOTE],
    "piped": [form(), chunk(b"data", DATA, 0x7FFFF000)],
    "tagged": [form(), chunk(b"data", DATA), b"TAG".ljust(128)],
    "cut in a trailer": [form(), chunk(b"data", DATA), NOTE[:14]],
    "64 bits": [
        chunk(b"ds64", struct.pack("<QQQI", 0, len(DATA), 41, 0)),
        form(),
        chunk(b"data", DATA, 2**32 - 1),
        chunk(b"mine", bytes(8)),
    ],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_that_recorders_write(tmp_path, name):
    mark = b"RF64" if name == "64 bits" else b"RIFF"
    assert np.array_equal(read(tmp_path, *LAYOUTS[name], mark=mark).samples, SIGNAL)


@pytest.mark.parametrize("claimed", [10, 100])
def test_a_wrong_length_is_reported_and_every_sample_read(tmp_path, claimed):
    with pytest.warns(UserWarning, match=f"claims {claimed} samples, but the file holds 41"):
        samples = read(tmp_path, form(), chunk(b"data", DATA, 4 * claimed)).samples
    assert np.array_equal(samples, SIGNAL)


def test_channels_by_number_and_as_branches(tmp_path):
    chunks = form(), chunk(b"data", DATA)
    assert np.array_equal(read(tmp_path, *chunks, variable="2").samples, SIGNAL.imag)
    assert np.array_equal(read(tmp_path, *chunks, branches=2).samples, PAIRS)


@pytest.mark.parametrize(
    ("chunks", "message"),
    [
        ([form(0x55), chunk(b"data", DATA)], "MP3 is not read"),
        ([form(), chunk(b"data", b""), NOTE], "holds no samples"),
        ([form()], "no data chunk"),
        ([form(channels=0), chunk(b"data", DATA)], "0 channels"),
        ([form(channels=4), chunk(b"data", DATA)], "several columns"),
    ],
)
def test_refusals(tmp_path, chunks, message):
    with pytest.raises(ValueError, match=f"a.wav: .*{message}"):
        read(tmp_path, *chunks)
