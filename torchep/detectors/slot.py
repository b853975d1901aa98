"""The steps of a round at which a user's module has a say."""

from collections import Counter

from torch import Tensor, nn

from torchep.detectors.adjustment import EPView, check_adjustment
from torchep.detectors.sites import Floor, Priors, Step
from torchep.gaussian import Gaussian, Site
from torchep.modulation.alphabet import demap
from torchep.observation import Observation


class Slot:
    """The operations of one round on its priors, each as the adjuster asks, if there is one.

    It keeps the latest `site` and `memory`, and the `extrinsic` of the last round or serial sweep.
    """

    site: Site

    def __init__(
        self,
        adjuster: nn.Module | None,
        observation: Observation,
        energy: Tensor,
        memory: Tensor | None,
        priors: Priors,
        previous: Gaussian | None,
    ) -> None:
        self.adjuster, self.observation, self.priors = adjuster, observation, priors
        self.energy, self.extrinsic, self.memory = energy, previous, memory
        self._visits: Counter[str] = Counter()

    def project(self, like: Tensor, floor: Floor, scale: float) -> Site:
        """The sites with the priors' moments. `like` has their shape and type."""
        self.site = self.priors.project(like, floor, scale)
        return self.site

    def refine(self, site: Site, extrinsic: Gaussian, step: Step, stage: str = "inner") -> Site:
        """The sites after one parallel step of expectation propagation."""
        answer = self._ask(stage, extrinsic)
        site = self.priors.refine(site, _corrected(extrinsic, answer), self._step(step, answer))
        if "site_offset" in answer:
            site = Site(site.precision, site.shift + site.precision * answer["site_offset"])
        if "site_scale" in answer:
            site = Site(*(x / answer["site_scale"] for x in site))
        self.site = site
        return site

    def before_sweep(self, step: Step, scale: Tensor) -> tuple[Step, Tensor]:
        """The step and the scale of a serial sweep. The very first has no extrinsics to show."""
        answer = {} if self.extrinsic is None else self._ask("sweep", self.extrinsic)
        if "extrinsic_scale" in answer:
            scale = scale * answer["extrinsic_scale"]
        return self._step(step, answer), scale

    def demap(self, extrinsic: Gaussian) -> tuple[Tensor, Gaussian]:
        """The LLRs [B, N·Q], and the extrinsics that they come from."""
        answer = self._ask("demap", extrinsic)
        extrinsic = _corrected(extrinsic, answer)
        llr = demap(self.priors.alphabet, extrinsic, self.priors.backend)
        return llr + answer["llr_offset"] if "llr_offset" in answer else llr, extrinsic

    def _ask(self, stage: str, extrinsic: Gaussian) -> dict[str, Tensor]:
        if self.adjuster is None:
            return {}
        energy = self.energy.to(self.site.precision)
        seen = extrinsic, self.site, energy, self.memory, self.observation, self.priors
        view = EPView(stage, self._visits[stage], *seen)
        self._visits[stage] += 1
        answer = check_adjustment(self.adjuster(view), view)
        self.memory = answer.get("memory", self.memory)
        return answer

    def _step(self, step: Step, answer: dict[str, Tensor]) -> Step:
        if "floor" in answer:
            step = step._replace(floor=step.floor._replace(value=answer["floor"] * self.energy))
        return step._replace(damping=answer.get("damping", step.damping))


def _corrected(extrinsic: Gaussian, answer: dict[str, Tensor]) -> Gaussian:
    mean, var = extrinsic
    return Gaussian(
        mean + answer["extrinsic_offset"] if "extrinsic_offset" in answer else mean,
        var * answer["extrinsic_scale"] if "extrinsic_scale" in answer else var,
    )
