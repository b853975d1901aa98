import io
import subprocess
import sys
import warnings
from importlib import import_module

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import torchep
from torchep.cli import COMMANDS, main, simulate
from torchep.cli.config import parse_yaml, read_config, save_config
from torchep.cli.parser import Parser

CLEAN = "# Größe\nreceiver: [lmmse, d-bep]\nebn0: [8, 1e1]\nframes: 2e3\nearly_exit: false\n"
REUSED_FOLDER = [HealthCheck.function_scoped_fixture]


@pytest.fixture
def parse(monkeypatch, tmp_path, capsys):
    """Return the options that `simulate` would run with, or else the message."""

    def parse(*flags, config=None):
        seen = []
        monkeypatch.setattr(simulate, "run", seen.append)
        if config is not None:
            (tmp_path / "c.yaml").write_bytes(
                config.encode() if isinstance(config, str) else config
            )
            flags = (*flags, "--config", str(tmp_path / "c.yaml"))
        status, error = main(["simulate", *flags]), capsys.readouterr().err
        if seen:
            assert (status, error) == (0, "")
            return seen[0].as_dict()
        assert status in (1, 2)
        assert error.startswith("torchep: error: ")
        assert error.count("\n") == 1
        return error

    return parse


def test_help_loads_nothing_heavy():
    program = (
        "import sys; from torchep.cli import main\n"
        "assert main(['--help']) == main([]) == main(['simulate', '--help']) == 0\n"
        "assert not {'torch', 'numba', 'scipy', 'matplotlib', 'lightning'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert shown.returncode == 0, shown.stderr
    assert all(word in shown.stdout for word in ("equalize", "compare", "--frame-errors"))


def test_version_and_unknown_commands(capsys):
    assert main(["--version"]) == 0
    assert torchep.__version__ in capsys.readouterr().out
    assert main(["simulat"]) == 2
    assert "did you mean 'simulate'" in capsys.readouterr().err


def test_a_flag_overrides_the_file_even_from_before_it(parse):
    options = parse("--frames", "5", "--ebn0", "-2", "-1e-1", config=CLEAN)
    assert (options["frames"], options["ebn0"]) == (5, [-2, -0.1])
    assert (options["receiver"], options["early_exit"]) == (["lmmse", "d-bep"], False)


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("early_exit: false", "early-exit: No"),
        CLEAN.replace("[8, 1e1]", "\n  - 08\n  - 010"),
        CLEAN.replace(" ", "\N{NO-BREAK SPACE}"),
        CLEAN.replace("2e3", "2_000"),
        CLEAN.replace(": ", ":\t").replace("\n", "\t\n"),
        f"---\n{CLEAN}...\n",
        CLEAN.replace("8, 1e1", "'8', \" 1e1\"")
        .replace("2e3", "'2e3'")
        .replace("false", "'false'"),
    ],
)
def test_files_as_people_save_them_give_the_same_options(parse, variant):
    options = parse(config=variant)
    assert options == parse(config=CLEAN)
    assert (options["ebn0"], options["frames"]) == ([8, 10], 2000)


def test_one_value_stands_for_a_list(parse):
    options = parse(config="receiver: lmmse\nebn0: 1e-3\nchannel: epr4")
    assert [options[key] for key in ("receiver", "ebn0", "channel")] == [
        ["lmmse"],
        [1e-3],
        ["epr4"],
    ]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_number_may_be_quoted(command, tmp_path):
    parser = Parser()
    parser.add_argument("--config", action="config")
    import_module(f"torchep.cli.{command}").add_options(parser)
    defaults = parser.get_defaults().as_dict()

    def parsed(text):
        (tmp_path / "c.yaml").write_text(text)
        try:
            return parser.parse_command(["--config", str(tmp_path / "c.yaml")])
        except ValueError:
            return None

    plain = {(key, x): parsed(f"{key}: {x}") for key in defaults for x in ("2", "true")}
    numeric = [
        (key, x)
        for (key, x), options in plain.items()
        if options and options[key] in (2, [2], True)
    ]
    assert numeric
    for key, value in numeric:
        quoted = parsed(f"{key}: '{value}'")
        assert quoted == plain[key, value] or quoted[key] == ["2"], key  # A tap may be text.


