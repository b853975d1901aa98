"""The channel estimator of the turbo loop."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchep.backend import check_backend
from torchep.channels.fading import tap_powers
from torchep.checks import check_flag, check_integer, check_names, check_number
from torchep.estimation.base import ChannelEstimate, SoftSymbols, rows_of
from torchep.estimation.belief import Belief, mean_power
from torchep.estimation.decoded import from_symbols
from torchep.estimation.identifiability import check_identifiable
from torchep.estimation.knots import Knots
from torchep.estimation.likelihood import slope
from torchep.estimation.pilots import Pilots
from torchep.estimation.scoring import Data, scoring_step
from torchep.estimation.start import from_pilots
from torchep.gaussian import TINY, Site, abs2
from torchep.limits import MAX_INNER_ITERATIONS, MAX_TAPS
from torchep.modes import full_precision, has_values
from torchep.observation import Observation
from torchep.tensors import chunk_rows, in_chunks, precision_of, require, with_precision
from torchep.tunable import make_trainable, tunables

MAX_UNKNOWNS = 2048  # in one system: taps times branches, times the shapes that fading takes
_LEAST_VARIANCE = 1e-12  # of a symbol, relative to the mean energy
# Of the samples, either way from 1. Beyond it the noise variance leaves the type's range.
_EXTREME_POWER = {torch.float32: 1e30, torch.float64: 1e200}


class _Frames(NamedTuple):
    y: Tensor  # [B, R, N + L − 1]
    mean: Tensor  # [B, N], of the symbols
    var: Tensor  # [B, N]
    least_var: Tensor  # [B, 1]
    data: Data
    is_split: bool  # the branches are the real parts of the samples, then the imaginary ones


class ChannelEstimator(nn.Module):
    """Taps and noise variance from the pilots, then from the data too, by maximum likelihood.

    Args:
        length: L, the number of taps.
        doppler: the largest shift over the symbol rate. Above 0 the taps fade, as Jakes's do.
            Frames that fade up to 2.5 times as fast are followed too.
        profile_db: the mean power of each tap, on any scale; by default they are equal.
        reestimate: False keeps the pilots' estimate for all rounds.
        steps: scoring steps before the first round and after each. Each runs the equalizer.
        trainable: any of "estimator_step" and "estimator_error_scale".
        backend: "auto", "torch" or "numba".
    """

    profile: Tensor

    def __init__(
        self,
        length: int,
        *,
        doppler: float = 0.0,
        profile_db: Sequence[float] | None = None,
        reestimate: bool = True,
        steps: int = 2,
        trainable: Iterable[str] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.length = check_integer("length", length, 1, MAX_TAPS)
        self.doppler = check_number("doppler", doppler, 0, 0.5)
        self.time_varying = self.doppler > 0
        self.reestimate = check_flag("reestimate", reestimate)
        self.backend = check_backend(backend)
        powers = torch.from_numpy(tap_powers(self.length, profile_db)).clamp(min=TINY)
        self.register_buffer("profile", powers, persistent=False)
        steps = check_integer("steps", steps, 1, MAX_INNER_ITERATIONS)
        # Each has its values for the first call, then those for all later calls.
        self.step_sizes = tunables("estimator_step", 1.0, 2 * steps * self.reestimate)
        self.error_scales = tunables("estimator_error_scale", 1.0, 1 + self.reestimate)
        # Plain values that build this estimator again.
        self.options: dict[str, Any] = {
            "length": self.length,
            "doppler": self.doppler,
            "profile_db": None if profile_db is None else [float(x) for x in profile_db],
            "reestimate": self.reestimate,
            "steps": steps,
            "trainable": check_names("trainable", trainable),
        }
        make_trainable(self, self.options["trainable"])

    def check_pilots(self, pilots: Pilots, data: int | None = None) -> None:
        """Raise or warn if these pilots, around `data` symbols, cannot identify the taps."""
        check_identifiable(pilots, self.length, self.doppler, data)

    @full_precision
    def forward(
        self, y: Tensor, symbols: SoftSymbols, previous: ChannelEstimate | None = None
    ) -> ChannelEstimate:
        """Estimate the channels of frames y [B, (R,) N + L − 1], or improve on `previous`."""
        self._check(y, symbols)
        if previous is not None and not self.reestimate:
            return previous
        has_branches, precision = y.ndim == 3, precision_of(y)
        y = y if has_branches else y[:, None]
        # Real symbols see the two parts of a complex sample as two real branches.
        is_split = y.is_complex() and not symbols.mean.is_complex()
        y = torch.cat([y.real, y.imag], 1) if is_split else y
        knots = Knots(y.shape[-1], self.doppler)
        unknowns = y.shape[1] * self.length * knots.shapes
        check_integer(
            "the estimator's unknowns (taps, branches, fading)", unknowns, 1, MAX_UNKNOWNS
        )

        data = _data_around(knots, symbols, self.length)
        energy = ((data.energy + data.var) * data.number).sum(1, True) / data.number.sum(1, True)
        frames = _Frames(y, *symbols[:2], (_LEAST_VARIANCE * energy).to(precision), data, is_split)
        steps = self.options["steps"]
        if previous is None:
            belief, sizes = self._start(y, symbols, knots, energy), self.step_sizes[:steps]
        else:
            belief = previous.state._replace(move=torch.zeros_like(previous.state.move))
            sizes = self.step_sizes[steps:]
        if self.reestimate and len(y):
            belief = self._improved(belief, frames, knots, [size() for size in sizes])

        taps, noise_var = belief.taps, belief.noise_var
        error_var = belief.var.sum(-1).mean(-1) * energy * self.error_scales[previous is not None]()
        if is_split:
            taps = torch.complex(*taps.chunk(2, 1))
            noise_var, error_var = (torch.add(*x.chunk(2, 1)) for x in (noise_var, error_var))
        h = knots.interpolate(with_precision(taps, precision))
        fields = h if self.time_varying else h[:, :, 0], noise_var, error_var
        h, noise_var, error_var = (x if has_branches else x[:, 0] for x in fields)
        noise_var = noise_var.to(precision).clamp(min=torch.finfo(precision).tiny)
        return ChannelEstimate(h, noise_var, error_var.to(precision), belief)

    def _start(self, y: Tensor, symbols: SoftSymbols, knots: Knots, energy: Tensor) -> Belief:
        level = mean_power(y)
        strongest, limit = level.amax(1), _EXTREME_POWER[precision_of(y)]
        rule = f"between {1 / limit:g} and {limit:g} in {precision_of(y)}"
        require(
            "the mean power of y", rule, strongest, strongest.clamp(1 / limit, limit) == strongest
        )
        # A dead branch gets a level too.
        level = torch.maximum(level, 1e-12 * strongest[:, None])
        return from_pilots(y, symbols, knots, level, (level / energy)[..., None] * self.profile)

    def _improved(
        self, belief: Belief, frames: _Frames, knots: Knots, sizes: list[Tensor]
    ) -> Belief:
        """Scoring steps, or for a decoded frame with fixed taps the point that they lead to."""
        if self.time_varying or not has_values(frames.var):
            return self._scored(belief, frames, knots, sizes)
        unsure = (frames.var.amax(1) > frames.least_var[:, 0]).nonzero()[:, 0]
        if len(unsure) == len(frames.y):
            return self._scored(belief, frames, knots, sizes)
        # Fitting all frames is quicker than picking out the decoded ones.
        fitted = from_symbols(belief, frames.y, frames.mean, knots)
        if len(unsure) == 0:
            return fitted
        scored = self._scored(rows_of(belief, unsure), rows_of(frames, unsure), knots, sizes)
        return Belief(
            *(x.index_copy(0, unsure, new) for x, new in zip(fitted, scored, strict=True))
        )

    def _scored(self, belief: Belief, frames: _Frames, knots: Knots, sizes: list[Tensor]) -> Belief:
        sharpness = 1 / (frames.var + frames.least_var)
        site = Site(sharpness, frames.mean * sharpness)
        for size in sizes:
            belief = _tied(belief, frames.is_split)
            belief = self._step(belief, frames.y, site, frames.data, knots, size)
        return belief

    def _step(
        self, belief: Belief, y: Tensor, site: Site, data: Data, knots: Knots, size: Tensor
    ) -> Belief:
        h = knots.interpolate(with_precision(belief.taps, precision_of(y)))
        score, misfit = slope(self.backend, Observation(y, h, belief.noise_var), site)
        score = with_precision(knots.collect(score), torch.float64)

        def of_chunk(score: Tensor, misfit: Tensor, *rest: Tensor) -> Belief:
            return scoring_step(Belief(*rest[3:]), score, misfit, Data(*rest[:3]), knots, size)

        rows = chunk_rows(y.device, knots.workspace(2 * y.shape[1] * max(self.length, 3)))
        return Belief(*in_chunks(of_chunk, rows, score, misfit, *data, *belief))

    def _check(self, y: Tensor, symbols: SoftSymbols) -> None:
        shapes = [list(x.shape) for x in symbols]
        count = y.shape[-1] - self.length + 1 if y.ndim in (2, 3) else None
        if count is None or shapes != [[len(y), count], [len(y), count], [count]]:
            raise ValueError(
                f"y must have shape [B, (R,) N + {self.length - 1}] for symbols with mean and var "
                f"[B, N] and known [N], got y {list(y.shape)} and symbols {shapes}"
            )
        if symbols.mean.is_complex() and not y.is_complex():
            raise ValueError(f"y must be complex for complex symbols, got {y.dtype}")
        if symbols.known.all() or not symbols.known.any():
            raise ValueError("symbols.known must mark some symbols as pilots, and not all")

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.options.items())


def _data_around(knots: Knots, symbols: SoftSymbols, length: int) -> Data:
    is_data = (~symbols.known).to(symbols.var.device, symbols.var.dtype)

    def total(x: Tensor) -> Tensor:
        # A symbol's energy arrives half a channel later.
        return knots.collect(pad(x, ((length - 1) // 2, 0))[..., None])[..., 0].double()

    count = total(is_data).expand(len(symbols.var), -1)
    energy, var = total(abs2(symbols.mean) * is_data), total(symbols.var)
    return Data(count, *(x / count.clamp(min=1e-9) for x in (energy, var)))


def _tied(belief: Belief, is_split: bool) -> Belief:
    """The two parts of a complex sample have the same noise."""
    if not is_split:
        return belief
    return belief._replace(noise_var=torch.add(*belief.noise_var.chunk(2, 1)).tile(2) / 2)
