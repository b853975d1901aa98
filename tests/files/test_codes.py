import tracemalloc

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, sparse

from benchmarks.captures import record
from torchep import Constellation, LDPCCode, Transmitter, build_receiver

MATRIX = np.array([[1, 0, 1, 0, 0, 0], [0, 1, 0, 1, 1, 0], [0, 0, 1, 1, 0, 1]])
ALIST = "6 3\n2 3\n1 1 2 2 1 1\n2 3 3\n1 0\n2 0\n1 3\n2 3\n2 0\n3 0\n1 3 0\n2 4 5\n3 4 6\n"
SWAPPED = "3 6\n3 2\n2 3 3\n1 1 2 2 1 1\n1 3\n2 4 5\n3 4 6\n1\n2\n1 3\n2 3\n2\n3\n"
QC = "4 2 3\n\n0 1 -1 2\n2 -1 0 0\n\n1 1 0 1\n"

SAVED_AS = {
    "clean": str.encode,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").rstrip().encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs and blank lines": lambda text: text.replace(" ", "\t").replace("\n", " \n\n").encode(),
    "comments": lambda text: ("# é\n" + text.replace("\n", " % 5\n")).encode("cp1252"),
    "title": lambda text: ("Rate 1/2 code, 2024\n" + text).encode(),
    "spreadsheet": lambda text: text.replace(" ", ";").replace("\n", ";;\n").encode(),
}


def load(folder, name, content, **options):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return LDPCCode.load(path, **options)


def with_line(text, number, line):
    lines = text.split("\n")
    lines[number - 1] = line
    return "\n".join(lines)


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("text", [ALIST, SWAPPED, ALIST.replace("0\n", "")])
def test_alist_as_people_save_it(tmp_path, text, form):
    code = load(tmp_path, "code.dat", SAVED_AS[form](text))
    assert np.array_equal(code.parity_check.toarray(), MATRIX)


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("name", ["code.QC", "code.txt"])
def test_quasi_cyclic_as_people_save_it(tmp_path, name, form):
    code = load(tmp_path, name, SAVED_AS[form](QC))
    shift = [np.roll(np.eye(3), amount, axis=1) for amount in range(3)]
    zero = np.zeros((3, 3))
    blocks = [[shift[0], shift[1], zero, shift[2]], [shift[2], zero, shift[0], shift[0]]]
    assert np.array_equal(code.parity_check.toarray(), np.block(blocks))
    assert code.transmitted_positions.tolist() == [0, 1, 2, 3, 4, 5, 9, 10, 11]
    assert code.rate == 6 / 9


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.alist", ALIST[:-6], "line 12: the file ends after 13 of 16"),
        ("a.alist", ALIST[:14], "line 3: the file ends within"),
        ("a.alist", with_line(ALIST, 7, "1 4"), "line 7: a row index must be 1 to 3, got 4"),
        ("a.alist", with_line(ALIST, 12, "2 4 -5"), "line 12: a column index"),
        ("a.alist", with_line(ALIST, 7, "1 2"), "line 7: row 2, column 3 .* disagree .*line 13"),
        ("a.alist", with_line(ALIST, 7, "1 1"), "line 7: row 1, column 3 is listed twice"),
        ("a.alist", with_line(ALIST, 7, "0 2"), "line 7: expected 2 indices, counted from 1"),
        ("a.alist", with_line(ALIST, 4, "2 3 2"), "line 4: the row degrees add up to 7"),
        ("a.alist", with_line(ALIST, 8, "2 x"), "line 8: expected whole numbers, got 'x'"),
        ("a.alist", ALIST + "1 2\n", "line 14: expected 16 indices, but more follow"),
        ("a.alist", "1000000000 3\n2 3\n", "line 1: each size must be 1 to 262,144"),
        ("a.alist", "", "empty"),
        ("a.alist", "# nothing\n", "no line of numbers"),
        ("a.alist", b"\0\0\1\2" * 2 + bytes(9), "binary"),
        ("a.qc", with_line(QC, 3, "0 1 -1"), "line 3: expected 4 numbers, got 3"),
        ("a.qc", with_line(QC, 4, "2 -1 0 3"), "line 4: a shift must be -1 to 2, got 3"),
        ("a.qc", with_line(QC, 6, "1 1 2 1"), "line 6: a puncturing flag"),
        ("a.qc", with_line(QC, 6, "1 0 0 0"), "at least k"),
        ("a.qc", QC[:16], "line 3: the file ends after 1 of 2"),
        ("a.qc", QC + "1 1 1 1", "line 7: expected nothing"),
        ("a.qc", "20000 2 50000\n", "line 1: blocks × block size"),
        ("a.qc", "1000000000 2 3\n", "line 1: each size"),
        ("a.npz", ALIST, "not a .npz file"),
    ],
)
def test_faults_name_the_file_and_line(tmp_path, name, content, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{name}.*{message}"):
            load(tmp_path, name, content)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def save_sparse_73(path):
    matrix = sparse.csc_array(MATRIX)
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("H")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(3))
        group["data"] = matrix.data.astype(float)
        group["ir"], group["jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")