def test_quoted_numbers_inside_entries(parse):
    entry = (
        "{name: bep, label: '12', damping: '0.2', ebn0: ['8'], estimator: {length: '7'}, x: '01'}"
    )
    expected = {
        "name": "bep",
        "label": "12",
        "damping": 0.2,
        "ebn0": [8],
        "estimator": {"length": 7},
        "x": "01",
    }
    assert parse("--receiver", entry)["receiver"] == [expected]
    options = parse(config=f"receiver: [{entry}, '34']\nout: '2024'")
    assert (options["receiver"], options["out"]) == ([expected, "34"], "2024")


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "ascii"])
def test_a_legacy_console(monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(simulate, "run", lambda _: print("10⁻³ ≈ ᚠ"))
    assert [main([name, "--help"]) for name in COMMANDS] == [0] * len(COMMANDS)
    assert main(["simulate"]) == 0
    shown = console.buffer.getvalue().decode(encoding)
    assert ("β" if encoding == "cp932" else "beta") in shown
    assert shown.endswith("~ \\u16a0\n")
    assert console.errors == "strict"


def test_torch_running_out_of_memory_is_one_line_and_a_bug_is_not(monkeypatch, capsys):
    import torch

    monkeypatch.setattr(simulate, "run", lambda _: torch.empty(2**58))
    assert main(["simulate"]) == 1
    assert capsys.readouterr().err.startswith("torchep: error: out of memory.")
    monkeypatch.setattr(simulate, "run", lambda _: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError):
        main(["simulate"])


def test_saved_options_read_back_the_same(parse, tmp_path):
    options = parse(
        *("--receiver", "lmmse", "{name: bep, variance-floor: 1e-3, label: '1e3', ebn0: [1]}"),
        *("--channel", "1", "-0.5+2j", "--llr-clip", "null", "--out", "007", "--code", "none"),
    )
    assert options["receiver"][1] == {
        "name": "bep",
        "variance_floor": 1e-3,
        "label": "1e3",
        "ebn0": [1],
    }
    assert (options["out"], options["llr_clip"]) == ("007", None)
    save_config(options, tmp_path / "saved.yaml")
    assert parse("--config", str(tmp_path / "saved.yaml")) == options


BOMB = "a: &a [1, 1]\n" + "".join(
    f"{b}: &{b} [{', '.join([f'*{a}'] * 9)}]\n"
    for a, b in zip("abcdefghij", "bcdefghijk", strict=True)
)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("frame: 10", "c.yaml: unknown key 'frame' (did you mean 'frames'?)"),
        ("Frames: 10", "did you mean 'frames'"),
        ("frames.x: 10", "frames: expected a whole number"),
        ("config: other.yaml", "unknown key 'config'"),
        ("frames: 1\nseed: 2\nframes: 3", "line 3: the key 'frames' appears twice"),
        ("frames: 2.5", "frames: expected a whole number, got 2.5"),
        ("frames: 2,000", "got '2,000'"),
        ("ebn0: 8:12", "ebn0"),
        ("ebn0: [8,5, 9]", "line 1: '8,5' could be one number or two"),
        ("ebn0: []", "ebn0"),
        ("seed:", "seed needs a value"),
        ("ebn0: [8, 9\nframes: 1", "line 2: not valid YAML"),
        ("# nothing\n", "got an empty file"),
        ("- lmmse", "expected lines of the form"),
        ("frames: !!python/object/apply:os.getpid []", "expected a plain value"),
        ("frames: !!int [1]", "line 1"),
        ("receiver: [{label: x}]", "with a 'name'"),
        ("# Größe".encode("cp1252"), "save the file as UTF-8"),
        ("a: &a [*a]", "the limit is"),
        pytest.param(BOMB, "the limit is", id="aliases"),
        pytest.param("[" * 5000, "deep", id="depth"),
        pytest.param("#" * 2**21, "the limit is", id="size"),
    ],
)
def test_a_wrong_file_gives_one_line_that_names_the_cause(parse, config, message):
    assert message in parse(config=config)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--config", "missing.yaml"], "missing.yaml: No such file"),
        (["--config"], "--config needs"),
        (["--frame", "3"], "did you mean '--frames'"),
        (["--frames", "many"], "expected a whole number"),
        (["--receiver", "{name: [}"], "not valid YAML"),
        (["--backend", "\x1b[2J"], r"\x1b[2J"),
    ],
)
def test_a_wrong_flag_gives_one_line(parse, flags, message):
    assert message in parse(*flags)


def test_ctrl_c_and_warnings_are_one_line_each(monkeypatch, capsys):
    def run(_):
        warnings.warn("look\nhere", stacklevel=1)
        raise KeyboardInterrupt

    monkeypatch.setattr(simulate, "run", run)
    assert main(["simulate"]) == 130
    assert capsys.readouterr().err == "torchep: warning: look here\ntorchep: interrupted\n"


PIECES = st.sampled_from(
    [*"[]{}:,-?&*!|>'\"#%@ \n\t.\\", ": ", "- ", "a", "1", "e", "<<", "!!int ", "!!bool ", "!!map "]
)


@settings(max_examples=300)
@given(st.lists(PIECES, max_size=12).map("".join) | st.text(max_size=20))
@example("!!bool 1")
@example("!!float ''")
@example('"\\UFFFFFFFF"')
@example("<<: 1")
def test_any_text_gives_values_or_a_value_error(text):
    try:
        value = parse_yaml(text)
    except ValueError as error:
        value = str(error)
    assert isinstance(value, dict | list | str | int | float | None)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("01e.-_:xn é"),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab1", min_size=1), inner),
    max_leaves=5,
)


@settings(suppress_health_check=REUSED_FOLDER)
@given(
    st.sampled_from(["receiver", "ebn0", "frames", "channel", "out", "llr_clip", "code"]), VALUES
)
def test_any_value_survives_saving_and_is_taken_or_refused_by_name(parse, tmp_path, key, value):
    save_config({key: value}, tmp_path / "any.yaml")
    assert read_config(tmp_path / "any.yaml") == {key: value}
    assert key in parse("--config", str(tmp_path / "any.yaml"))
