import copy
import hashlib
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from torchep.codes import triangulation
from torchep.codes.ldpc import LDPCCode

HAMMING = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])


def free_positions(matrix):
    """The columns that depend on those to their right, by plain elimination on Python integers."""
    basis, free = {}, []
    for index in reversed(range(matrix.shape[1])):
        column = int("".join(map(str, matrix[:, index])), 2)
        while column and column.bit_length() in basis:
            column ^= basis[column.bit_length()]
        if column:
            basis[column.bit_length()] = column
        else:
            free.append(index)
    return free[::-1]


def messages(code, *batch):
    return torch.randint(0, 2, (*batch, code.k), generator=torch.Generator().manual_seed(0))


def assert_encodes(code, backend="auto"):
    bits = messages(code, 70)
    words = code.encode(bits, backend=backend)
    assert not (code.parity_check @ words.numpy().T % 2).any()
    assert torch.equal(words[:, code.message_positions], bits)


@settings(max_examples=150)
@given(st.integers(1, 90), st.integers(2, 150), st.floats(0.01, 0.6), st.integers(0, 2**32))
def test_any_matrix_encodes_with_the_earliest_message_positions(rows, n, density, seed):
    random = np.random.default_rng(seed)
    matrix = (random.random((rows, n)) < density).astype(int)
    matrix[0, random.integers(n)] = 1
    matrix = np.vstack([matrix, matrix[0] ^ matrix[-1], matrix[rows // 2]])
    expected = free_positions(matrix)
    if not expected:
        with pytest.raises(ValueError, match="no message fits"):
            LDPCCode(matrix)
        return
    code = LDPCCode(matrix)
    assert code.message_positions.tolist() == expected
    assert code.parity_check.shape == matrix.shape
    assert_encodes(code, "torch")
    assert_encodes(code, "numba")


def test_the_encoder_depends_on_the_code_and_not_on_its_rows():
    code = LDPCCode.regular(200)
    matrix = code.parity_check.toarray()[:, ::-1]
    mixed = np.vstack([matrix[::-1] ^ np.roll(matrix, 1, 0), matrix])
    bits = messages(code, 5)
    assert torch.equal(LDPCCode(matrix).encode(bits), LDPCCode(mixed).encode(bits))


@pytest.mark.parametrize(
    ("n", "variable_degree", "check_degree", "k"),
    [(26, 3, 6, 13), (96, 3, 6, 48), (512, 3, 6, 256), (4096, 3, 6, 2048), (600, 3, 12, 450),
     (400, 4, 8, 201), (90, 2, 3, 31), (500, 5, 10, 250)],
)  # fmt: skip
def test_regular_codes(n, variable_degree, check_degree, k):
    code = LDPCCode.regular(n, variable_degree=variable_degree, check_degree=check_degree)
    matrix = code.parity_check.astype(int)
    assert (code.n, code.k, code.rate) == (n, k, k / n)
    assert set(matrix.sum(0)) == {variable_degree}
    assert set(matrix.sum(1)) == {check_degree}
    assert sparse.triu(matrix @ matrix.T, 1).max() == 1
    assert code.message_positions.tolist() == list(range(k))
    assert code.parity_check.has_sorted_indices
    assert_encodes(code)


def test_every_short_length_has_half_rate():
    for n in range(26, 100, 2):
        assert len(free_positions(LDPCCode.regular(n, seed=n).parity_check.toarray())) == n // 2


def test_a_seed_names_one_matrix_for_ever():
    def digest(**options):
        indices = LDPCCode.regular(512, **options).parity_check.indices
        return hashlib.sha256(indices.astype("<i4").tobytes()).hexdigest()[:16]

    assert digest() == "e18bdfb41dc83a68"
    assert digest(seed=1) != digest()


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (97, {}, "multiple of 2"),
        (24, {}, "at least 26"),
        (10**9, {}, "at most 262,144"),
        (96.0, {}, "n must be an integer"),
        (96, {"check_degree": 3}, "check_degree must be at least 4"),
        (96, {"seed": -1}, "seed"),
        (50, {"variable_degree": 4, "check_degree": 8}, "too short"),
    ],
)
def test_impossible_regular_codes(n, options, message):
    with pytest.raises(ValueError, match=message):
        LDPCCode.regular(n, **options)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda matrix: matrix.astype(bool),
        lambda matrix: matrix.astype(np.float16),
        lambda matrix: matrix.astype(">f8"),
        sparse.csc_matrix,
        sparse.lil_array,
        sparse.dia_array,
        lambda matrix: sparse.coo_array((matrix.ravel(), np.divmod(np.arange(21), 7))),
        torch.tensor,
        lambda matrix: torch.tensor(matrix, dtype=torch.bfloat16, requires_grad=True),
        lambda matrix: torch.tensor(matrix).to_sparse(),
        lambda matrix: torch.tensor(matrix).float().to_sparse_csr(),
    ],
)
def test_dense_and_sparse_matrices(convert):
    matrix = LDPCCode(convert(HAMMING)).parity_check
    assert isinstance(matrix, sparse.csr_array)
    assert (matrix.dtype, matrix.nnz) == (np.uint8, 12)
    assert np.array_equal(matrix.toarray(), HAMMING)


