"""Square QAM as two PAM signals, so that I and Q each have a variance of their own."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.detectors.sites import Priors
from torchep.modes import has_values
from torchep.modulation.alphabet import Alphabet
from torchep.modulation.constellation import Constellation
from torchep.observation import Observation


def is_separable(constellation: Constellation) -> bool:
    levels = constellation.alphabet(constellation.points).coordinates
    return len(levels) == 2 and torch.equal(levels[0], levels[1])


def check_separable(constellation: Constellation) -> None:
    if not is_separable(constellation):
        raise ValueError(
            "separate_iq needs fixed square QAM with the same labelled levels on I and Q, "
            f"got {constellation.extra_repr()} that are not"
        )


def real_priors(priors: Priors, frames: int, symbols: int) -> Priors:
    """The priors of 2B rows of real symbols: the I, then the Q, of each frame."""
    coordinates, positions = priors.alphabet
    width = positions.shape[1]
    alphabet = Alphabet(coordinates[:1], torch.arange(width, device=positions.device)[None])
    llr = priors.llr
    if len(llr) == frames * symbols:
        llr = llr[:, positions.flatten()].reshape(frames, 2 * symbols, width)
        llr = separate(llr).flatten(0, 1)
    return Priors(alphabet, llr[:, :width], priors.backend)


def label_order(llr: Tensor, alphabet: Alphabet) -> Tensor:
    """LLRs [2B, N·q] of the real symbols as [B, N·2q], in the bit order of the complex ones."""
    positions = alphabet.positions
    llr = interleave(llr.unflatten(1, (-1, positions.shape[1])))
    return llr.unflatten(1, (-1, 2)).flatten(2)[..., positions.flatten().argsort()].flatten(1)


def interleave(rows: Tensor) -> Tensor:
    """Rows [2B, N, ...] as frames [B, 2N, ...] of I₀, Q₀, I₁, Q₁, …"""
    return rows.unflatten(0, (len(rows) // 2, 2)).transpose(1, 2).flatten(1, 2)


def separate(frames: Tensor) -> Tensor:
    """The inverse of `interleave`."""
    return frames.unflatten(1, (-1, 2)).transpose(1, 2).flatten(0, 1)


def real_observation(observation: Observation) -> Observation:
    """What the real symbols cause: 2B rows if the taps are real, or else B interleaved frames."""
    y, h, noise_var = observation
    if not has_values(h) or h.requires_grad or h.imag.any():
        return _interleaved(observation)
    # Real taps do not mix I and Q, which halves the bandwidth.
    taps, noise_var = (x.repeat_interleave(2, 0) for x in (h.real, noise_var / 2))
    return Observation(torch.stack([y.real, y.imag], 1).flatten(0, 1), taps, noise_var)


def _interleaved(observation: Observation) -> Observation:
    """The real channel of 2L + 1 alternating taps from I₀, Q₀, I₁, … to 0, Re y₀, Im y₀, …, 0."""
    y, h, noise_var = observation
    to_real = pad(torch.stack([-h.imag, h.real], -1).flatten(-2), (0, 1))
    to_imaginary = pad(torch.stack([h.real, h.imag], -1).flatten(-2), (1, 0))
    taps = torch.stack([to_real, to_imaginary], -2).expand(-1, -1, y.shape[-1], -1, -1)
    samples = torch.stack([y.real, y.imag], -1).flatten(-2)
    return Observation(pad(samples, (1, 1)), pad(taps.flatten(2, 3), (0, 0, 1, 1)), noise_var / 2)
