import io
import json
import tarfile
import zipfile

import numpy as np
import pytest
import sigmf

from torchep.files.signals import read_recording, read_signal

pytestmark = pytest.mark.filterwarnings("error")

SIGNAL = (np.random.default_rng(0).normal(size=(10, 2)) @ [1, 1j]).astype("<c8")
DATA = SIGNAL.tobytes()


def metadata(captures=(), **fields):
    def core(values):
        return {f"core:{key}": value for key, value in values.items()}

    fields = {"datatype": "cf32_le", "version": "1.2.0", "sample_rate": 1000, **fields}
    return json.dumps(
        {"global": core(fields), "captures": list(map(core, captures)), "annotations": []}
    )


def write(folder, data, captures=(), **fields):
    (folder / "a.sigmf-meta").write_text(metadata(captures, **fields))
    (folder / "a.sigmf-data").write_bytes(data)
    return folder / "a.sigmf-meta"


@pytest.mark.parametrize("kind", "cr")
@pytest.mark.parametrize(
    "part", ["i8", "u8", "i16_le", "u16_be", "i32_be", "u32_le", "f32_be", "f64_le"]
)
def test_every_datatype_as_the_reference_library_reads_it(tmp_path, kind, part):
    data = np.random.default_rng(0).integers(0, 64, 64, np.uint8).tobytes()
    path = write(tmp_path, data, [{"sample_start": 0}], datatype=kind + part)
    samples, rate = read_recording(path)
    assert rate == 1000
    assert np.allclose(samples, sigmf.sigmffile.fromfile(str(path)).read_samples(), 1e-6, 1e-30)


def test_headers_and_a_trailer_in_a_dataset_of_another_name(tmp_path):
    captures = [{"sample_start": 0, "header_bytes": 3}, {"sample_start": 4, "header_bytes": 5}]
    path = write(tmp_path, b"", captures, dataset="b.dat", trailing_bytes=9)
    (tmp_path / "b.dat").write_bytes(b"abc" + DATA[:32] + b"defgh" + DATA[32:] + bytes(9))
    assert np.array_equal(read_signal(path), SIGNAL)
    assert np.array_equal(read_signal(f"{path}:capture=2"), SIGNAL[4:])


@pytest.mark.parametrize("offset", [0, 500])
def test_captures_that_follow_each_other_are_one_recording(tmp_path, offset):
    captures = [
        {
            "sample_start": offset + n,
            "frequency": 1e9,
            "global_index": 70 + n,
            "datetime": f"2026-02-03T09:00:00.00{n}Z",
        }
        for n in (0, 4)
    ]
    path = write(tmp_path, DATA, captures, offset=offset)
    assert np.array_equal(read_signal(path), SIGNAL)
    assert np.array_equal(read_signal(f"{path}:capture=1"), SIGNAL[:4])
    for capture in captures:
        del capture["global_index"]
    assert np.array_equal(read_signal(write(tmp_path, DATA, captures, offset=offset)), SIGNAL)


@pytest.mark.parametrize(
    ("key", "values", "flagged"),
    [
        (
            "frequency",
            (1e9, 2e9),
            lambda: pytest.raises(ValueError, match=r"frequency 2,000,000,000 Hz.*capture=1"),
        ),
        (
            "global_index",
            (0, 9),
            lambda: pytest.raises(ValueError, match=r"gap of 5 samples.*capture=1"),
        ),
        (
            "datetime",
            ("2026-02-03T09:00:00Z", "2026-02-03T09:00:02.004Z"),
            lambda: pytest.warns(UserWarning, match="gap of 2 s"),
        ),
    ],
)
def test_captures_that_do_not_are_not_joined_unasked(tmp_path, key, values, flagged):
    path = write(tmp_path, DATA, [{"sample_start": 4 * n, key: x} for n, x in enumerate(values)])
    with flagged():
        read_signal(path)
    assert np.array_equal(read_signal(f"{path}:capture=2"), SIGNAL[4:])
    assert np.array_equal(read_signal(f"{path}:capture=all"), SIGNAL)


def pack(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return
    with tarfile.open(path, "w:" + path.suffix[1:].replace("sigmf", "")) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


@pytest.mark.parametrize("name", ["a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"])
def test_an_archive_of_several_recordings(tmp_path, name):
    files = {"./x/._one.sigmf-meta": b"\0"}
    files |= {"./x/one.sigmf-meta": metadata().encode(), "./x/one.sigmf-data": DATA}
    pack(tmp_path / name, files)
    assert np.array_equal(read_signal(tmp_path / name), SIGNAL)
    files |= {"x/two.sigmf-data": DATA, "x/two.sigmf-meta": metadata(num_channels=2).encode()}
    pack(tmp_path / name, files)
    with pytest.raises(ValueError, match=f"2 recordings: one, two; name one, as in {name}:one"):
        read_signal(tmp_path / name)
    assert np.array_equal(read_signal(tmp_path / f"{name}:one"), SIGNAL)
    assert np.array_equal(read_signal(tmp_path / f"{name}:two,2"), SIGNAL[1::2])
    both = read_recording(tmp_path / f"{name}:two", branches=2).samples
    assert np.array_equal(both, SIGNAL.reshape(5, 2))


@pytest.mark.parametrize(
    ("captures", "fields", "message"),
    [
        ([], {"datatype": "complex"}, "core:datatype must be"),
        ([], {"num_channels": 0}, "core:num_channels must be at least 1"),
        ([], {"dataset": "../b.dat"}, "in the same folder"),
        ([], {"dataset": "b.dat", "metadata_only": True}, "metadata only"),
        ([{"sample_start": 4}, {"sample_start": 0}], {}, "must be sorted"),
        ([{"sample_start": 0}, {"sample_start": 11}], {}, "end before capture 2"),
        ([{"sample_start": 0, "header_bytes": -8}], {}, "core:header_bytes must be at least 0"),
    ],
)
def test_faulty_metadata(tmp_path, captures, fields, message):
    with pytest.raises(ValueError, match=f"a.sigmf-meta: .*{message}"):
        read_signal(write(tmp_path, DATA, captures, **fields))


def test_half_a_sample_at_the_end(tmp_path):
    with pytest.warns(UserWarning, match="last 5 bytes"):
        assert np.array_equal(read_signal(write(tmp_path, DATA[:-3])), SIGNAL[:-1])
