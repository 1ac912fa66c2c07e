"""The `lyapsr` command. Its work is imported only once the arguments are read, so help is immediate."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InfeasibleError, InputError, LyapSRError, NotProvedError, NotStableError
from .flags import EXIT_CODES, GROUPS, Exit, flag, with_flags
from .notebooks import run_notebooks

_EXAMPLES = """examples:
  lyapsr fit cooling.csv
  lyapsr fit swing.xlsx --columns angle --stable-on -2 2 --out model.json --plot fit.png
  lyapsr fit monday.csv --columns level --inputs pump --validate tuesday.csv --html report.html
  lyapsr fit tank.csv --equations "h' = -a*sqrt(h)" --parameters a=0.1,0,1
  lyapsr verify model.json"""

# The negative values that argparse does not know to be numbers.
_NEGATIVE_VALUE = re.compile(r"-(?!\d+$|\d*\.\d+$)(\.?\d|inf$)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. An error becomes one message, with no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A header can hold what the terminal cannot.
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    try:
        code = _run_command(arguments)
        sys.stdout.flush()
        return int(code)
    except LyapSRError as error:
        print(f"lyapsr: {with_flags(str(error))}", file=sys.stderr)
        if isinstance(error, NotStableError | InfeasibleError):
            return Exit.NOT_STABLE
        if isinstance(error, NotProvedError):
            return Exit.NOT_PROVED
        return Exit.BAD_INPUT if isinstance(error, InputError) else Exit.FAILED
    except KeyboardInterrupt:
        print("\nlyapsr: interrupted", file=sys.stderr)
        return Exit.INTERRUPTED
    except BrokenPipeError:  # The program that read the output, such as `head`, has ended.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or the last flush fails too.
        return Exit.INTERRUPTED
    except OSError as error:
        print(f"lyapsr: {error}", file=sys.stderr)
        return Exit.BAD_INPUT


def _run_command(arguments: argparse.Namespace) -> Exit:
    """Run the command that the arguments name, and load the slow libraries only if it needs them."""
    if arguments.command == "notebooks":
        return run_notebooks(arguments)
    from .commands import run_fit, run_verify

    return run_fit(arguments) if arguments.command == "fit" else run_verify(arguments)


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """Read a command's arguments. argparse prints any mistake, and exits with code 2."""
    # argparse takes -1e-3 or -inf for a flag, unless a space leads it. `float` ignores the space.
    arguments = _parser().parse_args([f" {word}" if _NEGATIVE_VALUE.match(word) else word for word in words])
    arguments.words = list(words)  # The HTML report shows the command that made it.
    return arguments


def _parser() -> argparse.ArgumentParser:
    """The parser of all three commands, with the texts of --help."""
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    style["epilog"] = f"{_EXAMPLES}\n\n{EXIT_CODES}"
    summary = "Learn short differential equations from measurements, and prove where they converge."
    parser = argparse.ArgumentParser(prog="lyapsr", description=summary, **style)
    parser.add_argument("--version", action="version", version=f"lyapsr {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add_command(name: str, text: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", **style)
        command.set_defaults(command=name)
        return command

    fit = add_command("fit", "learn equations, a Lyapunov function and a proved region from files")
    fit.add_argument(
        "files", metavar="FILE", nargs="+", help="CSV or other text, xlsx, xls, MAT, LVM, TDMS, npy or npz"
    )
    fit.add_argument("--out", metavar="model.json", type=Path, help="save the model")
    fit.add_argument("--plot", metavar="fit.png", type=Path, help="save a figure of the fit and the region")
    fit.add_argument(
        "--html", metavar="report.html", type=Path, help="save a report that needs no other file"
    )
    for title, options in GROUPS.items():
        group = fit.add_argument_group(title)
        for name, settings in options.items():
            group.add_argument(flag(name), **settings)

    verify = add_command("verify", "prove a saved model's region again, trusting no stored verdict")
    verify.add_argument("model", metavar="model.json", help="a file saved by lyapsr")
    verify.add_argument("--time-limit", metavar="S", type=float, help="give up after S seconds")

    notebooks = add_command("notebooks", "copy the notebooks into a folder, overwriting nothing")
    notebooks.add_argument("folder", metavar="DIR", type=Path, help="made if it does not exist")
    return parser
