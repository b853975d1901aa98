"""Serial EP, which updates one site at a time."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from torchep.checks import check_flag, check_integer
from torchep.detectors.base import EPRound
from torchep.detectors.sites import Priors, Step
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
        separate_iq: give the I and Q of square QAM a site each, and so a variance each.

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
        )
        self.backward = check_flag("backward", backward)

    def inner_loop(
        self,
        observation: Observation,
        priors: Priors,
        site: Site,
        steps: list[Step],
        scales: list[Tensor],
    ) -> Gaussian:
        shape = *site.shift.shape, priors.llr.shape[-1]
        llr = priors.llr.expand(site.shift.numel(), -1).reshape(shape)
        # A sweep always runs backwards, so a forward one runs on the frame in reverse.
        is_reversed = False
        for index, (step, scale) in enumerate(zip(steps, scales, strict=True)):
            if index > 0 or not self.backward:
                observation, llr, is_reversed = observation.reversed(), llr.flip(1), not is_reversed
                site = Site(*(x.flip(1) for x in site))
            extrinsic, site = sweep(observation, priors._replace(llr=llr), site, step, scale)
        return Gaussian(*(x.flip(1) for x in extrinsic)) if is_reversed else extrinsic
