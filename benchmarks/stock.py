"""The peer: d-bep as a user would assemble it from a dense inverse and Sionna's blocks."""

import torch
from scipy.sparse import csr_matrix
from sionna.phy.fec.ldpc import LDPCBPDecoder
from sionna.phy.mapping import Demapper, LLRs2SymbolLogits
from torch import Tensor
from torch.nn.functional import pad

import torchep as ep
from torchep.presets import paper_damping


def sionna_decoder(code: ep.LDPCCode) -> LDPCBPDecoder:
    """100 iterations for every frame, since it has no stopping rule."""
    return LDPCBPDecoder(csr_matrix(code.parity_check), hard_out=False, num_iter=100)


class StockReceiver:
    """T = 5 with the paper's values, on square QAM. It returns the message bits."""

    def __init__(self, code: ep.LDPCCode, qam: ep.Constellation) -> None:
        self.code, self.width = code, qam.bits_per_symbol
        self.points = qam.points.to(torch.complex64)
        self.demapper = Demapper("app", "qam", self.width)
        self.symbol_logits = LLRs2SymbolLogits(self.width)
        self.decoder = sionna_decoder(code)

    def __call__(self, y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        frames, symbols, length = len(y), y.shape[1] - h.shape[1] + 1, self.code.n
        matrix = torch.stack([pad(h, (k, symbols - 1 - k)) for k in range(symbols)], -1)
        gram = matrix.mH @ matrix / noise_var[:, None, None]
        matched = (matrix.mH @ y[..., None])[..., 0] / noise_var[:, None]

        def equalize(precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
            # One at a time: with MKL, a batch of large inverses can hang once the number of
            # threads has been set (github.com/pytorch/pytorch/issues/141358).
            covariance = torch.stack([torch.linalg.inv(x) for x in gram + precision.diag_embed()])
            mean = covariance @ (matched + shift)[..., None]
            # The paper's subtraction fails in float32, so the peer gets the stable form too.
            var = covariance.diagonal(0, 1, 2).real / (gram * covariance.mT).sum(-1).real
            return mean[..., 0] + (matched - (gram @ mean)[..., 0]) * var, var

        prior_llr, extrinsic = torch.zeros(frames, symbols * self.width), None
        for t in range(6):
            prior = self.symbol_logits(prior_llr.view(frames, symbols, self.width))
            site = self._natural(prior)
            if extrinsic is not None:
                site = self._update(site, prior, *extrinsic, 1.0)
            site = self._update(site, prior, *equalize(*site), paper_damping(t))
            extrinsic = equalize(*site)
            llr = self.demapper(*extrinsic)[:, :length].clamp(-5, 5)
            posterior = self.decoder(llr)
            prior_llr = pad(posterior - llr, (0, symbols * self.width - length), value=-100)
        return (posterior[:, self.code.message_positions] > 0).to(torch.uint8)

    def _natural(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        weights = logits.softmax(-1)
        mean = (weights * self.points).sum(-1)
        var = (weights * (self.points - mean[..., None]).abs() ** 2).sum(-1).clamp(min=1e-8)
        return 1 / var, mean / var

    def _update(
        self, site: tuple[Tensor, Tensor], prior: Tensor, mean: Tensor, var: Tensor, damping: float
    ) -> tuple[Tensor, Tensor]:
        distances = (mean[..., None] - self.points).abs() ** 2
        precision, shift = self._natural(prior - distances / var[..., None])
        precision = damping * (precision - 1 / var) + (1 - damping) * site[0]
        shift = damping * (shift - mean / var) + (1 - damping) * site[1]
        return precision.where(precision > 0, site[0]), shift.where(precision > 0, site[1])
