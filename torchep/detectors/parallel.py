"""The paper's detector, which updates all sites at once."""

from collections.abc import Iterable, Sequence

from torch import Tensor, nn

from torchep.checks import check_integer
from torchep.detectors import iq
from torchep.detectors.base import EPRound
from torchep.detectors.sites import Step
from torchep.detectors.slot import Slot
from torchep.equalizers.base import Equalizer
from torchep.gaussian import Gaussian, Site
from torchep.limits import MAX_INNER_ITERATIONS
from torchep.modulation.constellation import Constellation
from torchep.observation import Observation


class EPDetector(EPRound):
    """One round of double EP, and so one layer of the unrolled receiver.

    Args:
        equalizer: block, Kalman or Wiener. Its `branches` and `time_varying` hold here too.
        constellation: the points sent.
        inner_iterations: S. A round costs S + 1 equalizer passes.
        damping: β, one number or one for each inner iteration.
        variance_floor: ε, relative to the mean energy of the points.
        floor_mode: "max" as in the paper, or "add", under which the floors can be learned.
        outer_ep: whether `previous` is used for the outer step.
        negative_variance: what the outer step does with one. "revert" keeps the prior's moments,
            "absolute" takes its magnitude (BP-EP), and "negate" also negates the mean.
        prior_variance_scale: multiplies the variance with which sites start.
        separate_iq: give the I and Q of square QAM a site each, and so a variance each. With
            complex taps, a Wiener window then counts real samples.
        adjuster: a module that is called with an `EPView` before each site update and before
            demapping, and returns an `Adjustment` or None.
        trainable: the names of the values that become parameters.
        backend: for moment matching and demapping; the equalizer's by default.
    """

    def __init__(
        self,
        equalizer: Equalizer,
        constellation: Constellation,
        *,
        inner_iterations: int = 1,
        damping: float | Sequence[float] = 0.1,
        variance_floor: float = 1e-8,
        floor_mode: str = "max",
        outer_ep: bool = True,
        negative_variance: str = "revert",
        prior_variance_scale: float = 1.0,
        separate_iq: bool = False,
        adjuster: nn.Module | None = None,
        trainable: Iterable[str] = (),
        backend: str | None = None,
    ) -> None:
        if not isinstance(equalizer, Equalizer):
            raise ValueError(
                f"equalizer must be a torchep.equalizers.base.Equalizer, got {equalizer!r:.60}"
            )
        updates = check_integer("inner_iterations", inner_iterations, 0, MAX_INNER_ITERATIONS)
        super().__init__(
            constellation,
            updates=updates,
            passes=updates + 1,
            damping=damping,
            variance_floor=variance_floor,
            floor_mode=floor_mode,
            outer_ep=outer_ep,
            negative_variance=negative_variance,
            prior_variance_scale=prior_variance_scale,
            trainable=trainable,
            layout=equalizer.layout,
            backend=equalizer.backend if backend is None else backend,
            separate_iq=separate_iq,
            adjuster=adjuster,
        )
        self.equalizer = equalizer

    def inner_loop(
        self,
        observation: Observation,
        slot: Slot,
        site: Site,
        steps: list[Step],
        scales: list[Tensor],
    ) -> Gaussian:
        for step, scale in zip(steps, scales, strict=False):
            site = slot.refine(site, self._equalize(observation, site, scale), step)
        return self._equalize(observation, site, scales[-1])

    def _equalize(self, observation: Observation, site: Site, scale: Tensor) -> Gaussian:
        if observation.symbols == site.shift.shape[1]:
            mean, var = self.equalizer.extrinsic(observation, site)
        else:
            interleaved = Site(*map(iq.interleave, site))
            mean, var = map(iq.separate, self.equalizer.extrinsic(observation, interleaved))
        return Gaussian(mean, var * scale)
