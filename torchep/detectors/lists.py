"""List detection: close to the exact detector, on trellises far too large for it."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchep.backend import check_backend
from torchep.checks import check_flag, check_integer
from torchep.detectors import iq
from torchep.detectors.base import check_constellation, check_detector_inputs
from torchep.detectors.bcjr import BCJRResult
from torchep.detectors.sites import Floor, Priors
from torchep.detectors.survivors import Pruning, look_ahead, search
from torchep.gaussian import Site, abs2
from torchep.modes import has_values
from torchep.modulation.constellation import Constellation
from torchep.observation import Layout, Observation
from torchep.tensors import chunk_rows, flatten_batch, in_chunks, precision_of, unflatten_batch
from torchep.tunable import Tunable, make_trainable

MAX_SURVIVORS = 4096
MAX_LIST_BRANCHES = 2**26  # survivors × points × symbols in one frame

# The smallest probability that is resolved, well above each type's underflow.
_LEAST = {torch.float32: 1e-30, torch.float64: 1e-140}
# Added to the variance of a site, relative to the symbols' energy.
_VARIANCE_FLOOR = 2e-3
# Over the number of survivors, the weight beside the likeliest branch below which one is dropped.
_NEGLIGIBLE = 1e-2


class ListDetector(nn.Module):
    """The M-BCJR algorithm with a Gaussian look-ahead, at a cost of N·M·survivors.

    It is called like `EPDetector` and ignores `previous`. With M^(L − 1) survivors, or the square
    root of that for square QAM on real taps, it drops nothing and equals `BCJRDetector`. Only its
    LLRs are bounded: priors to ±27 and posteriors to ±69 (±128 and ±322 in float64).

    Args:
        constellation: the points sent.
        survivors: K, the most states that are kept at each symbol.
        temper: multiplies the log-likelihoods, which keeps more alternatives in a short list. By
            default 1 − 0.7/√K, or 1 where the list holds every state.
        prior_scale: multiplies the variances of the symbols ahead. By default 1 + 1.2/√K.
        backward: sweep from the last symbol to the first.
        restarts: have the turbo loop give this round no priors.
        trainable: "temper", "prior_scale" or both.
    """

    def __init__(
        self,
        constellation: Constellation,
        *,
        survivors: int = 32,
        temper: float | None = None,
        prior_scale: float | None = None,
        backward: bool = True,
        restarts: bool = False,
        trainable: Iterable[str] = (),
        branches: bool = False,
        time_varying: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.constellation = check_constellation(constellation)
        self.survivors = check_integer("survivors", survivors, 1, MAX_SURVIVORS)
        self.backward = check_flag("backward", backward)
        self.restarts = check_flag("restarts", restarts)
        self.layout = Layout.checked(branches, time_varying)
        self.backend = check_backend(backend)
        levels = constellation.alphabet(constellation.points).coordinates
        self._is_square = len(levels) == 2 and torch.equal(*levels)
        caution = max(self.survivors, 4) ** -0.5
        self.always_tempers = temper is not None
        self.temper = Tunable("temper", 1 - 0.7 * caution if temper is None else temper)
        prior_scale = 1 + 1.2 * caution if prior_scale is None else prior_scale
        self.prior_scale = Tunable("prior_scale", prior_scale)
        make_trainable(self, trainable)

    def forward(
        self, y: Any, h: Any, noise_var: Any, prior_llr: Any = None, previous: Any = None
    ) -> BCJRResult:
        """Extrinsic LLRs [..., N·Q] from priors of that shape, or from none.

        y is [..., (R,) N + L − 1], h [..., (R,) (N + L − 1,) L], noise_var a number or [..., (R)].
        """
        constellation = self.constellation
        received, llr = check_detector_inputs(
            y, h, noise_var, prior_llr, self.layout, constellation
        )
        symbols, width = received.symbols, constellation.bits_per_symbol
        if llr is None:
            llr = received.y.new_zeros(symbols * width, dtype=precision_of(received.y))
        batch = received.batch_shape(prior_llr=llr.shape[:-1])
        observation = received.observation(batch, complex_symbols=constellation.is_complex)
        # A bit that is certain still needs an extrinsic, so both of its values stay possible.
        limit = -0.4 * math.log(_LEAST[llr.dtype])
        llr = flatten_batch(llr, batch, 1).clamp(-limit, limit)
        rows = chunk_rows(llr.device, 16 * symbols * (received.h.shape[-1] + width + 4), 2**27)
        (posterior,) = in_chunks(
            lambda *chunk: [self._posterior(Observation(*chunk[:3]), chunk[3])],
            rows,
            *observation,
            llr,
        )
        return BCJRResult(unflatten_batch(posterior - llr, batch))

    def _posterior(self, observation: Observation, llr: Tensor) -> Tensor:
        """Square QAM on real taps is two searches on √M points, which is far cheaper than one."""
        alphabet = self.constellation.alphabet(llr)
        points = self.constellation.points.to(llr.device, observation.y.dtype)

        def priors_of(frames: Tensor) -> Priors:
            return Priors(alphabet, frames.reshape(-1, alphabet.positions.numel()), self.backend)

        if not self._is_square or not has_values(llr):
            return self._search(observation, priors_of(llr), points)
        # Each frame goes its own way, so that its result does not depend on the batch.
        turned, is_real = _turned_real(observation)
        real, others = (
            x.nonzero()[:, 0].to(llr.device, non_blocking=True) for x in (is_real, ~is_real)
        )
        posterior = torch.zeros_like(llr)
        if len(others):
            whole = Observation(*(x[others] for x in observation))
            posterior[others] = self._search(whole, priors_of(llr[others]), points)
        if len(real):
            rows = _on_each_axis(Observation(*(x[real] for x in turned)))
            priors = iq.real_priors(priors_of(llr[real]), len(real), rows.symbols)
            found = self._search(rows, priors, alphabet.coordinates[0, :, 0])
            posterior[real] = iq.label_order(found, alphabet)
        return posterior

    def _search(self, observation: Observation, priors: Priors, points: Tensor) -> Tensor:
        like, memory = observation.y[:, 0, : observation.symbols], observation.h.shape[-1] - 1
        llr = priors.for_each(like)
        rule, temper = self._pruning(len(points), memory, like.shape[1], _LEAST[llr.dtype])
        if not self.backward:
            observation, llr = observation.reversed(), llr.flip(1)

        scale = self.prior_scale()
        floor = Floor(_VARIANCE_FLOOR * abs2(points).mean() / scale, added=True)
        site = Site(*(x / scale for x in priors._replace(llr=llr).project(like, floor, 1.0)))
        precision, mean, slopes = look_ahead(self.backend, observation, site)

        sharpness = temper if points.is_complex() else temper / 2
        ahead = precision * sharpness, mean, slopes if memory else pad(slopes, (0, 1))
        own = site.precision * sharpness, site.shift / site.precision
        found = search(self.backend, ahead, own, llr, points, rule)
        return (found if self.backward else found.flip(1)).flatten(1)

    def _pruning(
        self, size: int, memory: int, symbols: int, least: float
    ) -> tuple[Pruning, Tensor]:
        """What to drop from a trellis of this shape, and the temper that goes with it."""
        rule, temper = Pruning(self.survivors, _NEGLIGIBLE / self.survivors, least), self.temper()
        if size**memory <= self.survivors:
            rule = Pruning(size**memory, least, least)
            temper = temper if self.always_tempers else temper / self.temper.initial
        if rule.survivors * size * symbols > MAX_LIST_BRANCHES:
            raise ValueError(
                f"m-bcjr handles at most {MAX_LIST_BRANCHES:,} survivors times points times "
                f"symbols in a frame, got {rule.survivors:,} × {size:,} × {symbols:,}; "
                "use fewer survivors or shorter frames"
            )
        return rule, temper

    def extra_repr(self) -> str:
        return f"survivors={self.survivors}, backward={self.backward}"


def _turned_real(observation: Observation) -> tuple[Observation, Tensor]:
    """The frames without the common phase of their taps, and which now have real taps (CPU)."""
    y, h, noise_var = observation
    turn = (-0.5j * h.detach().square().sum((2, 3)).angle()).exp()[..., None]
    y, h = y * turn, h * turn[..., None]
    rounding = 100 * torch.finfo(h.dtype).eps ** 2
    is_real = h.imag.square().sum((2, 3)) <= rounding * h.real.square().sum((2, 3))
    return Observation(y, h, noise_var), is_real.all(1).cpu()


def _on_each_axis(observation: Observation) -> Observation:
    y, h, noise_var = observation
    taps, noise_var = (x.repeat_interleave(2, 0) for x in (h.real, noise_var / 2))
    return Observation(torch.view_as_real(y).movedim(-1, 1).flatten(0, 1), taps, noise_var)
