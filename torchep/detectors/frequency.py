"""EP in the frequency domain, after Şahin et al., IEEE Trans. Commun. 66(12), 2018.

A frame with its tail is a circular convolution of any length M ≥ N + L − 1. If all M sites share
one variance, an equalizer pass is diagonal in frequency. The M − N symbols after the frame take
part in EP as known zeros.
"""

from collections.abc import Iterable, Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchep.checks import check_integer
from torchep.detectors.base import EPRound
from torchep.detectors.sites import Floor, Step
from torchep.detectors.slot import Slot
from torchep.gaussian import Gaussian, Site, abs2
from torchep.limits import MAX_INNER_ITERATIONS
from torchep.modulation.constellation import Constellation
from torchep.observation import Layout, Observation


class _Pooled(Slot):
    """Algorithm 1 on means [B, M] that share a variance [B, 1].

    The memory holds the extrinsic means of the known zeros, for the next round's outer step.
    """

    def project(self, like: Tensor, floor: Floor, scale: float) -> Site:
        mean, var = self._pool(self.priors.moments(None, like))
        return Site.of(Gaussian(mean, floor.apply(scale * var)))

    def refine(self, site: Site, extrinsic: Gaussian, step: Step, stage: str = "inner") -> Site:
        if stage == "outer":
            extrinsic = self._with_zeros(extrinsic)
        mean, var = self._pool(self.priors.moments(self._of_data(extrinsic)))
        matched, cavity = 1 / step.floor.apply(var), 1 / extrinsic.var
        # A frame whose variance would turn negative keeps its sites.
        precision = step.damping * (matched - cavity) + (1 - step.damping) * site.precision
        damping = step.damping.to(var.dtype) * (precision > 0)
        matched, cavity, kept = damping * matched, damping * cavity, 1 - damping
        return Site(
            torch.where(precision > 0, precision, site.precision),
            mean * matched - extrinsic.mean * cavity + kept * site.shift,
        )

    def demap(self, extrinsic: Gaussian) -> tuple[Tensor, Gaussian]:
        self.memory = extrinsic.mean[:, self.observation.symbols :]
        return super().demap(self._of_data(extrinsic))

    def _pool(self, moments: Gaussian) -> Gaussian:
        size = _circular_length(self.observation)
        mean = pad(moments.mean, (0, size - self.observation.symbols))
        return Gaussian(mean, moments.var.sum(1, keepdim=True) / size)

    def _of_data(self, extrinsic: Gaussian) -> Gaussian:
        mean = extrinsic.mean[:, : self.observation.symbols]
        return Gaussian(mean, extrinsic.var.expand(mean.shape))

    def _with_zeros(self, previous: Gaussian) -> Gaussian:
        mean = previous.mean if self.memory is None else torch.cat([previous.mean, self.memory], 1)
        missing = _circular_length(self.observation) - mean.shape[1]
        return Gaussian(pad(mean, (0, missing)), previous.var.mean(1, keepdim=True))


class FrequencyEPDetector(EPRound):
    """One round of double EP with one variance a frame, in O(N log N) for any number of taps.

    It works in the precision of y, on taps that stay fixed within a frame. The options are those
    of `EPDetector` and its equalizer; the floor acts on a frame's mean variance.
    """

    slot_type = _Pooled

    def __init__(
        self,
        constellation: Constellation,
        *,
        inner_iterations: int = 1,
        damping: float | Sequence[float] = 0.7,
        variance_floor: float = 1e-8,
        floor_mode: str = "max",
        outer_ep: bool = True,
        prior_variance_scale: float = 1.0,
        trainable: Iterable[str] = (),
        branches: bool = False,
        backend: str = "auto",
    ) -> None:
        updates = check_integer("inner_iterations", inner_iterations, 0, MAX_INNER_ITERATIONS)
        super().__init__(
            constellation,
            updates=updates,
            passes=updates + 1,
            damping=damping,
            variance_floor=variance_floor,
            floor_mode=floor_mode,
            outer_ep=outer_ep,
            negative_variance="revert",
            prior_variance_scale=prior_variance_scale,
            trainable=trainable,
            layout=Layout.checked(branches, False),
            backend=backend,
        )

    def inner_loop(
        self,
        observation: Observation,
        slot: Slot,
        site: Site,
        steps: list[Step],
        scales: list[Tensor],
    ) -> Gaussian:
        power, matched = _spectra(observation)

        def equalize(site: Site, scale: Tensor) -> Gaussian:
            var = 1 / site.precision
            weight = 1 / (1 + var * power)
            gain = (weight * power).mean(1, keepdim=True)
            mean = site.shift * var
            mean = mean + _ifft((matched - power * _fft(mean)) * (weight / gain), like=mean)
            # This equals 1/gain − var, but subtracts nothing.
            return Gaussian(mean, weight.mean(1, keepdim=True) / gain * scale)

        for step, scale in zip(steps, scales, strict=False):
            site = slot.refine(site, equalize(site, scale), step)
        return equalize(site, scales[-1])


def _circular_length(observation: Observation) -> int:
    return int(next_fast_len(observation.y.shape[-1]))


def _spectra(observation: Observation) -> tuple[Tensor, Tensor]:
    """Σ|H|²/σ² and ΣH*Y/σ² over the branches, each [B, M]."""
    y, h, noise_var = observation
    gain, size = noise_var.rsqrt().to(y.real.dtype)[..., None], _circular_length(observation)
    samples, response = _fft(y * gain, size), _fft(h[:, :, 0] * gain, size)
    return abs2(response).sum(1), (response.conj() * samples).sum(1)


def _fft(signal: Tensor, size: int | None = None) -> Tensor:
    if len(signal) == 0:  # MKL refuses an empty batch.
        shape = *signal.shape[:-1], size or signal.shape[-1]
        return signal.new_zeros(shape, dtype=signal.dtype.to_complex())
    spectrum: Tensor = torch.fft.fft(signal, size)
    return spectrum


def _ifft(spectrum: Tensor, like: Tensor) -> Tensor:
    signal: Tensor = torch.fft.ifft(spectrum) if len(spectrum) else spectrum
    return signal if like.is_complex() else signal.real
