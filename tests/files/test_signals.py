import io
import json
import re
import struct
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from torchep.files.containers import identify
from torchep.files.signals import read_signal

SIGNAL = np.random.default_rng(0).integers(-100, 100, (40, 2)) @ [1, 1j]
PAIRS = np.c_[SIGNAL.real, SIGNAL.imag]


def save_73(path, name="rx"):
    with h5py.File(path, "w", userblock_size=512) as file:
        file[name] = SIGNAL.view([("real", "f8"), ("imag", "f8")])[:, None]
        file[name].attrs["MATLAB_class"] = np.bytes_("double")
        file["note"] = np.frombuffer("text".encode("utf-16-le"), "u2")[:, None]
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
        file["#refs#/a"] = np.ones((5, 1))
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_sigmf(path, samples, datatype, channels=1):
    samples.tofile(path.with_suffix(".sigmf-data"))
    recording = sigmf.SigMFFile(
        data_file=path.with_suffix(".sigmf-data"),
        global_info={"core:datatype": datatype, "core:num_channels": channels},
    )
    recording.add_capture(0)
    recording.tofile(path.with_suffix(""), toarchive=path.suffix == ".sigmf")


WRITERS = {
    "row.npy": lambda path: np.save(path, SIGNAL[None]),
    "column.npy": lambda path: np.save(path, SIGNAL[:, None].astype(">c8")),
    "pairs.npy": lambda path: np.save(path, PAIRS.astype(np.int16)),
    "rows.npy": lambda path: np.save(path, PAIRS.T),
    "one.npz": lambda path: np.savez(path, rx=SIGNAL, rate=1e9, note="text", image=np.eye(3)),
    "packed.npz": lambda path: np.savez_compressed(path, SIGNAL),
    "five.mat": lambda path: scipy.io.savemat(path, {"rate": 1, "rx": SIGNAL, "note": "text"}),
    "seven.MAT": lambda path: scipy.io.savemat(path, {"rx": SIGNAL}, False, do_compression=True),
    "struct.mat": lambda path: scipy.io.savemat(path, {"scope": {"unit": "V", "data": SIGNAL}}),
    "four.mat": lambda path: scipy.io.savemat(path, {"rx": SIGNAL}, format="4"),
    "hdf5.mat": save_73,
    "ascii.mat": lambda path: np.savetxt(path, PAIRS),
    "numpy.txt": lambda path: np.savetxt(path, SIGNAL),
    "radio.cfile": SIGNAL.astype("<c8").tofile,
    "radio.iq": SIGNAL.astype("<c8").tofile,
    "radio.fc64": SIGNAL.astype("<c16").tofile,
    "radio.SC16": PAIRS.astype("<i2").tofile,
    "radio.cs8": PAIRS.astype("i1").tofile,
    "a.sigmf-meta": lambda path: save_sigmf(path, SIGNAL.astype("<c8"), "cf32_le"),
    "a.sigmf-data": lambda path: save_sigmf(path, SIGNAL.astype(">c16"), "cf64_be"),
    "a.sigmf": lambda path: save_sigmf(path, SIGNAL.astype("<c8"), "cf32_le"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WRITERS)
def test_formats(tmp_path, name):
    WRITERS[name](tmp_path / name)
    signal = read_signal(tmp_path / name)
    assert np.array_equal(signal, SIGNAL)
    assert signal.dtype in (np.complex64, np.complex128)
    assert signal.flags.writeable


def test_a_single_tap_and_real_integers(tmp_path):
    np.save(tmp_path / "tap.npy", 2)
    assert read_signal(tmp_path / "tap.npy").tolist() == [2.0]
    scipy.io.savemat(tmp_path / "scope.mat", {"x": np.array([-128, 127], np.int8)})
    assert (read_signal(tmp_path / "scope.mat") ** 2).tolist() == [16384, 16129]


@pytest.mark.parametrize("name", ["long.npy", "long.cf32", "long.sigmf-meta"])
def test_long_recordings_are_mapped_and_checked_to_the_end(tmp_path, name):
    path, samples = tmp_path / name, np.ones(2**20 + 5, np.complex64)
    write = {
        ".npy": lambda: np.save(path, samples),
        ".cf32": lambda: samples.tofile(path),
        ".sigmf-meta": lambda: (path.unlink(True), save_sigmf(path, samples, "cf32_le")),
    }[path.suffix]
    write()
    assert isinstance(read_signal(path), np.memmap)
    samples[-1] = np.inf
    write()
    with pytest.raises(ValueError, match=f"finite, got .* at index {2**20 + 4}"):
        read_signal(path)


def test_naming_variables(tmp_path):
    path = tmp_path / "a:b.mat"
    scipy.io.savemat(path, {"I": SIGNAL.real, "Q": SIGNAL.imag, "ch": {"Data": [1.0, 2]}, "n": 1})
    with pytest.raises(
        ValueError, match=r"I \(1 × 40\), Q \(1 × 40\), ch.Data \(1 × 2\); name one"
    ):
        read_signal(path)
    with pytest.raises(ValueError, match=r"no numeric variable called 'rx'; the file has I "):
        read_signal(path, variable="rx")
    with pytest.raises(ValueError, match="equally long"):
        read_signal(path, variable="I,n")
    assert np.array_equal(read_signal(f"{path}:I,Q"), SIGNAL)
    assert read_signal(f"{path}:CH.data").tolist() == [1, 2]
    with pytest.raises(FileNotFoundError, match=r"missing\.mat'"):
        read_signal(tmp_path / "missing.mat:rx")
    save_73(tmp_path / "new.mat", "scope/data")
    assert np.array_equal(read_signal(tmp_path / "new.mat:scope.data"), SIGNAL)
    np.save(tmp_path / "three.npy", np.c_[PAIRS, PAIRS[:, 0]])
    with pytest.raises(ValueError, match="several columns could be the signal: 1, 2, 3"):
        read_signal(tmp_path / "three.npy")
    assert np.array_equal(read_signal(tmp_path / "three.npy:3,2"), SIGNAL)


def test_raw_samples_under_any_name(tmp_path):
    path = tmp_path / "capture.bin"
    SIGNAL.astype("<c8").tofile(path)
    with pytest.warns(UserWarning, match="read as interleaved float32"):
        assert np.array_equal(read_signal(path), SIGNAL)
    assert np.array_equal(read_signal(path, sample_format="rf32_le"), PAIRS.ravel())
    with pytest.raises(ValueError, match="sample_format must be one of"):
        read_signal(path, sample_format="float")
    (PAIRS + 128).astype("u1").tofile(path)
    assert np.array_equal(read_signal(path, sample_format="cu8"), SIGNAL + 0.5 + 0.5j)
    path.write_bytes(SIGNAL.astype("<c8").tobytes()[:-3])
    with pytest.warns(UserWarning, match="last 5 bytes"):
        assert np.array_equal(read_signal(path, sample_format="cf32"), SIGNAL[:-1])


@pytest.mark.parametrize("dtype", ["<i2", "i1", "<f8", ">f4"])
def test_other_raw_types_are_not_taken_for_floats(tmp_path, dtype):
    (np.random.default_rng(0).normal(size=4000) * 30).astype(dtype).tofile(tmp_path / "x.bin")
    with pytest.raises(ValueError, match="give sample_format"):
        read_signal(tmp_path / "x.bin")


def test_sigmf_integers_channels_and_faults(tmp_path):
    meta, data = tmp_path / "a.sigmf-meta", tmp_path / "a.sigmf-data"
    save_sigmf(meta, PAIRS.astype("<i2"), "ci16_le", channels=2)
    assert np.array_equal(read_signal(tmp_path / "a", variable="2"), SIGNAL[1::2] / 2**15)
    with pytest.raises(ValueError, match="channel1, channel2"):
        read_signal(meta)
    data.write_bytes(data.read_bytes()[:-8])
    with pytest.raises(ValueError, match="hash"):
        read_signal(meta)
    data.unlink()
    with pytest.raises(ValueError, match="sigmf-data file is missing"):
        read_signal(meta)
    meta.write_text(json.dumps([1]))
    with pytest.raises(ValueError, match="not a readable SigMF"):
        read_signal(meta)
    meta.rename(data)
    with pytest.raises(ValueError, match="sigmf-meta file is missing"):
        read_signal(data)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")], object)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", trap)
    for name, message in [("a.npy", "pickled"), ("a.npz", "pickled")]:
        with pytest.raises(ValueError, match=message):
            read_signal(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def claim_a_billion(path):
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (1, 10**9)}
    np.lib.format.write_array_header_1_0(header, description)
    if path.suffix == ".npy":
        path.write_bytes(header.getvalue() + bytes(64))
    elif path.suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("x.npy", header.getvalue() + bytes(64))
    elif path.stem == "hdf5":
        with h5py.File(path, "w", userblock_size=512) as file:
            file.create_dataset("x", (10**9, 1), "f4", chunks=(1000, 1))[0] = 1
    else:
        scipy.io.savemat(path, {"x": np.ones(7)}, format=path.stem)
        shape, claim = struct.pack("<ii", 1, 7), struct.pack("<ii", 1, 10**9)
        path.write_bytes(path.read_bytes().replace(shape, claim))


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "4.mat", "5.mat", "hdf5.mat"])
def test_a_header_that_claims_a_billion_columns(tmp_path, name):
    claim_a_billion(tmp_path / name)
    # SciPy 1.13 stumbles over the size before it has listed the variable.
    message = "claims shape.*1000000000" + "|truncated or damaged" * (name == "4.mat")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{name}.*({message})"):
            read_signal(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["row.npy", "one.npz", "five.mat", "seven.MAT", "hdf5.mat"])
