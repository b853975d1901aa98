"""Turn a recording into symbols or decoded bits, from pilots or from known taps."""

import sys
import warnings
from argparse import SUPPRESS
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from torchep.cli.config import save_config
from torchep.cli.link import length_or_name, receiver_entry
from torchep.cli.loop import add_loop_options, loop_options
from torchep.cli.parser import Parser, UsageError, count
from torchep.cli.plugins import add_plugin_option, load_plugins
from torchep.codes.naming import CODE_HELP, is_interleaved, make_code
from torchep.version import __version__

if TYPE_CHECKING:
    from torchep.capture.channel import ChannelModel
    from torchep.capture.equalization import Equalization
    from torchep.capture.reporting.output import Output
    from torchep.capture.reporting.scoring import Score
    from torchep.modulation.constellation import Constellation
    from torchep.receiver import TurboReceiver

_CODED_DEFAULTS = {"receiver": "d-bep"}
# Without a decoder there is one round only, so it pays to let EP settle.
UNCODED_DEFAULTS: dict[str, Any] = {"receiver": "s-ep", "inner_iterations": 4, "damping": 0.2}
_NAMED_RECEIVER_OPTIONS = ("turbo_iterations", "inner_iterations", "damping")
_GOES_WITH = {
    "pilots": (
        "pilot_count",
        "channel_length",
        "whitening_order",
        "carrier",
        "branches",
        "bursts",
        "nonlinear",
    ),
    "symbols": ("bursts",),
    "taps": ("noise_var", "start"),
    "code": ("interleave", "turbo_iterations", "truth_bits"),
}
_INPUTS = ("recording", "pilots", "taps", "truth", "truth_bits", "modulation", "code")


def add_options(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "recording",
        type=str,
        nargs="?",
        default=SUPPRESS,  # A default would override the configuration file.
        help=".npy, .npz, .mat, WAV, SigMF, raw I/Q or text. Any file may be given as "
        "file:variable.",
    )
    add("--modulation", type=str, help="A name such as 4pam or 16qam, or a file of points.")
    add(
        "--samples-per-symbol",
        type=int | float,
        default=1,
        help="Any number from 1; or the two rates.",
    )
    add("--sample-rate", type=float, help="In Hz; by default the file's own.")
    add("--symbol-rate", type=float, help="In Hz.")
    add("--carrier", type=float, help="The signal's nominal centre within the recording, in Hz.")
    add("--branches", type=count, help="Antennas: the file has a column, or a row, for each.")
    add("--sample-format", type=str, help="Of a raw recording: cf32, ci16, cu8, rf32 and so on.")
    add("--symbols", type=count, help="How many were sent, with the pilots; by default all.")
    add("--bursts", type=bool, default=False, help="The pilots begin many bursts of --symbols.")

    add = parser.add_argument_group("The channel, from pilots").add_argument
    add("--pilots", type=str, help="A file with the first symbols sent, on any scale.")
    add("--pilot-count", type=count, help="Take only so many from that file.")
    add("--channel-length", type=count, help="In symbols; by default chosen from the data.")
    add("--whitening-order", type=count, help="In symbols, 0 for none; by default chosen too.")
    add("--nonlinear", type=bool, default=False, help="Add terms of second and third order.")
    add("--track", type=bool, default=True, help="Follow carrier, clock, gain and taps.")

    add = parser.add_argument_group("Or a known channel").add_argument
    add("--taps", type=str, help="A file with the response to one symbol, a tap a sample.")
    add("--noise-var", type=float, help="E|w|² of one sample.")
    add("--start", type=count, help="The sample at which the first symbol's response begins.")

    add = parser.add_argument_group("The receiver").add_argument
    add(
        "--receiver",
        type=receiver_entry,
        help="A name, a trained receiver, or '{name: m-bcjr, survivors: 32}'. By default d-bep "
        "with a code, and without one s-ep with 4 sweeps and a damping of 0.2.",
    )
    add("--code", type=length_or_name, help=CODE_HELP)
    add(
        "--interleave",
        type=bool,
        help="Frames use torchep's default interleaver. By default only with a convolutional code.",
    )
    add("--turbo-iterations", type=count, help="T of a named receiver; 5 if not given.")
    add("--inner-iterations", type=count, help="S of a named receiver, or its serial sweeps.")
    add("--damping", type=float, help="β of a named receiver.")
    add("--decoder-iterations", type=count, default=100, help="The most in one round.")
    add_loop_options(add)
    add_plugin_option(parser)

    add = parser.add_argument_group("Output").add_argument
    add("--out", type=str, help="A .npz file; by default the recording's name, in this folder.")
    add("--plot", type=str, help="A .png, .pdf or .svg of the taps, symbols and offsets.")
    add("--truth", type=str, help="All symbols sent, from the first pilot on: gives error rates.")
    add("--truth-bits", type=str, help="The messages sent: gives error rates after decoding.")
    add("--overwrite", type=bool, default=False, help="Replace existing output files.")
    add("--progress", type=bool, default=True, help="Show the progress bar.")