@pytest.mark.parametrize(
    ("matrix", "punctured", "message"),
    [
        ([1, 0, 1], None, "must be a matrix"),
        (HAMMING * 2, None, r"only 0 and 1, got 2 at \[0, 0\]"),
        (np.where(HAMMING, np.nan, 0), None, "got nan"),
        (sparse.coo_array(([True, True], ([0, 0], [1, 1])), shape=(1, 3)), None, "got 2"),
        (HAMMING * 1j, None, "real numbers"),
        (HAMMING * 0, None, "ones, got 0"),
        (sparse.coo_array((2, 10**9)), None, "at most 262,144"),
        (HAMMING.T, None, "transposed"),
        (HAMMING, [7], "0 to 6, got 7"),
        (HAMMING, [1, 1], "once"),
        (HAMMING, [True, False], "integer positions"),
        (HAMMING, range(4), "at least k = 4"),
    ],
)
def test_bad_matrices(matrix, punctured, message):
    with pytest.raises(ValueError, match=message):
        LDPCCode(matrix, punctured=punctured)


def test_a_matrix_too_dense_to_encode(monkeypatch):
    monkeypatch.setattr(triangulation, "MAX_ENCODER_CORE", 10)
    with pytest.raises(ValueError, match="too dense"):
        LDPCCode(np.random.default_rng(0).integers(0, 2, (40, 80)))


def test_punctured_bits_are_left_out_of_the_word_and_the_rate(backend):
    code = LDPCCode(HAMMING, punctured=torch.tensor([5, 0]))
    assert (code.n, code.transmitted_length, code.rate) == (7, 5, 4 / 5)
    bits = messages(code, 9)
    full = torch.cat([bits, bits @ torch.tensor(HAMMING[:, :4].T) % 2], 1)
    assert torch.equal(code.encode(bits, backend=backend), full[:, [1, 2, 3, 4, 6]])


@pytest.mark.parametrize("dtype", [torch.bool, torch.int8, torch.int64, torch.half, torch.double])
@pytest.mark.parametrize("batch", [(), (0,), (2, 3), (129,)])
def test_encoding_keeps_dtype_and_batch_shape(dtype, batch, backend):
    code = LDPCCode(HAMMING)
    bits = messages(code, *batch)
    words = code.encode(bits.to(dtype), backend=backend)
    assert words.dtype == dtype
    assert torch.equal(
        words.long(), torch.cat([bits, bits @ torch.tensor(HAMMING[:, :4].T) % 2], -1)
    )


def test_threads_and_strides_change_nothing(monkeypatch):
    code = LDPCCode.regular(96)
    bits = messages(code, 300).to(torch.uint8)
    expected = code.encode(bits, backend="torch")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(code.encode(bits.T.contiguous().T), expected)


@pytest.mark.parametrize("value", [2, -1, 0.5, 256, 257.0, float("nan")])
def test_bits_must_be_binary(value):
    with pytest.raises(ValueError, match=f"bits must be 0 or 1, got {value}"):
        LDPCCode(HAMMING).encode(torch.tensor([0, 1, value, 0]))


def test_bits_must_have_length_k():
    with pytest.raises(ValueError, match=r"\[..., 4\], got \[2, 7\]"):
        LDPCCode(HAMMING).encode(torch.zeros(2, 7))


def test_a_code_is_a_well_behaved_module():
    code = LDPCCode.regular(96)
    assert not code.state_dict()
    assert {buffer.dtype for buffer in code.buffers()} <= {torch.int32, torch.int64}
    assert_encodes(copy.deepcopy(code).double())
    words = code.to("meta").encode(torch.zeros(3, 48, device="meta"))
    assert (words.device.type, words.shape) == ("meta", (3, 96))


def test_importing_compiles_nothing():
    script = (
        "import sys, torchep.files.text, torchep.files.atomic;"
        "assert not {'numpy', 'torch'} & set(sys.modules);"
        "import torchep.codes.ldpc; from torchep.kernels import gf2;"
        "assert not (gf2.encode.signatures or gf2.row_reduce.signatures)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