@pytest.mark.parametrize("kept", [0.02, 0.5, 0.98])
def test_truncated_files(tmp_path, name, kept):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"{name}: .*truncated"):
        read_signal(path)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=400)
@given(
    st.sampled_from(["row.npy", "one.npz", "five.mat", "seven.MAT", "struct.mat", "four.mat"]),
    st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), min_size=1, max_size=3),
)
def test_fuzzed_bytes(tmp_path_factory, name, edits):
    path = tmp_path_factory.getbasetemp() / f"fuzzed_signal_{name}"
    WRITERS[name](path)
    content = bytearray(path.read_bytes())
    for place, byte in edits:
        content[place % len(content)] = byte
    path.write_bytes(content)
    try:
        signal = read_signal(path)
    except ValueError as error:
        message = str(error)
    else:
        assert signal.ndim == 1
        assert np.isfinite(signal).all()
        return
    assert message.startswith(str(path))


def test_files_written_by_matlab_read_as_scipy_reads_them():
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    paths = sorted(folder.glob("test*_[4-7].[1-5]*.mat"))
    if not paths:
        pytest.skip("this build of SciPy has no sample files")
    compared = 0
    for path in paths:
        if "hdf5" in path.name:
            expected = np.arange(9)[None] * np.pi / 4
            assert np.allclose(identify(path).variables(path)[0].load(), expected)
            continue
        for variable in identify(path).variables(path):
            if variable.unread:
                continue
            name, *steps = re.split(r"(?=[.{])", variable.name)
            expected, values = scipy.io.loadmat(path)[name], variable.load()
            for step in steps:
                index = 0 if step[0] == "." else int(step[1:-1]) - 1
                expected = np.ravel(expected, "F")[index]
                expected = expected[step[1:]] if step[0] == "." else expected
            if sparse.issparse(expected):
                expected, values = expected.toarray(), values.toarray()
            assert np.array_equal(values, expected), path.name
            compared += 1
    assert compared > 40
