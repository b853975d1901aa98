"""Square QAM as two PAM signals, so that I and Q each have a variance of their own."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.detectors.sites import Priors
from torchep.gaussian import Gaussian
from torchep.modulation.alphabet import Alphabet
from torchep.modulation.constellation import Constellation
from torchep.observation import Observation

Round = Callable[[Observation, Priors, Gaussian | None], Gaussian]


def check_separable(constellation: Constellation) -> None:
    levels = constellation.alphabet(constellation.points).coordinates
    if len(levels) != 2 or not torch.equal(levels[0], levels[1]):
        raise ValueError(
            "separate_iq needs fixed square QAM with the same labelled levels on I and Q, "
            f"got {constellation.extra_repr()} that are not"
        )


def real_priors(priors: Priors, symbols: int) -> Priors:
    """The priors of the real symbols I₀, Q₀, I₁, Q₁, … of this many complex ones."""
    coordinates, positions = priors.alphabet
    width = positions.shape[1]
    alphabet = Alphabet(coordinates[:1], torch.arange(width, device=positions.device)[None])
    llr = priors.llr.expand(symbols, -1)[:, positions.flatten()]
    return Priors(alphabet, llr.reshape(-1, width), priors.backend)


def label_order(llr: Tensor, alphabet: Alphabet) -> Tensor:
    """LLRs [B, 2N·q] of the real symbols, in the bit order of the complex ones."""
    order = alphabet.positions.flatten().argsort()
    return llr.unflatten(1, (llr.shape[1] // len(order), len(order)))[..., order].flatten(1)


def run_on_real_symbols(
    run: Round, observation: Observation, priors: Priors, previous: Gaussian | None
) -> Gaussian:
    """One round on the real symbols of complex frames; `priors` and Gaussians [B, 2N] are real."""
    y, h, noise_var = observation
    if h.is_meta or h.requires_grad or h.imag.any():
        return run(_interleaved(observation), priors, previous)

    # Real taps do not mix I and Q, so they are two frames of half the length and bandwidth.
    def apart(x: Tensor) -> Tensor:
        return torch.cat([x[:, 0::2], x[:, 1::2]])

    llr = priors.llr.unflatten(0, (len(y), 2 * observation.symbols))
    extrinsic = run(
        Observation(
            torch.cat([y.real, y.imag]), torch.cat([h.real] * 2), torch.cat([noise_var / 2] * 2)
        ),
        priors._replace(llr=apart(llr).flatten(0, 1)),
        None if previous is None else Gaussian(*map(apart, previous)),
    )
    return Gaussian(*(torch.stack([x[: len(y)], x[len(y) :]], -1).flatten(1) for x in extrinsic))


def _interleaved(observation: Observation) -> Observation:
    """The real channel of 2L + 1 alternating taps from I₀, Q₀, I₁, … to 0, Re y₀, Im y₀, …, 0."""
    y, h, noise_var = observation
    to_real = pad(torch.stack([-h.imag, h.real], -1).flatten(-2), (0, 1))
    to_imaginary = pad(torch.stack([h.real, h.imag], -1).flatten(-2), (1, 0))
    taps = torch.stack([to_real, to_imaginary], -2).expand(-1, -1, y.shape[-1], -1, -1)
    samples = torch.stack([y.real, y.imag], -1).flatten(-2)
    return Observation(pad(samples, (1, 1)), pad(taps.flatten(2, 3), (0, 0, 1, 1)), noise_var / 2)
