"""`--plugin`: modules of the user's that register receivers. This runs their code."""

import os
import sys
import traceback
from collections.abc import Iterable
from importlib import import_module
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path

from torchep.cli.parser import Parser


def add_plugin_option(parser: Parser) -> None:
    parser.add_argument(
        "--plugin",
        type=str,
        nargs="+",
        help="Python files or modules that call register_receiver. Their code is run.",
    )


def load_plugins(plugins: Iterable[str] | None) -> None:
    """Import each file or module. What goes wrong in one is reported with its line."""
    for plugin in plugins or ():
        path = Path(plugin).expanduser()
        is_file = path.suffix == ".py" or not all(map(str.isidentifier, plugin.split(".")))
        if is_file and not path.is_file():
            raise FileNotFoundError(f"{plugin}: plugin must be a Python file or a module's name")
        # As for a script, the modules beside it can be imported.
        folder = str(path.resolve().parent if is_file else Path.cwd())
        if folder not in sys.path:
            sys.path.append(folder)
        try:
            _run_file(path.resolve()) if is_file else import_module(plugin)
        except Exception as error:
            if os.environ.get("TORCHEP_DEBUG"):
                raise
            reason = f"{type(error).__name__}: {error}{_place(error)}"
            raise ValueError(f"the plugin {plugin} could not be imported: {reason}") from error


def _run_file(path: Path) -> None:
    # Under its own name, a class_path can name its classes; but it must not hide another module.
    name, known = path.stem, sys.modules.get(path.stem)
    if known is not None and not hasattr(known, "__torchep_plugin__"):
        if Path(getattr(known, "__file__", None) or "").resolve() == path:
            return
        name = f"torchep_plugin_{name}"
    loader = SourceFileLoader(name, str(path))
    spec = spec_from_loader(name, loader)
    assert spec is not None
    module = sys.modules[name] = module_from_spec(spec)
    vars(module)["__torchep_plugin__"] = True
    exec(loader.source_to_code(path.read_bytes(), str(path)), vars(module))


def _place(error: Exception) -> str:
    """The first line of the user's own code on the way to the error."""
    machinery = (
        "<frozen",
        str(Path(__file__).parents[1]),
        str(Path(os.__file__).with_name("importlib")),
    )
    frames = traceback.extract_tb(error.__traceback__)
    frame = next((each for each in frames if not each.filename.startswith(machinery)), None)
    return "" if frame is None else f" ({Path(frame.filename).name}, line {frame.lineno})"
