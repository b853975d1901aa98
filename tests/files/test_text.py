import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchep.files import text as text_module
from torchep.files.atomic import atomic_path, write_text
from torchep.files.signals import read_signal
from torchep.files.text import read_text

REAL = [0.5, -1.25, 2e-3]
COMPLEX = [0.5 + 1j, -1.25 - 2e-3j, 3]


def read(folder, content, name="signal.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_signal(folder / name, **options)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    text = "Signal in µV\n0.5\n-1.25\n2e-3\n"
    content = text.replace("\n", line_end).encode(encoding)
    assert read(tmp_path, content, "signal.dat").tolist() == REAL
    assert read_text(tmp_path / "signal.dat") == text


def test_a_code_page_is_refused_where_its_letters_matter(tmp_path):
    assert read(tmp_path, "# a\r\nµV\n0.5\n-1.25\n2e-3".encode("cp1252")).tolist() == REAL
    with pytest.raises(
        ValueError, match=r"signal.csv, line 2: byte 0xb5 .* save the file as UTF-8"
    ):
        read_text(tmp_path / "signal.csv")


def test_folders_and_oversized_text_are_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="got a folder"):
        read_text(tmp_path)
    write_text(tmp_path / "long.yaml", "x" * 11)
    monkeypatch.setattr(text_module, "MAX_TEXT_BYTES", 10)
    with pytest.raises(ValueError, match="11 bytes; the limit is 10"):
        read_text(tmp_path / "long.yaml")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "new folder" / "result.txt"
    write_text(path, "old\r\n")

    def interrupted():
        with atomic_path(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert path.read_bytes() == b"old\r\n"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs permissions and symbolic links")
def test_writing_has_ordinary_permissions_and_follows_links(tmp_path):
    (tmp_path / "plain").touch()
    (tmp_path / "link").symlink_to("target")
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "target").read_text() == "new"
    assert (tmp_path / "target").stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1.25,2e-3",
        "  .5   -1.25  2.0E-03\n",
        "[0.5, -1.25, 0.002]\n",
        "0,5\n-1,25\n0,002\n",
        "0,5;-1,25;2,0E-3;\n",
        '"0,5"\n"-1,25"\n"0,002"\n',
        "+0.5\n\n−1.25\xa0\n \n0.002\n\x1a",
        "50 GBd capture\n2024-01-02\nRate,1e9\n\nvalue\n0.5\n# pause\n-1.25\n0.002 # last\n",
        "Time (s),CH1\n0,0.5\n1e-9,-1.25\n2e-9,0.002\n",
        "Time;Channel A\n(us);(V)\n\n0,0;0,5\n0,1;-1,25\n0,2;0,002\n",
        "volts,time\n-,s\n０.５,0\n-1.25,1\n0.002,2\n",
        ",0\n0,0.5\n1,-1.25\n2,0.002\n",
        ",,\n,0.5,\n,-1.25,\n,0.002,\n,,\n",
    ],
)
def test_real_tables(tmp_path, text):
    signal = read(tmp_path, text)
    assert (signal.dtype, signal.tolist()) == (np.float64, REAL)


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1\n-1.25,-0.002\n3,0\n",
        "0.5,-1.25,3\n1,-0.002,0\n",
        "0.5 1\n-1.25 -0.002\n3 0\n",
        "0,5 1\n-1,25 -0,002\n3 0\n",
        "0,5\t1\n-1,25\t-0,002\n3\t0\n",
        "sep=;\nI;Q\n0,5;1\n-1,25;-0,002\n3;0\n",
        '"Imag","REAL"\n"1","0.5"\n"-0.002","-1.25"\n"0","3"\n',
        "# Q I\n1 0.5\n-0.002 -1.25\n0 3\n",
        "time,rx_i,rx_q\n0,0.5,1\n1,-1.25,-0.002\n2,3,0\n",
        "0.5+1i\n-1.25-2e-3i\n3\n",
        "0.5+1I,-1.25-2E-3J,3+0I\n",
        "0.5 + 1i   -1.25 - 0.002i   3 + 0i\n",
        " (5e-01+1e+00j)\n (-1.25+-2e-03j)\n (3+0j)\n",
        "0,5+i\n-1,25-0,002i\n3\n",
        "0.5+1*i\n-1.25-0.002*i\n3\n",
    ],
)
def test_complex_tables(tmp_path, text):
    assert read(tmp_path, text).tolist() == COMPLEX


@pytest.mark.parametrize("text", ["about 0.5\n1.5\n2.5\n", "I,Q\nx0.5,1\n1.5,0\n0.5,0\n2.5,0\n"])
def test_a_first_row_that_may_be_damaged_is_not_dropped_silently(tmp_path, text):
    with pytest.warns(UserWarning, match="taken for a title"):
        assert read(tmp_path, text)[0] == 1.5


