from importlib.util import find_spec

import pytest
import torch

import torchep as ep
from tests import dense
from tests.links import PROAKIS_C, error_rate, send
from torchep.codes.sionna import Sionna5GCode

pytestmark = pytest.mark.skipif(not find_spec("sionna"), reason="sionna-no-rt is not installed")


@pytest.mark.parametrize("width", [2, 4, 6, 8, 10])
def test_square_qam_and_its_demapper_equal_sionnas(width):
    from sionna.phy.mapping import Demapper

    theirs, ours = Demapper("app", "qam", width, precision="double"), ep.Constellation.qam(2**width)
    torch.testing.assert_close(ours.points, theirs.constellation.points)
    y = torch.randn(3, 20, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    assert dense.error(ours.demap(y, 0.05), theirs(y, torch.tensor(0.05).double())) < 1e-6


@pytest.mark.parametrize("bits_per_symbol", [None, 4])
def test_the_adapter_returns_what_sionna_computes(bits_per_symbol):
    from sionna.phy.fec.ldpc import LDPC5GDecoder

    code = Sionna5GCode(100, 240, bits_per_symbol=bits_per_symbol)
    generator = torch.Generator().manual_seed(0)
    signs = 2.0 * code.encode(torch.randint(0, 2, (6, 100), generator=generator)) - 1
    llr = signs + 1.4 * torch.randn(signs.shape, generator=generator)
    result = code.build_decoder(max_iterations=3)(llr)
    soft = LDPC5GDecoder(code.encoder, hard_out=False, return_infobits=False, num_iter=3)
    torch.testing.assert_close(result.llr, soft(llr))
    assert torch.equal(result.bits.float(), LDPC5GDecoder(code.encoder, num_iter=3)(llr))
    # Sionna's own output less this input would be zero or of the wrong sign.
    saturated = code.build_decoder(max_iterations=10)(30 * signs)
    assert (saturated.extrinsic * signs > 1).all()
    assert saturated.converged.all()
    assert not code.build_decoder(max_iterations=2)(0 * signs).converged.any()


def test_the_5g_code_gains_from_turbo_iterations():
    code, qam = Sionna5GCode(300, 600), ep.Constellation.qam(16)
    frames = send(code, qam, PROAKIS_C, 17.5, 30)
    receiver = ep.build_receiver("d-ksep", code, qam, decoder_iterations=15)
    result = receiver(*frames.received)
    assert (
        error_rate(result.bits, frames.bits) < error_rate(result.round_bits[:, 0], frames.bits) / 3
    )
    assert result.converged.sum() > 15
    assert torch.equal(result.bits[result.converged], frames.bits[result.converged])
    assert receiver(frames.y[:0], frames.h, 0.1).bits.shape == (0, 300)


def test_a_receiver_on_the_5g_code_is_saved_and_loads_on_any_code(tmp_path):
    code, qam = Sionna5GCode(100, 240), ep.Constellation.qam(16)
    options = {"turbo_iterations": 1, "decoder_iterations": 3, "trainable": "all"}
    receiver, frames = (
        ep.build_receiver("d-bep", code, qam, **options),
        send(code, qam, PROAKIS_C, 15, 2),
    )
    next(receiver.parameters()).data.fill_(1)
    with torch.no_grad():
        llr = receiver(*frames.received).llr
    ep.save_receiver(receiver, path := tmp_path / "5g.pt")
    loaded = ep.load_receiver(path, code=Sionna5GCode(100, 240), decoder_iterations=3)
    assert torch.equal(loaded(*frames.received).llr, llr)
    other = ep.load_receiver(path, code=ep.LDPCCode.regular(64))
    assert other.learned_values() == receiver.learned_values()
    with pytest.raises(ValueError, match=r"code must be given.*Sionna5GCode"):
        ep.load_receiver(path)
