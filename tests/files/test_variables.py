"""Files of named arrays: Octave's text, MatrixMarket, and what lies beside a signal."""

import errno
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from scipy import sparse

from torchep.files.archives import read_archive, write_archive
from torchep.files.arrays import load
from torchep.files.codes import read_code
from torchep.files.containers import identify
from torchep.files.signals import read_recording, read_signal

pytestmark = pytest.mark.filterwarnings("error")

OCTAVE = Path(__file__).parents[1] / "data" / "octave-7.txt"  # as Octave 7.3 saved it
SIGNAL = np.random.default_rng(0).normal(size=(12, 2)) @ [1, 1j]
TIMES = np.arange(12) * 1e-9


def cell(*items):
    array = np.empty(len(items), object)
    array[:] = [np.asarray(item) for item in items] if len(items) > 1 else None
    array[0] = items[0]
    return array


def test_every_type_that_octave_saves():
    ones = np.array([[1, 0, 1], [0, 1, 1]])
    expected = {
        **{"S": ones, "SB": ones, "SZ": ones * (1 + 1j), "b": ones, "zs": 0 * ones},
        **{"bs": 1, "c": 2 + 1j, "i8": 4, "n": 3, "r": [[0, 0.5, 1, 1.5, 2]]},
        **{"f": [[1.5, 2]], "fz": [[1 + 1j, 2]], "i16": [[1, -2, 3]], "z": [[1 + 2j, 3 - 4j]]},
        **{"g": [[1, np.nan, np.inf, np.nan]], "nd": np.arange(1, 9).reshape(2, 2, 2, order="F")},
        **{"rx": [[0.5], [-1.25], [2]], "st.a": [[1, 2, 3]], "st.in.b": [[4], [5]]},
        **{"ce{1}": [[7, 8, 9]], "sa.v{1}": [[1, 2]], "sa.v{2}": [[3, 4]]},
    }
    found = {each.name: each for each in identify(OCTAVE).variables(OCTAVE) if not each.unread}
    assert found.keys() == {*expected, "e"}
    for name, values in expected.items():
        assert np.array_equal(load(found[name]), values, equal_nan=True), name
    assert read_signal(f"{OCTAVE}:ce").tolist() == [7, 8, 9]
    assert np.array_equal(read_code(f"{OCTAVE}:SB").matrix.toarray(), ones)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" -1.25\n", "", "rx claims 3 numbers, but holds 2"),
        ("-1.25", "-1.2x", "rx: expected a number, got '-1.2x'"),
        ("-1.25", "-1,25", "rx: its rows differ"),
        ("# rows: 3\n", "# rows: 3000000000\n", "claims 3,000,000,000 numbers"),
    ],
)
def test_damaged_octave_text(tmp_path, old, new, message):
    (tmp_path / "a.dat").write_text(OCTAVE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"a.dat: .*{message}"):
        read_signal(tmp_path / "a.dat:rx")


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market_as_scipy_writes_it(tmp_path, form, symmetry):
    square = np.triu(SIGNAL[:9].reshape(3, 3))
    matrix = {
        "general": SIGNAL.reshape(3, 4),
        "symmetric": square.real + square.real.T,
        "skew-symmetric": square.real - square.real.T,
        "hermitian": square + square.conj().T,
    }[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix), "a note", symmetry=symmetry, precision=17)
    path = (tmp_path / "a.mtx").rename(tmp_path / "a.txt")
    assert np.array_equal(load(identify(path).variables(path)[0]), matrix)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2 3 2\n1 1\n", "claims 4 numbers, but holds 2"),
        ("2 3 1\n0 1\n", r"\(0, 1\) is not in \(2, 3\)"),
        ("2 3\n1 1\n", "expected the sizes"),
    ],
)
def test_damaged_matrix_market(tmp_path, body, message):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix coordinate pattern general\n{body}")
    with pytest.raises(ValueError, match=f"a.mtx: .*{message}"):
        read_code(tmp_path / "a.mtx")


@pytest.mark.parametrize(
    ("contents", "rate"),
    [
        ({"t": TIMES, "rx": SIGNAL}, 1e9),
        ({"time_ns": np.arange(12), "rx": SIGNAL}, 1e9),
        ({"Fs": 48000, "rx": SIGNAL, "names": cell("a", "bc")}, 48000),
        ({"Channel_1": {"XInc": 1e-9, "Data": SIGNAL}, "fs": 5}, 1e9),
        ({"axis": TIMES, "data": cell(SIGNAL)}, None),
        ({"t": TIMES, "runs": np.array([("a", SIGNAL), ("b", 1)], [("n", "O"), ("y", "O")])}, 1e9),
    ],
)
def test_a_signal_with_its_time_or_rate(tmp_path, contents, rate):
    scipy.io.savemat(tmp_path / "a.mat", contents, do_compression=True)
    recording = read_recording(tmp_path / "a.mat")
    assert (recording.samples.tolist(), recording.sample_rate) == (SIGNAL.tolist(), rate)


