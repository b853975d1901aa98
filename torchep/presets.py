"""The named receivers."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchep.checks import check_choice, check_flag, check_integer, check_names
from torchep.codes.interleaver import Interleaver
from torchep.detectors.bcjr import BCJRDetector
from torchep.detectors.parallel import EPDetector
from torchep.detectors.serial import SerialEPDetector
from torchep.equalizers.block import BlockEqualizer
from torchep.equalizers.kalman import KalmanEqualizer
from torchep.equalizers.wiener import WienerEqualizer
from torchep.limits import MAX_DECODER_ITERATIONS, MAX_ROUNDS
from torchep.modulation.constellation import Constellation
from torchep.protocols import Code, Decoder, Detector
from torchep.receiver import TurboReceiver


class _Preset(NamedTuple):
    method: str
    inner_iterations: int = 0
    outer_ep: bool = False
    damping: float | None = None
    variance_floor: float = 1e-8
    negative_variance: str = "revert"


_PRESETS = {
    "lmmse": _Preset("block"),
    "bep": _Preset("block", 3),
    "fep": _Preset("wiener", 3),
    "ksep": _Preset("kalman", 3),
    "bp-ep": _Preset("kalman", 0, True, negative_variance="absolute"),
    "d-bep": _Preset("block", 1, True),
    "d-fep": _Preset("wiener", 1, True),
    "d-ksep": _Preset("kalman", 1, True),
    "s-ep": _Preset("serial", 1, True, damping=0.7),
    "s-ep2": _Preset("serial", 2, True, damping=0.5, variance_floor=1e-2),
    "bcjr": _Preset("bcjr"),
}
RECEIVER_NAMES = tuple(_PRESETS)

_EP_OPTIONS = (
    "inner_iterations",
    "damping",
    "variance_floor",
    "floor_mode",
    "prior_variance_scale",
)


def paper_damping(turbo_iteration: int) -> float:
    """β = min(e^(t/1.5)/10, 0.7)."""
    return min(math.exp(turbo_iteration / 1.5) / 10, 0.7)


def build_receiver(
    name: str,
    code: Code | None,
    constellation: Constellation,
    *,
    turbo_iterations: int = 5,
    llr_clip: float | None = 5.0,
    decoder_iterations: int = 100,
    early_exit: bool = True,
    inner_iterations: int | None = None,
    damping: float | Sequence[float] | None = None,
    variance_floor: float | None = None,
    floor_mode: str = "max",
    prior_variance_scale: float = 1.0,
    negate_mean: bool = False,
    window_before: int | None = None,
    window_after: int | None = None,
    separate_iq: bool = False,
    trainable: Iterable[str] = (),
    shared: bool | Iterable[str] = False,
    interleaver: Interleaver | None = None,
    decoder: Decoder | None = None,
    branches: bool = False,
    time_varying: bool = False,
    backend: str = "auto",
) -> TurboReceiver:
    """One of the named receivers, with the paper's values unless told otherwise.

    An option that does not concern the named receiver is ignored, so one set of options can serve
    a whole comparison.

    Args:
        name: one of `RECEIVER_NAMES`.
        code: the code, or None for standalone equalization in a single round.
        constellation: the points sent.
        turbo_iterations: T, which makes T + 1 rounds.
        llr_clip: the decoder's input is limited to ± this; None for no limit.
        decoder_iterations: the most decoder iterations in a round.
        early_exit: a frame leaves once it is a codeword. False runs the paper's loop to the letter.
        inner_iterations: S, or the sweeps of serial EP.
        damping: β, one number or one for each round.
        variance_floor: ε, relative to the mean energy of the points.
        floor_mode: "max" as in the paper, or "add", under which the floors can be learned.
        prior_variance_scale: multiplies the variance with which sites start. The authors' code
            has 2 for complex signals.
        negate_mean: `bp-ep` negates the mean along with a negative variance, as their code does.
        window_before, window_after: the Wiener window; L + 1 and 2L by default.
        separate_iq: serial EP gives the I and Q of square QAM a variance each.
        trainable: the names of the values that become parameters.
        shared: those of them (True for all) that have one parameter for all rounds.
        interleaver: the transmitter's, if it has one.
        decoder: replaces the code's own decoder.
        branches: y, h and noise_var have an axis of receive branches.
        time_varying: h has one row of taps for each sample.
        backend: "auto", "torch" or "numba".
    """
    name = check_choice("receiver name", name.lower() if isinstance(name, str) else name, _PRESETS)
    preset = _PRESETS[name]
    if code is not None and not isinstance(code, Code):
        raise ValueError(f"code must be a code such as an LDPCCode, or None, got {code!r:.60}")
    rounds = check_integer("turbo_iterations", turbo_iterations, 0, MAX_ROUNDS) + 1
    check_integer("decoder_iterations", decoder_iterations, 1, MAX_DECODER_ITERATIONS)
    if code is None and decoder is None:
        rounds = 1
    elif code is not None and decoder is None:
        decoder = code.build_decoder(max_iterations=decoder_iterations, backend=backend)

    settings: dict[str, Any] = {
        "name": name,
        "turbo_iterations": rounds - 1,
        "llr_clip": llr_clip,
        "inner_iterations": preset.inner_iterations
        if inner_iterations is None
        else inner_iterations,
        "damping": _by_round(preset.damping if damping is None else damping, rounds),
        "variance_floor": preset.variance_floor if variance_floor is None else variance_floor,
        "floor_mode": floor_mode,
        "prior_variance_scale": prior_variance_scale,
        "negate_mean": check_flag("negate_mean", negate_mean),
        "window_before": window_before,
        "window_after": window_after,
        "separate_iq": check_flag("separate_iq", separate_iq),
        "trainable": check_names("trainable", trainable),
        "shared": shared if isinstance(shared, bool) else check_names("shared", shared),
    }
    common = {"branches": branches, "time_varying": time_varying, "backend": backend}
    receiver = TurboReceiver(
        [_detector(preset, t, constellation, settings, common) for t in range(rounds)],
        decoder,
        llr_clip=llr_clip,
        early_exit=early_exit,
        interleaver=interleaver,
        code=code,
        trainable=settings["trainable"],
        shared=settings["shared"],
    )
    # NumPy numbers become plain ones, which any file format can hold.
    receiver.settings = {key: _plain(value) for key, value in settings.items()}
    return receiver


def _detector(
    preset: _Preset,
    t: int,
    constellation: Constellation,
    settings: dict[str, Any],
    common: dict[str, Any],
) -> Detector:
    if preset.method == "bcjr":
        return BCJRDetector(constellation, **common)
    options = {key: settings[key] for key in _EP_OPTIONS}
    options |= {"damping": settings["damping"][t], "outer_ep": preset.outer_ep and t > 0}
    if preset.method == "serial":
        sweeps = check_integer("inner_iterations", options.pop("inner_iterations"), 1)
        # The direction alternates from sweep to sweep, across rounds too.
        options |= {"backward": t * sweeps % 2 == 0, "separate_iq": settings["separate_iq"]}
        return SerialEPDetector(constellation, sweeps=sweeps, **options, **common)
    if preset.method == "wiener":
        window = {"before": settings["window_before"], "after": settings["window_after"]}
        return EPDetector(WienerEqualizer(**window, **common), constellation, **options)
    negated = settings["negate_mean"] and preset.negative_variance == "absolute"
    options["negative_variance"] = "negate" if negated else preset.negative_variance
    equalizer = BlockEqualizer if preset.method == "block" else KalmanEqualizer
    return EPDetector(equalizer(**common), constellation, **options)


def _by_round(damping: float | Sequence[float] | None, rounds: int) -> list[float]:
    if damping is None:
        return [paper_damping(t) for t in range(rounds)]
    damping = _plain(damping)
    if not isinstance(damping, Sequence):
        return [damping] * rounds
    if len(damping) != rounds:
        raise ValueError(f"damping must be a number or {rounds}, one a round, got {damping!r}")
    return list(damping)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
