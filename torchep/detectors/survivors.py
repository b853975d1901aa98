"""The M-BCJR algorithm with a Gaussian look-ahead, as tensor operations.

It sweeps from the last symbol to the first. A survivor is a guess at the symbols just passed, as
far as they interfere. Those still to come are integrated out under their Gaussian sites, so that
survivors are compared on all the samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchep.backend import accelerated
from torchep.detectors.sweep import factorise
from torchep.equalizers.banded import normal_equations
from torchep.gaussian import Site, abs2
from torchep.launchers import lists as on_kernels
from torchep.observation import Observation
from torchep.tensors import CERTAIN, chunk_rows, in_chunks, with_precision


class Pruning(NamedTuple):
    survivors: int
    floor: float
    """A branch with less than this share of the likeliest one's weight is dropped."""
    least: float
    """Added to the probability of each value of a bit, which bounds its LLR."""


class _Step(NamedTuple):
    chances: Tensor  # [B, M·K]: of each branch, by label and then by survivor
    children: Tensor  # [B, M·K]: the survivor that it becomes, or K if it is dropped
    shares: Tensor  # [B, K]: the chances of the survivors before the step


@accelerated(on_kernels.look_ahead)
def look_ahead(observation: Observation, site: Site) -> tuple[Tensor, Tensor, Tensor]:
    """The Gaussian posterior of each symbol k given the later ones.

    It has the `precision` [B, N] and the mean `mean[k] − Σ slopes[k, d]·x[k + 1 + d]`.
    """
    sites = [Site(*pair) for pair in zip(*(x.unbind(1) for x in site), strict=True)]
    factor = factorise(*normal_equations(*observation.whitened()), sites)
    pivot, target, column = (torch.stack(x, 1) for x in zip(*factor, strict=True))
    precision = pivot + site.precision
    fields = precision, (target + site.shift) / precision, column.conj() / precision[..., None]
    precision, mean, slopes = (with_precision(x, site.precision.dtype) for x in fields)
    return precision, mean, slopes


@accelerated(on_kernels.search)
def search(
    ahead: tuple[Tensor, Tensor, Tensor],
    site: tuple[Tensor, Tensor],
    llr: Tensor,
    points: Tensor,
    rule: Pruning,
) -> Tensor:
    """The posterior LLRs [B, N, Q] of symbols with the prior LLRs `llr`.

    A point x scores −weight·|x − mean|² by `ahead` (weight, mean, slopes), the reverse of that by
    the `site` (weight, mean) which `ahead` holds for it, and its log prior.
    """
    width = llr.shape[-1]
    labels = torch.arange(len(points), device=llr.device)[:, None]
    ones = (labels >> torch.arange(width - 1, -1, -1, device=llr.device) & 1).double()
    points, weight, mean, *wide = (
        with_precision(x, torch.float64) for x in (points, *site, *ahead)
    )
    offsets = llr.double() @ ones.T + weight[..., None] * abs2(points - mean[..., None])
    rows = chunk_rows(llr.device, 32 * llr.shape[1] * len(points) * rule.survivors, 2**28)
    (posterior,) = in_chunks(
        lambda *chunk: [_go_back(_sweep(chunk[1:], chunk[0], points, rule))], rows, offsets, *wide
    )
    set_, clear = posterior @ ones + rule.least, posterior @ (1 - ones) + rule.least
    return (set_.log() - clear.log()).to(llr.dtype)


def _sweep(ahead: Sequence[Tensor], offsets: Tensor, points: Tensor, rule: Pruning) -> list[_Step]:
    frames, size, most = len(offsets), len(points), rule.survivors
    # Survivors stay sorted by their labels, newest first, so those that will merge are neighbours.
    labels = offsets.new_zeros(frames, most, ahead[2].shape[-1], dtype=torch.int64)
    shares = offsets.new_zeros(frames, most)
    shares[:, 0] = 1
    starts = most * torch.arange(size, device=offsets.device)[:, None]
    slots = torch.arange(most, device=offsets.device).expand(frames, -1)
    steps = []
    for weight, mean, slopes, offset in reversed(
        list(zip(*(x.unbind(1) for x in (*ahead, offsets)), strict=True))
    ):
        # 1. Extend each survivor by each point.
        expected = mean[:, None] - (points[labels] * slopes[:, None]).sum(2)
        scores = offset[..., None] - weight[:, None, None] * abs2(
            points[:, None] - expected[:, None]
        )
        before = torch.where(shares > 0, shares.clamp(min=rule.least**2).log(), -CERTAIN)
        chances = (scores + before[:, None]).flatten(1).softmax(1)
        # 2. Add up the branches that enter one state, at the place of the first.
        is_new = (labels.roll(1, 1) != labels)[..., :-1].any(2)
        entered = (starts + (slots * is_new).cummax(1).values[:, None]).flatten(1)
        is_live = chances > rule.floor * chances.amax(1, keepdim=True)
        weights = torch.zeros_like(chances).scatter_add(1, entered, chances * is_live)
        # 3. Keep the heaviest states. Empty places go last.
        best = weights.argsort(dim=1, descending=True, stable=True)[:, :most]
        kept = (best + size * most * (weights.gather(1, best) == 0)).sort(1).values % (size * most)
        places = torch.full_like(entered, most).scatter(1, kept, slots)
        steps.append(_Step(chances, torch.where(is_live, places.gather(1, entered), most), shares))
        shares = weights.gather(1, kept)
        shares = shares / shares.sum(1, keepdim=True)
        older = labels[..., :-1].gather(1, (kept % most)[..., None].expand_as(labels[..., :-1]))
        labels = torch.cat([(kept // most)[..., None], older], 2)
    return steps


def _go_back(steps: list[_Step]) -> Tensor:
    """The posteriors [B, N, M] of the points.

    The branches that were kept share out their total by what became of them. One that was dropped
    keeps its chance, so that no bit is left without a counter-hypothesis.
    """
    gains, posteriors = torch.ones_like(steps[0].shares), []
    for chances, children, shares in reversed(steps):
        joint = chances * pad(gains, (0, 1), value=1.0).gather(1, children)
        joint = joint.unflatten(1, (-1, shares.shape[1]))
        posteriors.append(joint.sum(2))
        gains = joint.sum(1) / torch.where(shares > 0, shares, 1.0)
    return torch.stack(posteriors, 1)