def with_table(path, contents):
    """Append a MATLAB table: an opaque object with a name, a system and a class."""
    scipy.io.savemat(path, contents)
    names = (struct.pack("<II8s", 1, len(name), name) for name in (b"T", b"MCOS", b"table"))
    body = struct.pack("<IIII", 6, 8, 17, 0) + b"".join(names)
    path.write_bytes(path.read_bytes() + struct.pack("<II", 14, len(body)) + body)


def test_what_lies_beside_a_table_or_a_cell_is_not_taken_unasked(tmp_path):
    path = tmp_path / "a.mat"
    with_table(path, {"x": TIMES})
    with pytest.raises(ValueError, match=r"only the axis x .*T \(table, which is not read\)"):
        read_signal(path)
    with pytest.raises(ValueError, match="T is a table, which is not read; save"):
        read_signal(path, variable="T")
    with_table(path, {"tx": SIGNAL})
    with pytest.warns(UserWarning, match=r"tx .* is taken as the signal, though T \(table"):
        read_signal(path)
    scipy.io.savemat(path, {"tx": SIGNAL, "rx": cell(SIGNAL, 2 * SIGNAL[1:])})
    with pytest.warns(UserWarning, match=r"though rx\{1\}"):
        assert np.array_equal(read_signal(path), SIGNAL)
    assert np.array_equal(read_signal(f"{path}:rx{{2}}"), 2 * SIGNAL[1:])
    np.savez(tmp_path / "a.npz", t=TIMES, rx=cell(SIGNAL))
    with pytest.raises(ValueError, match="only the axis t"):
        read_signal(tmp_path / "a.npz")


def test_cells_and_tables_in_version_73(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["t"], file["#refs#/b"] = TIMES[:, None], SIGNAL.real[:, None]
        file["T"] = np.ones((1, 6), np.uint32)
        file["T"].attrs["MATLAB_class"] = np.bytes_("table")
    with pytest.raises(ValueError, match=r"only the axis t .*table"):
        read_signal(tmp_path / "a.mat")
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        del file["T"]
        file.create_dataset("c", data=[[file["#refs#/b"].ref]], dtype=h5py.ref_dtype)
        file["c"].attrs["MATLAB_class"] = np.bytes_("cell")
    recording = read_recording(tmp_path / "a.mat")
    assert (recording.samples.tolist(), recording.sample_rate) == (SIGNAL.real.tolist(), 1e9)


def test_branches_in_arrays(tmp_path):
    array = SIGNAL.reshape(4, 3)
    parts = {"I": array.real, "Q": array.imag, "a": array[:, 0], "b": array[:, 1], "c": array[:, 2]}
    np.savez(tmp_path / "a.npz", rows=array.T, pairs=np.dstack([array.real, array.imag]), **parts)
    array.tofile(tmp_path / "a.fc64")
    for name in ("a.npz:rows", "a.npz:pairs", "a.npz:I,Q", "a.npz:a,b,c", "a.fc64"):
        assert np.array_equal(read_recording(tmp_path / name, branches=3).samples, array), name
    with pytest.raises(ValueError, match="each of 2 branches, got 3"):
        read_recording(tmp_path / "a.npz:rows", branches=2)
    np.save(tmp_path / "long.npy", np.ones((2, 2**19 + 1), np.int8))
    assert isinstance(read_recording(tmp_path / "long.npy", branches=2).samples, np.memmap)


@pytest.mark.parametrize("value", [9.9e37, -9.9e37j, 9.91e37])
def test_over_range(tmp_path, value):
    np.save(tmp_path / "a.npy", np.array([1, 2, value], np.complex64))
    with pytest.raises(ValueError, match=r"a.npy: .*9.91?e\+37.*over-range\) at index 2"):
        read_signal(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"Octave-1-L\0", "Octave's binary"),
        (b"\x1f\x8b\x08\0", "compressed"),
        (b"AG10\xa4\x0f\0\0\1\0\0\0", "Keysight"),
        (b"#9000001346WAVEDESC", "LeCroy"),
        (b"\x0f\x0f:WFM#003", "Tektronix"),
        (b"fLaC\0", "FLAC"),
        (b"IT++\3", "IT"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "LFS"),
    ],
)
@pytest.mark.parametrize("read", [read_signal, read_code])
def test_other_formats_are_refused_by_name(tmp_path, read, start, name):
    (tmp_path / "a.bin").write_bytes(start + b" " * 64)
    with pytest.raises(ValueError, match=f"a.bin: .*{name}.* is not read; "):
        read(tmp_path / "a.bin")


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 8 bytes"),
    ],
)
def test_running_out_of_memory_is_not_damage(tmp_path, monkeypatch, error):
    def fail(*_, **__):
        raise error

    np.save(tmp_path / "a.npy", np.eye(2))
    write_archive({"a": torch.ones(2)}, tmp_path / "a.pt")
    monkeypatch.setattr(np, "load", fail)
    monkeypatch.setattr(torch, "load", fail)
    for read in (read_signal, read_code):
        with pytest.raises(MemoryError, match=r"a\.npy: too little memory"):
            read(tmp_path / "a.npy")
    with pytest.raises(MemoryError, match=r"a\.pt: too little memory"):
        read_archive(tmp_path / "a.pt", "a receiver")
