"""What programs written for the first release rely on."""

from importlib import import_module

import pytest

PUBLIC_NAMES = {
    "channel": "FitWarning Rows WhiteChannel ChannelModel known_channel check_samples_per_symbol "
    "as_vector window",
    "diagnosis": "describe_misfit carrier_offset",
    "ending": "End find_end",
    "equalization": "Equalized equalize Equalization",
    "estimation": "MIN_PILOTS estimate_channel",
    "monitor": "UncodedMonitor warn_of_failed_frames",
    "orders": "LONGEST_CHOSEN_CHANNEL Choice largest_orders choose_orders",
    "output": "FORMAT FORMAT_VERSION Output open_output",
    "picture": "plot_recording",
    "pilots": "points_of nearest_labels fitting_scales scale_pilots",
    "regression": "Orders Fit Regression",
    "report": "describe report_lines",
    "scoring": "Score",
    "segments": "Segments Stream residual_power",
    "synchronization": "Match least_evidence evidence find_pilots absence_error",
}


@pytest.mark.parametrize("name", PUBLIC_NAMES)
def test_every_module_keeps_its_path_and_its_names(name):
    module = import_module(f"torchep.capture.{name}")
    assert module is getattr(import_module("torchep.capture"), name)
    assert module is import_module(module.__name__)
    assert set(PUBLIC_NAMES[name].split()) <= set(vars(module))