def run(options: Namespace) -> None:
    _check_combination(options)
    load_plugins(options.plugin)
    from torchep.capture.channel import FitWarning
    from torchep.capture.reporting.output import open_output
    from torchep.capture.reporting.report import describe, report_lines

    out, config, plot = _output_paths(options)
    doubts: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, FitWarning):
            doubts.append(str(message))
        show(message, category, *where)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = note  # type: ignore[assignment]
        plan, score = _prepare(options)
        with open_output(out) as output:
            outcome = _process(plan, score, output, options.progress)
            output.taps = plan.channel.taps
            output.burst_starts = [each.delay for each in plan.channels] if options.bursts else None
            output.report = {
                "torchep": __version__,
                "receiver": options.receiver,
                **describe(plan),
                **outcome,
                "warnings": doubts,
            }
    save_config({**options.as_dict(), "overwrite": False}, config)
    if plot:
        from torchep.capture.reporting.picture import plot_recording

        plot_recording(plan, plot, f"{Path(options.recording).name}, {options.receiver}")
    print(*report_lines(output.report), sep="\n")
    print(f"\nWrote {', '.join(str(path) for path in (out, config, plot) if path)}.")


def _check_combination(options: Namespace) -> None:
    if options.get("recording") is None:
        raise UsageError("name the recording, as in: torchep equalize received.npy --pilots …")
    if (options.pilots is None) == (options.taps is None):
        raise UsageError("give either --pilots, or --taps with --noise-var")
    if options.taps is not None and options.noise_var is None:
        raise UsageError("--taps needs --noise-var, the noise power of one sample")
    if options.modulation is None:
        raise UsageError("give --modulation: a name such as 4pam or 16qam, or a file of points")
    if str(options.code).lower() in ("none", "uncoded"):
        options.code = None
    for needed, dependents in _GOES_WITH.items():
        for name in dependents:
            if options[needed] is None and options[name] is not None and options[name] is not False:
                raise UsageError(f"--{name.replace('_', '-')} goes with --{needed} only")


def _output_paths(options: Namespace) -> tuple[Path, Path, Path | None]:
    from torchep.files.variables import split_variable

    options.out = options.out or f"{split_variable(options.recording)[0].stem}.equalized.npz"
    out = Path(options.out).expanduser()
    plot = Path(options.plot).expanduser() if options.plot else None
    if out.suffix.lower() != ".npz":
        raise UsageError(f"--out must end in .npz, got {options.out!r}")
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise UsageError(f"--plot must end in .png, .pdf or .svg, got {options.plot!r}")
    config = out.with_suffix(".config.yaml")
    inputs = [split_variable(str(options[name]))[0] for name in _INPUTS if options[name]]
    for path in (path for path in (out, config, plot) if path and path.exists()):
        if any(each.exists() and each.samefile(path) for each in inputs):
            raise UsageError(f"{path} is an input, and cannot be the output too")
        if not options.overwrite:
            raise FileExistsError(f"{path} exists; give another name, or --overwrite true")
    return out, config, plot