WRITERS = {
    "dense.mat": lambda path: io.savemat(path, {"H": MATRIX, "n": 6, "note": "text"}),
    "sparse.mat": lambda path: io.savemat(path, {"H": sparse.csc_array(MATRIX * 1.0)}),
    "logical.mat": lambda path: io.savemat(path, {"H": sparse.csc_array(MATRIX > 0)}),
    "four.mat": lambda path: io.savemat(path, {"H": sparse.csc_array(MATRIX * 1.0)}, format="4"),
    "sparse73.mat": save_sparse_73,
    "dense.npz": lambda path: np.savez_compressed(path, H=MATRIX, rate=0.5),
    "csr.npz": lambda path: sparse.save_npz(path, sparse.csr_array(MATRIX), compressed=False),
    "csc.npz": lambda path: sparse.save_npz(path, sparse.csc_matrix(MATRIX)),
    "coo.npz": lambda path: sparse.save_npz(path, sparse.coo_array(MATRIX)),
    "dense.npy": lambda path: np.save(path, MATRIX > 0),
    "tall.npy": lambda path: np.save(path, MATRIX.T),
    "a.alist": lambda path: path.write_text(ALIST),
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert np.array_equal(LDPCCode.load(tmp_path / name).parity_check.toarray(), MATRIX)


def test_choosing_a_matrix(tmp_path):
    path = tmp_path / "two.mat"
    io.savemat(path, {"G": MATRIX[:2], "H": MATRIX})
    with pytest.raises(ValueError, match=r"G \(2 × 6\), H \(3 × 6\); name one, as in two.mat:G"):
        LDPCCode.load(path)
    assert LDPCCode.load(f"{path}:H").k == 3
    assert LDPCCode.load(path, variable="G").k == 4
    with pytest.raises(ValueError, match="contradicts"):
        LDPCCode.load(f"{path}:H", variable="G")


def test_a_matrix_that_is_a_code_either_way_round_warns(tmp_path):
    np.save(tmp_path / "tall.npy", np.tile(MATRIX, (3, 1)))
    with pytest.warns(UserWarning, match="either way round"):
        assert LDPCCode.load(tmp_path / "tall.npy").n == 9
    assert LDPCCode.load(tmp_path / "tall.npy", transpose=False).n == 6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": [3, 10**9]}, "at most 262,144"),
        ({"indices": [0, 2, 1, 3, 4, 2, 3, 10**8]}, "exceeds"),
        ({"indptr": [0, 10**9, 5, 8]}, "damaged"),
    ],
)
def test_damaged_sparse_indices(tmp_path, changes, message):
    path = tmp_path / "csr.npz"
    WRITERS["csr.npz"](path)
    np.savez(path, **{**np.load(path), **changes})
    with pytest.raises(ValueError, match=f"csr.npz.*{message}"):
        LDPCCode.load(path)


