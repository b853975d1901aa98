import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import torchep as ep
from tests import dense
from tests.links import error_rate


@pytest.fixture(scope="module")
def code():
    return ep.LDPCCode.regular(504)


def awgn(code, ebn0_db, count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    bits = torch.randint(0, 2, (count, code.k), generator=generator, dtype=torch.uint8)
    noise_var, signs = 1 / (2 * code.rate * 10 ** (ebn0_db / 10)), 2.0 * code.encode(bits) - 1
    return bits, 2 * (
        signs + noise_var**0.5 * torch.randn(signs.shape, generator=generator)
    ) / noise_var


def test_posteriors_on_a_tree_equal_enumeration(backend):
    matrix = np.array([[1, 1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 1, 0, 0], [0, 0, 1, 0, 0, 1, 1]])
    llr = np.array([0.5, -1.0, 2.0, 0.0, -0.7, 3.0, 1.2])
    words = np.array([w for w in itertools.product((0, 1), repeat=7) if not (matrix @ w % 2).any()])
    scores = words @ llr
    expected = [logsumexp(scores[b == 1]) - logsumexp(scores[b == 0]) for b in words.T]
    decoder = ep.LDPCDecoder(
        ep.LDPCCode(matrix), max_iterations=3, early_stop=False, backend=backend
    )
    result = decoder(llr)
    assert dense.error(result.llr, expected) < 1e-12
    assert dense.error(result.extrinsic, expected - llr) < 1e-12


@pytest.mark.parametrize("backend", ["torch", "numba"])
@given(
    checks=st.integers(1, 12),
    density=st.floats(0.05, 0.9),
    iterations=st.integers(1, 4),
    seed=st.integers(0, 2**32),
)
def test_flooding_equals_the_tanh_rule_on_any_matrix(backend, checks, density, iterations, seed):
    rng = np.random.default_rng(seed)
    matrix = (rng.random((checks, 16)) < density).astype(int)
    matrix[0, 0] = 1
    llr = 4 * rng.standard_normal(16)
    decoder = ep.LDPCDecoder(
        ep.LDPCCode(matrix), max_iterations=iterations, early_stop=False, backend=backend
    )
    assert dense.error(decoder(llr).extrinsic, dense.sum_product(matrix, llr, iterations)) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(
    shape=st.tuples(st.integers(1, 60), st.integers(61, 150)),
    density=st.floats(0.01, 0.3),
    early_stop=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_a_frame_alone_decodes_exactly_as_in_a_batch(dtype, shape, density, early_stop, seed):
    # The two take different kernels.
    rng = np.random.default_rng(seed)
    matrix = (rng.random(shape) < density).astype(int)
    matrix[0, 0] = 1
    llr = torch.from_numpy(rng.normal(-3, 2, (40, shape[1]))).to(dtype)
    llr[:8, ::5], llr[8:16, ::7] = 0, -torch.inf
    decoder = ep.LDPCDecoder(
        ep.LDPCCode(matrix), max_iterations=6, early_stop=early_stop, backend="numba"
    )
    alone = zip(*map(decoder, llr.split(2)), strict=True)
    for whole, parts in zip(decoder(llr), alone, strict=True):
        assert torch.equal(whole, torch.cat(parts))


def test_float32_stays_precise_where_tanh_rounds_to_one(code, backend):
    _, llr = awgn(code, 4, 4)
    options = {"max_iterations": 8, "early_stop": False}
    expected = ep.LDPCDecoder(code, backend="torch", **options)(llr.double()).extrinsic
    assert expected.abs().median() > 40
    assert (
        dense.error(ep.LDPCDecoder(code, backend=backend, **options)(llr).extrinsic, expected)
        < 1e-4
    )


def test_each_frame_stops_on_its_own_syndrome(code, backend):
    bits, llr = awgn(code, 1.8, 70)
    decoder = ep.LDPCDecoder(code, max_iterations=30, backend=backend)
    result = decoder(llr)
    syndromes = code.parity_check.astype(int) @ (result.llr > 0).numpy().T % 2
    assert np.array_equal(result.converged, ~syndromes.any(0))
    assert 0 < result.converged.sum() < 70
    assert torch.equal(result.bits[result.converged], bits[result.converged])
    assert (result.iterations[~result.converged] == 30).all()
    for frame in result.converged.nonzero()[-3:, 0]:
        depth = int(result.iterations[frame])
        fixed = [
            ep.LDPCDecoder(code, max_iterations=count, early_stop=False, backend=backend)(
                llr[frame]
            )
            for count in (depth - 1, depth)
        ]
        assert [bool(x.converged) for x in fixed] == [False, True]
        assert dense.error(fixed[1].extrinsic, result.extrinsic[frame]) < 1e-3


def test_llrs_of_zero_are_no_codeword(code, backend):
    bits, llr = awgn(code, 0, 40)
    result = ep.LDPCDecoder(code, max_iterations=5, backend=backend)(0 * llr)
    assert not result.converged.any()
    assert not result.llr.any()
    assert error_rate(result.bits, bits) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("size", [0.0, 1e4, torch.inf])
@pytest.mark.parametrize("consistent", [True, False])
def test_saturated_messages_stay_finite_at_high_degree(size, consistent, backend):
    # Bit 0 lies in 60 checks, and check 60 holds 40 bits.
    matrix = np.zeros((61, 121), int)
    matrix[:60, 0] = matrix[60, 1:41] = 1
    matrix[np.arange(60), 1 + np.arange(60)] = matrix[np.arange(60), 61 + np.arange(60)] = 1
    code, generator = ep.LDPCCode(matrix), torch.Generator().manual_seed(0)
    word = code.encode(torch.randint(0, 2, (8, code.k), generator=generator))
    word = word if consistent else torch.randint(0, 2, word.shape, generator=generator)
    result = ep.LDPCDecoder(code, early_stop=False, backend=backend)((word - 0.5) * size)
    assert result.llr.isfinite().all()
    assert result.extrinsic.isfinite().all()
    if size:
        assert torch.equal(result.llr > 0, word.bool())
        assert (result.converged == consistent).all()
    if size and consistent:
        assert (result.extrinsic * (word - 0.5) > 0).all()
        assert (result.extrinsic[:, 0].abs() > 1000).all()


def test_punctured_message_bits_are_recovered(code, backend):
    punctured = ep.LDPCCode(code.parity_check, punctured=range(0, 120, 2))
    bits, llr = awgn(punctured, 5, 20)
    result = ep.LDPCDecoder(punctured, backend=backend)(llr.view(4, 5, 444))
    assert result.llr.shape == result.extrinsic.shape == (4, 5, 444)
    assert torch.equal(result.bits.flatten(0, 1), bits)
    assert ep.LDPCDecoder(punctured, backend=backend)(llr[:0]).bits.shape == (0, 252)


@pytest.mark.parametrize("early_stop", [False, True])
def test_looking_seldom_for_stopped_frames_changes_nothing(code, early_stop, monkeypatch):
    llr = awgn(code, 1.8, 24)[1].double()
    decoder = ep.LDPCDecoder(code, max_iterations=25, early_stop=early_stop, backend="torch")
    expected, waits = decoder(llr), []
    # The tensors claim to lie on an accelerator.
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    for name in ("__bool__", "__int__", "item", "nonzero"):
        method = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda x, f=method: waits.append(1) or f(x))
    result = decoder(llr)
    monkeypatch.undo()
    assert len(waits) == 1 + 2 * early_stop
    assert all(dense.error(x * 1, y * 1) < 1e-9 for x, y in zip(result, expected, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "curve", "points"),
    [
        ("aff3ct_WIMAX_288_576.alist", "LDPC_N576_K288_flooding_SPA_i100_WiMAX.txt", (1.5, 2.0)),
        (
            "aff3ct_10GBPS-ETHERNET_1723_2048.alist",
            "LDPC_N2048_K1723_flooding_SPA_i100_eth_10Gbps.txt",
            (3.2, 3.4),
        ),
    ],
)
def test_error_rates_agree_with_aff3ct(public_data, matrix, curve, points):
    code = ep.LDPCCode.load(public_data / "codes" / matrix)
    lines = (public_data / "curves" / curve).read_text().splitlines()
    rows = [line.split("|") for line in lines if line.startswith(" ") and "|" in line]
    published = {float(row[1]): row for row in rows}
    for ebn0_db in points:
        frames, _, frame_errors, ber, fer = map(float, published[ebn0_db][2:7])
        bits, llr = awgn(code, ebn0_db, 2 * int(frames))
        wrong = ep.LDPCDecoder(code)(llr).bits != bits
        # Three standard deviations of the two counts; bursts vary in size, so more for the BER.
        spread = 3 * (1.5 / frame_errors) ** 0.5
        assert abs(np.log(wrong.any(1).double().mean().item() / fer)) < spread
        assert abs(np.log(wrong.double().mean().item() / ber)) < 1.3 * spread


def test_bad_input_is_named(code):
    with pytest.raises(ValueError, match=r"llr must be real with shape \[\.\.\., 504\].*\[503\]"):
        ep.LDPCDecoder(code)(torch.zeros(503))
    with pytest.raises(ValueError, match="llr must be free of NaN"):
        ep.LDPCDecoder(code)(torch.full((504,), torch.nan))
    with pytest.raises(ValueError, match="max_iterations must be at least 1, got 0"):
        ep.LDPCDecoder(code, max_iterations=0)