def _prepare(options: Namespace) -> "tuple[Equalization, Score]":
    from torchep.capture.equalization import Equalization
    from torchep.capture.reporting.scoring import Score
    from torchep.files.signals import read_bits, read_recording, read_signal
    from torchep.simulation.options import make_constellation

    layout = {
        "sample_format": options.sample_format,
        "branches": 1 if options.branches is None else options.branches,
    }
    samples, own_rate = read_recording(options.recording, **layout)
    constellation = make_constellation(options.modulation)
    receiver = _receiver(options, constellation)
    truth = read_signal(options.truth) if options.truth else None
    code = receiver.code
    bits = read_bits(options.truth_bits, code.k) if code and options.truth_bits else None
    channel = _channel(options, samples, own_rate, constellation)
    plan = Equalization(samples, channel, receiver, symbols=options.symbols)
    return plan, Score(plan, truth, bits)


def _receiver(options: Namespace, constellation: "Constellation") -> "TurboReceiver":
    from torchep.codes.interleaver import Interleaver
    from torchep.receiver import TurboReceiver
    from torchep.simulation.options import make_receiver

    code = make_code(options.code)
    if options.receiver is None:
        for name, value in (_CODED_DEFAULTS if code else UNCODED_DEFAULTS).items():
            options[name] = value if options[name] is None else options[name]
    given = {name: options[name] for name in _NAMED_RECEIVER_OPTIONS if options[name] is not None}
    entry = options.receiver if isinstance(options.receiver, dict) else {"name": options.receiver}
    given |= {"decoder_iterations": options.decoder_iterations, **loop_options(options), **entry}
    interleave = is_interleaved(code) if options.interleave is None else options.interleave
    given |= {
        "interleaver": Interleaver(code.transmitted_length) if code and interleave else None,
        "branches": True,
        "time_varying": True,
        "pilots": None,  # The channel is estimated here, from the recording's own.
        "estimator": None,
    }
    receiver = make_receiver(given.pop("name"), code, constellation, **given)
    if code is None and receiver.code is not None:  # A trained receiver brings its own code.
        warnings.warn(
            f"no --code is given, so only the first round of {options.receiver} runs", stacklevel=1
        )
        return TurboReceiver([receiver.detectors[0]], None)
    return receiver


def _channel(
    options: Namespace, samples: Any, own_rate: float | None, constellation: "Constellation"
) -> "ChannelModel | list[ChannelModel]":
    from torchep.capture import estimate_channel, find_bursts, known_channel, read_signal
    from torchep.capture.frontend.rates import check_rates
    from torchep.checks import check_integer

    rates = {name: options[name] for name in ("samples_per_symbol", "symbol_rate", "carrier")}
    rates["sample_rate"] = own_rate if options.sample_rate is None else options.sample_rate
    if options.taps is not None:
        step = check_rates(**rates, is_complex=True).samples_per_symbol
        if not isinstance(step, int):
            raise UsageError(f"--taps needs a whole number of samples a symbol, got {step:g}")
        taps, start = read_signal(options.taps), options.start or 0
        return known_channel(taps, options.noise_var, samples_per_symbol=step, start=start)
    pilots = read_signal(options.pilots)
    if options.pilot_count is not None:
        pilots = pilots[: check_integer("pilot_count", options.pilot_count, 1, len(pilots))]
    model = {name: options[name] for name in ("whitening_order", "nonlinear", "track")}
    model |= {"length": options.channel_length, "branches": options.branches or 1, **rates}
    if options.bursts:
        return find_bursts(samples, pilots, constellation, symbols=options.symbols, **model)
    return estimate_channel(samples, pilots, constellation, **model)


def _process(plan: "Equalization", score: "Score", output: "Output", shown: bool) -> dict[str, Any]:
    from rich.console import Console
    from rich.progress import Progress

    counts = {"trusted_symbols": 0, "frames": 0, "decoded_frames": 0}
    hidden = not (shown and sys.stderr.isatty())
    with Progress(console=Console(stderr=True), transient=True, disable=hidden) as bar:
        task = bar.add_task("Equalizing", total=plan.symbols)
        for part in plan.parts():
            output.add(part)
            score.add(part)
            counts["trusted_symbols"] += int(part.trusted.sum())
            counts["frames"] += len(part.converged)
            counts["decoded_frames"] += int(part.converged.sum())
            bar.advance(task, len(part.symbols))
    return {
        **counts,
        "predicted_symbol_error_rate": plan.predicted_error_rate,
        "error_rates": score.summary(),
    }
