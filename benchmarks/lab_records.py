"""`fit` on simulated records with the habits of a laboratory."""

import numpy as np

import lyapsr
from tests.reference.cases import comes_back
from tests.reference.lab_records import CASES, OTHER_CONSTANTS, OTHER_UNITS, fits_each_well

from .harness import on_all_cores, table, timed


def measure(is_other, name, seed, size, time):
    """Right, with a region if it should have one; comes back; warns of that; seconds."""
    if name is None:
        is_right, seconds = timed(lambda: fits_each_well(seed))
        return is_right, np.nan, np.nan, seconds / 3
    case = (OTHER_CONSTANTS if is_other else CASES)[name]
    try:
        model, seconds = timed(lambda: case.fit(seed, size, time))
    except lyapsr.LyapSRError:
        return False, np.nan, np.nan, np.nan
    is_right = case.is_right(model, size, time) and (model.region is not None) == case.has_region
    returns = comes_back(model) if seed == 0 else np.nan
    return is_right, returns, "twice the data" in str(model) or "Whole turns" in str(model), seconds


def run(quick: bool = False) -> str:
    seeds, rows, names = range(1 if quick else 10), [], [*CASES, None]
    cases = [(False, name, seed, 1.0, 1.0) for name in names for seed in seeds]
    cases += [
        (False, name, 10, *units) for name, case in CASES.items() if case.takes_units for units in OTHER_UNITS
    ]
    cases += [(True, name, seed, 1.0, 1.0) for name in OTHER_CONSTANTS for seed in seeds[:2]]
    results = list(zip(cases, on_all_cores(measure, cases), strict=True))
    for name in names:
        own, in_units, others = (
            np.reshape([result for (o, n, seed, *_), result in results if (o, n, seed == 10) == key], (-1, 4))
            for key in [(False, name, False), (False, name, True), (True, name, False)]
        )
        counts = [
            f"{each[:, 0].sum():.0f} of {len(each)}" if len(each) else "" for each in (own, in_units, others)
        ]
        beyond = (
            "" if np.isnan(own[0, 1]) else "yes" if own[0, 1] else "no, and says so" if own[0, 2] else "no"
        )
        rows.append([name or "two wells, one at a time", *counts, beyond, np.nanmax(own[:, 3])])
    units = ", or by ".join(f"{size:g} and {time:g}" for size, time in OTHER_UNITS)
    headers = ["Record", "Right", "In other units", "With other constants", "Comes back", "Most seconds"]
    return f"""# Records from a laboratory

Simulated records with a wait, friction, hidden states and other habits of real ones, from
`tests/reference/lab_records.py`. `fit` gets `order="auto"` and nothing else, apart from `order=2` for the
dose and the equations of the stirred tank. A model is right if it has the true form and about the true
constants, the release where it was, and a proved region where one exists. Seeds are 0 to {seeds[-1]}. Other
units scale the signal and the time by {units}.

"Comes back" is for seed 0: whether the model comes to rest at its equilibrium, or on its line of them, from
every corner of the box that reaches twice as far from it as the data. An amount stays positive in that box.

{table(headers, rows)}
"""
