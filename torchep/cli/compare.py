"""Overlay simulation and training runs in TensorBoard, and print each variant's gain in dB."""

import shlex
import sys
from argparse import SUPPRESS
from pathlib import Path

from jsonargparse import Namespace

from torchep.cli.config import save_config
from torchep.cli.parser import Parser


def add_options(parser: Parser) -> None:
    add = parser.add_argument
    # With any other default, no folders on the command line would override those in a file.
    add("runs", type=str, nargs="*", default=SUPPRESS, help="Folders that simulate or train wrote.")
    add("--out", type=str, help="The folder of the view; by default a new one under runs/.")
    add("--ber", type=float, default=0.01, help="The bit error rate at which gains are read.")
    add("--reference", type=str, help="The variant to gain over; by default the first.")


def run(options: Namespace) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from torchep.comparison.board import write_board
    from torchep.comparison.gains import gain_table, measure_gains
    from torchep.comparison.variants import load_variants
    from torchep.simulation.folder import CONFIG_FILE, new_folder

    variants = load_variants(options.get("runs") or [])
    gains = measure_gains(variants, options.ber, options.reference)
    options.out = options.out or str(new_folder(Path("runs"), "compare"))
    folder = Path(options.out).expanduser()
    write_board(variants, gains, options.ber, folder)
    save_config(options, folder / CONFIG_FILE)

    header, rows = gain_table(gains, options.ber)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column(header[0], overflow="fold")
    for title in header[1:]:
        table.add_column(title, justify="right")
    for row in rows:
        # A folder's name may hold control characters, which a terminal would obey.
        table.add_row(*(Text(cell if cell.isprintable() else ascii(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)
    print(f"\nView it with: tensorboard --logdir {shlex.quote(str(folder))}")
    print("and open http://localhost:6006/?smoothing=0")