def assert_code_or_clear_error(path):
    try:
        code = LDPCCode.load(path)
    except ValueError as error:
        message = str(error)
    else:
        assert code.encode(torch.ones(code.k)).shape == (code.transmitted_length,)
        return
    assert message.startswith(str(path))
    assert "\n" not in message


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300)
@given(
    st.sampled_from([ALIST, QC]),
    st.lists(
        st.tuples(st.integers(0, 70), st.integers(0, 3), st.text("0123459-.e \n#x٣", max_size=22)),
        max_size=3,
    ),
)
def test_fuzzed_text(tmp_path_factory, text, edits):
    for place, removed, inserted in edits:
        text = text[:place] + inserted + text[place + removed :]
    path = tmp_path_factory.getbasetemp() / "fuzzed_code.txt"
    path.write_bytes(text.encode())
    assert_code_or_clear_error(path)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300)
@given(
    st.sampled_from(sorted(set(WRITERS) - {"sparse73.mat"})),
    st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), min_size=1, max_size=3),
)
def test_fuzzed_bytes(tmp_path_factory, name, edits):
    path = tmp_path_factory.getbasetemp() / f"fuzzed_{name}"
    WRITERS[name](path)
    content = bytearray(path.read_bytes())
    for place, byte in edits:
        content[int(place * len(content))] = byte
    path.write_bytes(content)
    assert_code_or_clear_error(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n", "k", "sent"),
    [
        ("aff3ct_WIMAX_288_576.alist", 576, 288, 576),
        ("aff3ct_10GBPS-ETHERNET_1723_2048.alist", 2048, 1723, 2048),
        ("aff3ct_MACKAY_504_1008.alist", 1008, 504, 1008),
        ("aff3ct_DEBUG_6_3.alist", 6, 3, 6),
        ("aff3ct_AR4JA_4096_8192.qc", 10240, 4096, 8192),
        ("commpy_96.3.963.txt", 96, 50, 96),
        ("5gldpc_NR_ldpc.alist", 26112, 8448, 26112),
        ("ieee80211n_N648_R12.qc", 648, 324, 648),
        ("opticommpy_802.11n_648b_R12.txt", 648, 324, 648),
        ("H2048r4096.mat", 4096, 2048, 4096),
        ("H768r1792.mat", 1792, 1024, 1792),
    ],
)
def test_public_codes_load_and_carry_messages(public_data, name, n, k, sent):
    code = LDPCCode.load(public_data / "codes" / name)
    assert (code.n, code.k, code.transmitted_length, code.rate) == (n, k, sent, k / sent)
    bits = torch.randint(0, 2, (4, k), generator=torch.Generator().manual_seed(0))
    words = (code if sent == n else LDPCCode(code.parity_check)).encode(bits)
    assert not (code.parity_check @ words.numpy().T % 2).any()
    assert torch.equal(words[:, code.message_positions], bits)
    assert torch.equal(words[:, code.transmitted_positions], code.encode(bits))

    qam, taps, random = (
        Constellation.qam(16),
        np.array([0.5, 0.8j, -0.33]),
        np.random.default_rng(0),
    )
    # The channel has a deep notch, so high rates and very short codes need much more signal.
    snr_db = 16 if k < 0.6 * sent and n > 100 else 32
    frames = [record(each, taps, snr_db, random) for each in Transmitter(code, qam)(bits).numpy()]
    y = np.stack([each.samples for each in frames])
    assert torch.equal(
        build_receiver("d-ksep", code, qam)(y, taps, frames[0].noise_var).bits, bits.byte()
    )


def test_two_public_files_of_one_code_agree(public_data):
    table = LDPCCode.load(public_data / "codes" / "ieee80211n_N648_R12.qc")
    alist = LDPCCode.load(public_data / "codes" / "opticommpy_802.11n_648b_R12.txt")
    assert (table.parity_check != alist.parity_check).nnz == 0
