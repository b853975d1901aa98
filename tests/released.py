"""The receivers behind the stored fixtures, in the calls that their versions offered."""

import torch

import torchep as ep
from torchep.channels import FixedChannel
from torchep.simulation import FrameGenerator

CODE, QPSK = ep.LDPCCode.regular(64), ep.Constellation.qam(4)
LINK = FrameGenerator(CODE, QPSK, FixedChannel.from_name("proakis-b"))
NAMES = ["lmmse", "bep", "fep", "ksep", "bp-ep", "d-bep", "d-fep", "d-ksep"]
NAMES += ["s-ep", "s-ep2", "bcjr"]
# One set of options for all, of which each ignores some.
OPTIONS = {"turbo_iterations": 1, "separate_iq": True, "window_after": 4, "backend": "torch"}


def learner():
    options = {"trainable": ["all"], "floor_mode": "add", "variance_floor": 1e-2}
    return ep.build_receiver("d-bep", CODE, QPSK, **options, **OPTIONS)


def lineup():
    named = {name: ep.build_receiver(name, CODE, QPSK, **OPTIONS) for name in NAMES}
    detectors = [
        ep.EPDetector(ep.WienerEqualizer(backend="torch"), QPSK, damping=0.4),
        ep.SerialEPDetector(QPSK, backend="torch"),
        ep.BCJRDetector(QPSK, backend="torch"),
    ]
    by_hand = ep.TurboReceiver(detectors, ep.LDPCDecoder(CODE, backend="torch"))
    trained = learner()
    for index, parameter in enumerate(trained.parameters()):
        torch.nn.init.constant_(parameter, 0.25 * (-1) ** index)
    return named | {"by hand": by_hand, "trained": trained}


PILOTS = ep.Pilots([1, 1j, -1, 1, 1, -1j, -1, -1j])
UNKNOWN_LINK = FrameGenerator(CODE, QPSK, FixedChannel.from_name("proakis-b"), pilots=PILOTS)


def second_lineup():
    options = {"turbo_iterations": 1, "pilots": PILOTS, "backend": "torch"}
    named = {name: ep.build_receiver(name, CODE, QPSK, **options) for name in ("cascade", "fd-ep")}
    estimating = ep.build_receiver("d-bep", CODE, QPSK, estimator={"length": 3}, **options)
    return named | {"estimating": estimating}
