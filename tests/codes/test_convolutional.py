import itertools

import numpy as np
import pytest
import torch

from torchep.codes.convolutional import ConvolutionalCode

SMALL = {
    "feed-forward": {"generators": (0o7, 0o5)},
    "truncated": {"generators": (0o15, 0o17, 0o5), "termination": "truncated"},
    "recursive": {"generators": (0o23, 0o33), "feedback": 0o23},
    "accumulator": {"generators": (0o2,), "feedback": 0o3, "termination": "truncated"},
    "punctured": {"generators": (0o171, 0o133), "puncturing": [[1, 0, 1], [1, 1, 0]]},
}


def all_words(code):
    messages = torch.tensor(list(itertools.product((0.0, 1.0), repeat=code.k)), dtype=torch.float64)
    return messages, code.encode(messages)


def by_enumeration(weights, bits):
    ones, zeros = (weights[..., None] + x.log() for x in (bits, 1 - bits))
    return ones.logsumexp(1) - zeros.logsumexp(1)


def through_white_noise(code, ebn0_db, frames):
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(0, 2, (frames, code.k), generator=generator, dtype=torch.uint8)
    signs, variance = 2.0 * code.encode(bits) - 1, 1 / (2 * code.rate * 10 ** (ebn0_db / 10))
    y = signs + variance**0.5 * torch.randn(signs.shape, generator=generator)
    return bits, 2 * y / variance


def test_an_impulse_sends_the_generators_from_their_top_bit():
    word = ConvolutionalCode((0o171, 0o133), 1).encode(torch.tensor([1]))
    assert word.view(-1, 2).T.tolist() == [[1, 1, 1, 1, 0, 0, 1], [1, 0, 1, 1, 0, 1, 1]]


@pytest.mark.parametrize("termination", ["zero", "truncated"])
@pytest.mark.parametrize(
    ("generators", "feedback"),
    [((0o7, 0o5), None), ((0o171, 0o133, 0o65), None), ((0o23, 0o33), 0o23), ((0o15, 0o7), 0o13)],
)
def test_the_encoder_equals_komms(generators, feedback, termination):
    komm = pytest.importorskip("komm")
    code = ConvolutionalCode(generators, 37, feedback, termination)

    def mirrored(polynomial):  # komm's lowest bit multiplies the newest input
        return int(f"{polynomial:0{code.memory + 1}b}"[::-1], 2)

    peer = komm.ConvolutionalCode([[*map(mirrored, generators)]], feedback and [mirrored(feedback)])
    mode = "zero-termination" if termination == "zero" else "direct-truncation"
    bits = np.random.default_rng(0).integers(0, 2, (5, 37))
    expected = komm.TerminatedConvolutionalCode(peer, 37, mode).encode(bits)
    assert code.encode(torch.from_numpy(bits)).tolist() == expected.tolist()


def test_puncturing_runs_on_through_the_tail():
    bits = torch.randint(0, 2, (2, 3, 10), generator=torch.Generator().manual_seed(0)).bool()
    whole = ConvolutionalCode((0o171, 0o133), 10).encode(bits)
    for pattern in [[1, 0, 1], [1, 1, 0]], np.array([1, 1, 0, 1, 1, 0]):
        code = ConvolutionalCode((0o171, 0o133), 10, puncturing=pattern)
        assert torch.equal(code.encode(bits), whole[..., torch.arange(32) % 3 != 2])
        assert (code.transmitted_length, code.rate) == (22, 10 / 22)


@pytest.mark.parametrize("options", SMALL.values(), ids=SMALL)
def test_the_decoder_equals_enumeration(options, backend):
    code = ConvolutionalCode(**ConvolutionalCode(k=7, **options).description())
    messages, words = all_words(code)
    generator = torch.Generator().manual_seed(1)
    llr = torch.randn(19, code.transmitted_length, generator=generator, dtype=torch.float64)
    llr *= torch.logspace(-1, 2.5, 19)[:, None]
    result = code.build_decoder(backend=backend)(llr)
    expected = by_enumeration(llr @ words.T, words)
    torch.testing.assert_close(result.llr.clamp(-1e5, 1e5), expected.clamp(-1e5, 1e5))
    torch.testing.assert_close(result.extrinsic, result.llr - llr)
    assert torch.equal(result.bits.bool(), by_enumeration(llr @ words.T, messages) > 0)


def test_a_certain_bit_has_an_extrinsic_of_its_own(backend):
    decoder = ConvolutionalCode((0o7, 0o5), 6).build_decoder(backend=backend)
    llr = torch.linspace(-2, 3, 16, dtype=torch.float64).repeat(2, 1)
    llr[1, 5] = torch.inf
    extrinsic = decoder(llr).extrinsic
    assert extrinsic.isfinite().all()
    torch.testing.assert_close(extrinsic[0, 5], extrinsic[1, 5])


@pytest.mark.parametrize("name", ["recursive", "punctured"])
def test_the_decoder_is_differentiable(name):
    code = ConvolutionalCode(k=4, **SMALL[name])
    llr = torch.linspace(-2, 3, code.transmitted_length, dtype=torch.float64)
    llr[3] = 0
    decoder = code.build_decoder()
    assert torch.autograd.gradcheck(lambda x: decoder(x).llr, llr.requires_grad_(), fast_mode=True)


