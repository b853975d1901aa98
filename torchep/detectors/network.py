"""The adjuster of n-ep: a small convolutional network along the symbols.

It sees one real axis at a time and only ratios, so the same weights fit any constellation.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, glu, linear

from torchep.detectors.adjustment import Adjustment, EPView
from torchep.tensors import chunk_rows, in_chunks

# Where an untrained network leaves the floor, and the logits of its damping.
FLOOR = 4e-3
_DAMPING_LOGITS = {"outer": 2.0, "inner": 0.4}

_FEATURES = 13
_DILATIONS = (1, 2, 4)
# Variances below this share of the symbol energy all look alike to the network.
_RESOLUTION = 1e-3


class GatedNetwork(nn.Module):
    """Features [rows, N, F] and a hidden state [rows, N, width] to the next state and outputs.

    The last layer starts at zero. Every parameter is a matrix, as `torch.optim.Muon` needs.
    """

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.first = _matrix(width, _FEATURES)
        self.kernels = nn.ParameterList(_matrix(2 * width, 3 * width) for _ in _DILATIONS)
        self.last = nn.Parameter(torch.zeros(outputs, width))

    def forward(self, features: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        hidden = linear(features.to(self.first.dtype).contiguous(), self.first)
        hidden = hidden if state is None else torch.add(hidden, state, alpha=0.5)
        for kernel, dilation in zip(self.kernels, _DILATIONS, strict=True):
            hidden = hidden + glu(_convolve(hidden, kernel, dilation))
        return hidden, linear(hidden, self.last)


class NetworkAdjuster(nn.Module):
    """One round's networks, one for each step. Their hidden state is the memory."""

    def __init__(self, width: int, *, outer: bool, inner_iterations: int) -> None:
        super().__init__()
        updates = ["outer_0"] * outer + [f"inner_{index}" for index in range(inner_iterations)]
        self.width = width
        self.networks = nn.ModuleDict({step: GatedNetwork(width, 6) for step in updates})
        self.networks["demap_0"] = GatedNetwork(width, 2)

    def forward(self, view: EPView) -> Adjustment:
        network = self.networks[f"{view.stage}_{view.index}"]
        features, extrinsic_spread, marginal_spread = _features(view)
        state = [] if view.memory is None else [view.memory.flatten(0, 1)]
        size = chunk_rows(features.device, 24 * self.width * view.shape[1], 2**23)
        hidden, output = (
            x.unflatten(0, (view.shape[0], 1 + view.site.shift.is_complex()))
            for x in in_chunks(network, size, features, *state)
        )
        # Bounded, so that no input, however strange, makes an answer infinite.
        output = 4 * (output.permute(3, 0, 1, 2).to(view.energy.dtype).contiguous() / 8).tanh()
        values = output.unbind()
        adjustment = Adjustment(
            extrinsic_offset=_joined(values[0]) * (extrinsic_spread / 2),
            extrinsic_scale=(values[1].mean(1) / 2).exp(),
            memory=hidden,
        )
        if view.stage == "demap":
            return adjustment
        return adjustment._replace(
            damping=(values[2].mean(1) + _DAMPING_LOGITS[view.stage]).sigmoid(),
            floor=FLOOR * values[3].mean(1).exp(),
            site_offset=_joined(values[4]) * (marginal_spread / 2),
            site_scale=(values[5].mean(1) / 2).exp(),
        )


@torch.no_grad()
def _features(view: EPView) -> tuple[Tensor, Tensor, Tensor]:
    """The inputs [B·axes, N, F], and an axis's deviation [B, N] in the extrinsic and the marginal.

    No gradient passes through them: it is noisier than the rest, and slows learning down.
    """
    energy, axes = view.energy, 1 + view.site.shift.is_complex()
    (mean, var), (prior_mean, prior_var) = view.extrinsic, view.prior
    matched_mean, matched_var = view.posterior
    site_var = 1 / view.site.precision
    site_mean = view.site.shift * site_var
    # The equalizer's Gaussian marginal, which EP tries to bring to the matched moments.
    share = site_var / (site_var + var)
    marginal_mean, marginal_var = site_mean + share * (mean - site_mean), share * var
    coarse_var = marginal_var + _RESOLUTION * energy

    variances = torch.stack([var, prior_var, matched_var, site_var]) / energy
    ratios = torch.stack([matched_var / var, share, matched_var / coarse_var])
    common = torch.cat([(variances + _RESOLUTION).log() / 2 + 1.5, ratios])
    gaps = [matched_mean - mean, prior_mean - mean, site_mean - mean, matched_mean - marginal_mean]
    gap_vars = torch.stack([var, var + prior_var, var + site_var, coarse_var, var + energy])
    scores = torch.stack([*gaps, mean]) * (gap_vars / axes).rsqrt()
    scores = torch.stack([scores.real, scores.imag], 2) if axes == 2 else scores[:, :, None]

    features = torch.cat([common[:, :, None].expand(-1, -1, axes, -1), scores]).flatten(1, 2)
    # The constant takes the place of a bias.
    features = torch.cat([4 * (features / 4).tanh(), torch.ones_like(features[:1])])
    return features.permute(1, 2, 0), (var / axes).sqrt(), (marginal_var / axes).sqrt()


def _convolve(hidden: Tensor, kernel: Tensor, dilation: int) -> Tensor:
    """Three taps along [rows, N, channels]. On a CPU this is quicker than `conv1d`."""
    image = hidden[:, None].permute(0, 3, 1, 2)
    kernel = kernel.view(len(kernel), 1, 3, -1).permute(0, 3, 1, 2)
    image = conv2d(image, kernel, padding=(0, dilation), dilation=(1, dilation))
    return image.permute(0, 2, 3, 1).squeeze(1)


def _joined(axes: Tensor) -> Tensor:
    """[B, axes, N] as real or complex values [B, N]."""
    return torch.complex(*axes.unbind(1)) if axes.shape[1] == 2 else axes.squeeze(1)


def _matrix(outputs: int, inputs: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(outputs, inputs) / inputs**0.5)
