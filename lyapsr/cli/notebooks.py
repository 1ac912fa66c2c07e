"""The command `lyapsr notebooks`. It stands apart from the others, so that it loads no SymPy or SciPy."""

import argparse
from pathlib import Path

from ..errors import InputError, LyapSRError
from .flags import Exit


def run_notebooks(arguments: argparse.Namespace) -> Exit:
    """Copy each notebook and its data, unless the folder already has a file of that name."""
    package = Path(__file__).parents[1]
    # A wheel carries them inside the package. In a clone they lie beside it.
    home = package / "notebooks" if (package / "notebooks").is_dir() else package.parent / "notebooks"
    sources = sorted([*home.glob("*.ipynb"), *home.glob("*.csv")])
    if not sources:
        raise LyapSRError("This installation holds no notebooks. Install lyapsr again.")
    if arguments.folder.exists() and not arguments.folder.is_dir():
        raise InputError(f"{arguments.folder} is a file. Name a folder.")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        target = arguments.folder / source.name
        try:
            with target.open("xb") as file:
                file.write(source.read_bytes())
        except FileExistsError:
            print(f"Kept your {target}")
        else:
            print(f"Copied {target}")
    print(f"To open them, with lyapsr's notebooks extra installed: jupyter lab {arguments.folder}")
    return Exit.OK