def test_only_right_frames_converge():
    code = ConvolutionalCode((0o7, 0o5), 60)
    decoder = code.build_decoder()
    for ebn0_db, least in (3, 0), (5, 1), (9, 450):
        bits, llr = through_white_noise(code, ebn0_db, 500)
        result = decoder(llr.double())
        assert not (result.bits != bits)[result.converged].any()
        assert result.converged.sum() >= least
    noise = torch.randn(llr.shape, generator=torch.Generator().manual_seed(2)).double()
    for garbage in 0 * noise, noise, 1e4 * noise, 20 * noise.sign():
        assert not decoder(garbage).converged.any()


@pytest.mark.parametrize("options", SMALL.values(), ids=SMALL)
def test_a_clean_frame_converges_whatever_the_clip(options):
    code = ConvolutionalCode(k=2000, **options)
    signs = through_white_noise(code, 60, 1)[1].sign().double()
    assert code.build_decoder()(torch.tensor([[0.1], [3], [5]]) * signs).converged.all()


def test_a_few_errors_in_a_clipped_frame_converge():
    code = ConvolutionalCode(k=3000, **SMALL["punctured"])
    bits, llr = through_white_noise(code, 60, 1)
    llr = llr.clamp(-4, 4).double()
    llr[:, [500, 2000]] *= -0.3
    result = code.build_decoder()(llr)
    assert result.converged.all()
    assert torch.equal(result.bits, bits)


@pytest.mark.parametrize("clip", [3.0, 5.0, 25.0])
def test_an_error_that_all_its_bits_but_one_confirm_does_not_converge(clip):
    """What EP makes of a wrong decision that is fed back. A stronger code rules it out."""
    for generators, distance, converges in ((0o7, 0o5), 5, False), ((0o171, 0o133), 10, True):
        code, bits = ConvolutionalCode(generators, 2000), torch.zeros(2000, dtype=torch.float64)
        bits[700] = 1
        word = code.encode(bits)
        assert word.sum() == distance
        word[1400] = 0
        result = code.build_decoder()(clip * (2 * word - 1))
        assert torch.equal(result.bits.double(), bits)
        assert result.converged == converges


def test_shapes_and_devices():
    code = ConvolutionalCode(k=5, **SMALL["punctured"])
    for batch in (), (0,), (2, 3):
        for device in "cpu", "meta":
            word = code.encode(torch.zeros(*batch, 5, dtype=torch.float64, device=device))
            result = code.build_decoder()(word - 1)
            assert (result.bits.shape, result.llr.shape) == ((*batch, 5), word.shape)
            assert result.converged.shape == batch


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (((0o6, 0o5), 8), {}, r"no common factor, got \(0o6, 0o5\), which is catastrophic"),
        (((0o33,), 8, 0o23), {}, "has its feedback among them"),
        (((0o7, 0o5), 8), {"puncturing": [[1], [0]]}, "makes .* catastrophic"),
        (((0o7, 0o2), 8, None, "truncated"), {"puncturing": [1, 1, 0, 1]}, "the last of k = 8"),
        (((0o7, 0), 8), {}, "each of generators must be at least 1"),
        ((("7", "5"), 8), {}, "each of generators must be an integer"),
        ((0o7, 8), {}, "generators must be 1 to 8 integers"),
        (((1, 1), 8), {}, "constraint length of 2 to 13 bits, got 1"),
        (((2**40, 3), 8), {}, "got 41"),
        (((0o17, 0o15), 8, 0o7), {}, "feedback must have its top bit set"),
        (((0o7, 0o5), 0), {}, "k must be at least 1"),
        (((0o10533, 0o17661), 5000), {}, "states times its steps must be at most"),
        (((0o7, 0o5), 8, None, "tail-biting"), {}, "termination must be one of"),
        (((0o7, 0o5), 8), {"puncturing": [1, 1, 0]}, "a row of 0 and 1 for each"),
        (((0o7, 0o5), 8), {"puncturing": [[1, 1], [1]]}, "a row of 0 and 1 for each"),
        (((0o7, 0o5), 8), {"puncturing": [1, 0, 0, 0]}, "at least one bit a step"),
    ],
)
def test_a_bad_code_is_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        ConvolutionalCode(*arguments, **options)


def test_a_punctured_code_is_accepted_only_if_its_words_differ():
    accepted = 0
    for pattern in itertools.product((0, 1), repeat=6):
        whole = all_words(ConvolutionalCode((0o13, 0o6), 7, termination="truncated"))[1]
        distinct = len(whole[:, np.resize(pattern, 14) > 0].any(1).nonzero()) == 2**7 - 1
        try:
            ConvolutionalCode((0o13, 0o6), 7, None, "truncated", pattern)
        except ValueError as error:
            assert not distinct or "last of k" not in str(error)  # noqa: PT017
        else:
            accepted += 1
            assert distinct
    assert accepted > 4


@pytest.mark.slow
def test_the_error_rate_equals_aff3cts_reference():
    # github.com/aff3ct/error_rate_references: RSC, K = 1024, {023, 033}, BPSK, AWGN.
    code = ConvolutionalCode((0o23, 0o33), 1024, feedback=0o23)
    for ebn0_db, published in enumerate([9.30e-2, 3.96e-2, 1.07e-2, 1.75e-3, 2.44e-4]):
        bits, llr = through_white_noise(code, ebn0_db, 4000)
        # The reference decodes by max-log, which is what large LLRs make of any sum.
        exact, max_log = (
            (code.build_decoder()(scale * llr).bits != bits).double().mean() for scale in (1, 1000)
        )
        print(f"{ebn0_db} dB: max-log {max_log:.2e}, exact {exact:.2e}")
        # Three standard deviations of its 500 frame errors; frames with many errors vary less.
        assert max_log == pytest.approx(published, rel=0.06 if ebn0_db < 2 else 0.17)
        assert 0.9 * max_log < exact < 1.01 * max_log
