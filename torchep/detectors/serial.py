"""Serial EP, which updates one site at a time."""

from collections.abc import Iterable, Sequence

from torch import Tensor, nn

from torchep.checks import check_flag, check_integer
from torchep.detectors import iq
from torchep.detectors.base import EPRound
from torchep.detectors.sites import Priors, Step
from torchep.detectors.slot import Slot
from torchep.detectors.sweep import sweep
from torchep.gaussian import Gaussian, Site
from torchep.limits import MAX_INNER_ITERATIONS
from torchep.modulation.constellation import Constellation
from torchep.observation import Layout, Observation


class SerialEPDetector(EPRound):
    """One round in which every symbol already sees the new sites of those swept before it.

    A sweep costs one equalizer pass, and the extrinsics met on the last one are the output.

    Args:
        constellation: the points sent.
        sweeps: how many; their direction alternates.
        backward: the first sweep runs from the last symbol to the first.
        damping: β, one number or one for each sweep.
        adjuster: as in `EPDetector`, but the inner stage is "sweep". There it sees the extrinsics
            of the sweep before, so it is not called before a receiver's very first sweep.

    The other options are those of `EPDetector` and its equalizer.
    """

    def __init__(
        self,
        constellation: Constellation,
        *,
        sweeps: int = 1,
        backward: bool = True,
        damping: float | Sequence[float] = 0.7,
        separate_iq: bool = False,
        variance_floor: float = 1e-8,
        floor_mode: str = "max",
        outer_ep: bool = True,
        prior_variance_scale: float = 1.0,
        adjuster: nn.Module | None = None,
        trainable: Iterable[str] = (),
        branches: bool = False,
        time_varying: bool = False,
        backend: str = "auto",
    ) -> None:
        sweeps = check_integer("sweeps", sweeps, 1, MAX_INNER_ITERATIONS)
        super().__init__(
            constellation,
            updates=sweeps,
            passes=sweeps,
            damping=damping,
            variance_floor=variance_floor,
            floor_mode=floor_mode,
            outer_ep=outer_ep,
            negative_variance="revert",
            prior_variance_scale=prior_variance_scale,
            trainable=trainable,
            layout=Layout.checked(branches, time_varying),
            backend=backend,
            separate_iq=separate_iq,
            adjuster=adjuster,
        )
        self.backward = check_flag("backward", backward)

    def inner_loop(
        self,
        observation: Observation,
        slot: Slot,
        site: Site,
        steps: list[Step],
        scales: list[Tensor],
    ) -> Gaussian:
        for index, (step, scale) in enumerate(zip(steps, scales, strict=True)):
            step, scale = slot.before_sweep(step, scale)
            is_forward = (index % 2 == 0) != self.backward
            extrinsic, site = _sweep(observation, slot.priors, site, step, scale, is_forward)
            slot.extrinsic, slot.site = extrinsic, site
        return extrinsic


def _sweep(
    observation: Observation,
    priors: Priors,
    site: Site,
    step: Step,
    scale: Tensor,
    is_forward: bool,
) -> tuple[Gaussian, Site]:
    """A sweep always runs backwards, so a forward one runs on the frame in reverse."""
    shape = site.shift.shape
    is_interleaved = observation.symbols != shape[1]

    def arranged(x: Tensor) -> Tensor:
        if x.ndim == 0:
            return x
        x = x.expand(*shape, *x.shape[2:])
        x = iq.interleave(x) if is_interleaved else x
        return x.flip(1) if is_forward else x

    def restored(x: Tensor) -> Tensor:
        x = x.flip(1) if is_forward else x
        return iq.separate(x) if is_interleaved else x

    floor = step.floor._replace(value=arranged(step.floor.value))
    extrinsic, site = sweep(
        observation.reversed() if is_forward else observation,
        priors._replace(llr=arranged(priors.for_each(site.shift))),
        Site(*map(arranged, site)),
        step._replace(damping=arranged(step.damping), floor=floor),
        arranged(scale),
    )
    return Gaussian(*map(restored, extrinsic)), Site(*map(restored, site))