def test_integer_pairs_and_named_columns(tmp_path):
    assert read(tmp_path, "3,-5\n1,7\n2,2\n").tolist() == [3 - 5j, 1 + 7j, 2 + 2j]
    assert read(tmp_path, "I,Q\n3,5\n1,7\n").tolist() == [3 + 5j, 1 + 7j]
    assert read(tmp_path, "3,5\n1,7\n2,2\n", variable="1,2").tolist() == [3 + 5j, 1 + 7j, 2 + 2j]
    assert read(tmp_path, "t,CH1,CH2\n0,4,5\n1,6,7\n", variable="ch2").tolist() == [5, 7]
    assert read_signal(f"{tmp_path}/signal.csv:CH2,2").tolist() == [5 + 4j, 7 + 6j]


def test_a_long_time_axis_needs_no_header_and_a_sorted_constellation_is_not_one(tmp_path):
    values = np.random.default_rng(0).normal(size=64)
    np.savetxt(tmp_path / "scope.txt", np.c_[np.arange(64) * 1e-9, values])
    assert np.array_equal(read_signal(tmp_path / "scope.txt"), values)
    grid = np.stack(np.divmod(np.arange(64), 8), 1) - 3.5
    np.savetxt(tmp_path / "points.txt", grid)
    assert np.array_equal(read_signal(tmp_path / "points.txt"), grid @ [1, 1j])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3,5\n1,7\n2,2\n", "line 1: '3,5' may be two columns or a decimal comma"),
        ("1,234\t5\n999\t6\n7\t7\n", "line 1: .* may have a thousands separator"),
        ("0,5;1\n1.234,5;2\n", "line 2: '1.234,5' may have a thousands separator"),
        ("0,5;1\n1.5;2\n", "line 2: expected a finite number with a decimal comma"),
        ('0.5\n""\n1.5\n', "line 2: .* an empty cell"),
        ("time,volts\n0.0,\n0.5,\n1.0,\n", "the values are missing"),
        ("time\n0.0\n0.5\n1.0\n", "the values are missing"),
        ("0.5\n1.5\nNaN\n", "line 3: expected a finite number, got 'NaN'"),
        ("NaN\n0.5\n1.5\n", "line 1: expected a finite number"),
        ("0.5\n#N/A\n1.5\n", "line 2: expected a finite number"),
        ("0.5\n1e999\n", "line 2: expected a finite number"),
        ("0.5\n1_0\n", "line 2: expected a finite number"),
        ("0.5,x\n1.5,2\n2.5,1\n", "line 1: expected a finite number"),
        ("0.5,1\n,2\n2.5,1\n", "line 2: .* an empty cell"),
        ("0.5,1\n1.5,2\n2.5", "line 3: expected 2 cells as in the other rows, got 1"),
        ("0.5\n1.5\nTotal\n", "line 3"),
        ("0,0.5\n1,0.7\n2,0.1\n", "may be an index or I"),
        ("t,CH1,CH2\n0,4,5\n1,6,7\n", "several columns could be the signal: t, CH1, CH2"),
        ("magnitude,phase\n1.0,0.5\n0.7,0.1\n", "several columns"),
        ("time,v\n0.0,1\n0.1,2\n0.5,3\n", "does not rise evenly"),
        ("value\n", "found no table of numbers"),
    ],
)
def test_faulty_or_ambiguous_tables(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"signal.csv.*{message}"):
        read(tmp_path, text)


@settings(max_examples=100)
@given(
    st.lists(st.complex_numbers(allow_nan=False, allow_infinity=False), min_size=3, max_size=9),
    st.sampled_from(["{0!r},{1!r}", "{0:.17e}\t{1:.17E}", "{0!r}{1:+}i", "{0!r};{1!r}"]),
)
def test_written_numbers_come_back_exactly(tmp_path_factory, values, form):
    text = "\n".join(form.format(value.real, value.imag) for value in values)
    text = text.replace(".", ",") if ";" in form else text
    header = "" if form.endswith("i") else "I" + form[form.index("}") + 1] + "Q\n"
    assert read(tmp_path_factory.getbasetemp(), header + text).tolist() == values


@pytest.mark.filterwarnings("error", "ignore::UserWarning")
@settings(max_examples=500)
@given(
    st.lists(
        st.sampled_from([*'0179,,;.\n\n\n\t -+eij"#()[|\0é', "1.5", "nan", "1e308", "I,Q\n", "t"])
    ).map("".join)
    | st.binary(max_size=40)
)
def test_fuzzed_tables(tmp_path_factory, content):
    folder = tmp_path_factory.getbasetemp()
    try:
        signal = read(folder, content)
    except ValueError as error:
        message = str(error)
    else:
        assert signal.ndim == 1
        assert signal.size
        assert np.isfinite(signal).all()
        return
    assert message.startswith(str(folder / "signal.csv"))
    assert "not a readable signal" not in message
