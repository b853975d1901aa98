"""Moment matching and demapping on kernels. The arguments are those of their definitions."""

from typing import Any

from torch import Tensor

from torchep.backend import launch
from torchep.gaussian import Gaussian, Site
from torchep.launchers.memory import room


def setting(values: Tensor, like: Tensor) -> Tensor:
    """A damping, floor or scale for each symbol of `like`, or as [1, 1] if it is one number."""
    values = values.to(like.dtype)
    return values.reshape(1, 1) if values.numel() == 1 else values.expand(like.shape)


def rule_of(step: Any, like: Tensor) -> tuple[Tensor, Tensor, bool, bool, bool]:
    damping, floor = setting(step.damping, like), setting(step.floor.value, like)
    return damping, floor, step.floor.added, step.negative != "revert", step.negative == "absolute"


def gradient_room(argument: Tensor, like: Tensor, *extra: int) -> Tensor:
    """Room for the gradient in `argument` at each item of `like`; no rows if it needs none."""
    rows = len(like) if argument.requires_grad else 0
    return like.new_empty((rows, *like.shape[1:], *extra))


def points_room(alphabet: Any, shares: int) -> Tensor:
    """Zeros in which each lane of each share of the work leaves its gradient in the points."""
    from torchep.kernels.lanes import LANES

    points: Tensor = alphabet.coordinates
    return points.new_zeros(shares * LANES * points.requires_grad, points.numel())


def _columns(*values: Any) -> tuple[Any, ...]:
    return tuple(x.reshape(-1, 1) if isinstance(x, Tensor) else x for x in values)


def _launch(name: str, like: Tensor, alphabet: Any, *arguments: Any) -> None:
    from torchep.kernels import symbols

    terms = like.numel() * alphabet.coordinates.numel()
    kernel = getattr(symbols, name)
    launch(kernel, like.numel(), alphabet, *arguments, grain=symbols.GRAIN, terms=terms)


def _launch_backward(
    name: str, like: Tensor, alphabet: Any, arguments: tuple[Any, ...], found: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Fill `found`, and add the gradient in the points to it."""
    from torchep.kernels import symbols_backward
    from torchep.kernels.symbols import GRAIN

    points = points_room(alphabet, -(-like.numel() // GRAIN))
    rows = (x.flatten(0, -2) if key == "prior_llr" else x.view(-1, 1) for key, x in found.items())
    kernel = getattr(symbols_backward, f"{name}_backward")
    terms = 2 * like.numel() * alphabet.coordinates.numel()
    launch(kernel, like.numel(), alphabet, *arguments, (points, *rows), grain=GRAIN, terms=terms)
    return found | {"alphabet.coordinates": points.sum(0).view(alphabet.coordinates.shape)}


def _llr_gradient(found: dict[str, Tensor], prior_llr: Tensor) -> dict[str, Tensor]:
    """Priors come as rows [S, Q] too, while their gradient has the shape of the symbols."""
    if prior_llr.ndim == 2:
        found["prior_llr"] = found["prior_llr"].flatten(0, -2)
    return found


def posterior(alphabet: Any, extrinsic: Gaussian, prior_llr: Tensor) -> Gaussian:
    result = Gaussian(*map(room, extrinsic))
    given = prior_llr.flatten(0, -2), _columns(*extrinsic)
    _launch("posterior", result.var, alphabet, *given, _columns(*result))
    return result


def posterior_backward(
    gradient: Gaussian, alphabet: Any, extrinsic: Gaussian, prior_llr: Tensor
) -> dict[str, Tensor]:
    mean, var = extrinsic
    found = {
        "prior_llr": gradient_room(prior_llr, var, prior_llr.shape[-1]),
        "extrinsic.mean": gradient_room(mean, mean),
        "extrinsic.var": gradient_room(var, var),
    }
    given = prior_llr.flatten(0, -2), _columns(*extrinsic), _columns(*gradient)
    return _llr_gradient(_launch_backward("posterior", var, alphabet, given, found), prior_llr)


def project(alphabet: Any, prior_llr: Tensor, floor: Any, scale: float) -> Site:
    precision = room(prior_llr, prior_llr.shape[:-1])
    is_complex = len(alphabet.coordinates) * alphabet.coordinates.shape[2] == 2
    kind = precision.dtype.to_complex() if is_complex else precision.dtype
    site = Site(precision, room(precision.new_empty(0, dtype=kind), precision.shape))
    given = prior_llr.flatten(0, -2), _columns(setting(floor.value, precision), floor.added), scale
    _launch("project", precision, alphabet, *given, _columns(*site))
    return site


def project_backward(
    gradient: Site, alphabet: Any, prior_llr: Tensor, floor: Any, scale: float
) -> dict[str, Tensor]:
    like = gradient.precision
    found = {
        "prior_llr": gradient_room(prior_llr, prior_llr),
        "floor.value": gradient_room(floor.value, like),
    }
    given = prior_llr.flatten(0, -2), _columns(setting(floor.value, like), floor.added), scale
    return _launch_backward("project", like, alphabet, (*given, _columns(*gradient)), found)


def refine(alphabet: Any, step: Any, extrinsic: Gaussian, prior_llr: Tensor, site: Site) -> Site:
    new = Site(*map(room, site))
    rule = _columns(*rule_of(step, site.precision))
    given = rule, prior_llr.flatten(0, -2), _columns(*extrinsic, *site)
    _launch("refine", new.precision, alphabet, *given, _columns(*new))
    return new


def refine_backward(
    gradient: Site, alphabet: Any, step: Any, extrinsic: Gaussian, prior_llr: Tensor, site: Site
) -> dict[str, Tensor]:
    precision, shift = site
    found = {
        "prior_llr": gradient_room(prior_llr, precision, prior_llr.shape[-1]),
        "extrinsic.mean": gradient_room(extrinsic.mean, shift),
        "extrinsic.var": gradient_room(extrinsic.var, precision),
        "site.precision": gradient_room(precision, precision),
        "site.shift": gradient_room(shift, shift),
        "step.damping": gradient_room(step.damping, precision),
        "step.floor.value": gradient_room(step.floor.value, precision),
    }
    rule = _columns(*rule_of(step, precision))
    given = rule, prior_llr.flatten(0, -2), _columns(*extrinsic, *site), _columns(*gradient)
    return _llr_gradient(_launch_backward("refine", precision, alphabet, given, found), prior_llr)


def demap(alphabet: Any, message: Gaussian) -> Tensor:
    llr = room(message.var, (*message.var.shape, alphabet.positions.numel()))
    _launch("demap", message.var, alphabet, *_columns(*message), llr.flatten(0, -2))
    return llr


def demap_backward(gradient: Tensor, alphabet: Any, message: Gaussian) -> dict[str, Tensor]:
    mean, var = message
    found = {"message.mean": gradient_room(mean, mean), "message.var": gradient_room(var, var)}
    given = _columns(*message), gradient.flatten(0, -2)
    return _launch_backward("demap", var, alphabet, given, found)
