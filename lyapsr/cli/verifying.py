"""`lyapsr verify`: a saved model's region, proved again from the file alone."""

import argparse
import sys
from dataclasses import replace

from ..core.budget import Budget
from ..errors import NotProvedError
from ..io.storage import read_claim
from ..loops.loop import as_loop, with_dead_time_covered
from ..model import Model
from ..model.claims import output_sentence
from ..proof.attraction import reprove
from ..proof.check.claim_text import inequalities
from ..proof.check.region import holds_box
from .flags import Exit


def run(arguments: argparse.Namespace) -> Exit:
    """Print the saved equations, prove the saved region for them, and print that claim."""
    fields, _, edited = read_claim(arguments.model)
    model = Model(**fields._asdict())
    if edited:
        print(f"{arguments.model} was edited after it was saved.", file=sys.stderr)
    # The states keep their full names, as they do in the region.
    print(*replace(model._printed, V=None, symbols=(), equilibrium=None).lines(), sep="\n", flush=True)
    if model.region is None:
        raise NotProvedError("Not proved: the file claims no region of attraction.")
    try:
        with Budget(arguments.time_limit) as budget:
            region = reprove(model.region, model.f, budget, model.report)
            # Only a closed loop has a wiring. A dead time inside the loop needs a further proof.
            if model.report.wiring is not None:
                region = with_dead_time_covered(region, as_loop(model), budget)
    except NotProvedError as error:
        raise NotProvedError(f"Not proved: {error}") from None
    print(region)
    if model.inputs and (bounds := replace(model, region=region).output_bounds):
        print(output_sentence(model._signals, bounds, region))
    if box := tuple((low, high) for low, high in model.report.stable_on):
        sides = inequalities(model.states, box)
        print(f"The region is {'proved' if holds_box(region, box) else 'not shown'} to hold {sides}.")
    return Exit.OK
