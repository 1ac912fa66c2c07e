"""How tight the proved bounds are: on plants whose exact range is known, and on fitted models."""

import os
import time
import warnings
from pathlib import Path

import numpy as np

import lyapsr
from lyapsr.core.expressions import to_text
from tests.reference import driven_records
from tests.reference.networks import KINDS, network, resonant_plant, simulated_reach
from tests.reference.random_plants import draw

from .harness import Unavailable, table
from .scoreboard import REPORT_SEEDS, warm_up

# These seeds are for the page alone. Developing on them would make its figures too good.
KNOWN_SEEDS = range(1_000, 1_030)
# A bound counts as useful if it is at most this factor wider than the simulated range.
USEFUL = 2.0


def with_cpu_time(work):
    began = time.process_time()
    return work(), time.process_time() - began


def widest_ratio(bounds, reached):
    """The largest ratio of a bound's width to that of the range. A range beyond its bound is an error."""
    bounds, reached = np.array(bounds), np.array(reached)
    tolerance = 1e-4 * np.ptp(bounds, axis=1)
    assert np.all(bounds[:, 0] - tolerance <= reached[:, 0]), (bounds, reached)
    assert np.all(reached[:, 1] <= bounds[:, 1] + tolerance), (bounds, reached)
    return float((np.ptp(bounds, axis=1) / np.ptp(reached, axis=1)).max())


def known_row(name, plants):
    ratios, seconds = [], []
    for plant in plants:
        try:
            region, spent = with_cpu_time(
                lambda plant=plant: lyapsr.region_of_attraction(
                    plant.f, plant.names, uncertain={"u": plant.input_range}
                )
            )
        except lyapsr.NotProvedError:
            continue
        ratios.append(widest_ratio(region.target, plant.exact))
        seconds.append(spent)
    return [name, len(plants), len(ratios), f"{np.median(ratios):.3f}", f"{max(ratios):.3f}", max(seconds)]


def judged(fit):
    """A fit's model, its bound over the simulated range, and the time of a bound over that of the rest."""
    model, fit_seconds = with_cpu_time(fit)
    if model.equilibrium is None:
        return model, None, None, None
    ranges = dict(zip(map(str, model.inputs), model.report.input_ranges, strict=True))
    reached = simulated_reach(model, ranges)
    if model.output_bounds is None:
        return model, reached, None, None
    _, bound_seconds = with_cpu_time(lambda: lyapsr.region_of_attraction(model))
    return (
        model,
        reached,
        widest_ratio(model.output_bounds, reached),
        bound_seconds / (fit_seconds - bound_seconds),
    )


def runs_away(reached):
    return reached is not None and not np.isfinite(reached).all()


def scoreboard_tables(seeds):
    by_family = {}
    for record in map(draw, seeds):
        if record.driven and not record.integrates:
            try:
                result = judged(lambda record=record: lyapsr.fit(record.y, record.t, u=record.u))
            except lyapsr.LyapSRError:
                result = None, None, None, None
            print(record.seed, record.family, *result[2:], runs_away(result[1]), flush=True)
            by_family.setdefault(record.family, []).append(result)
    rows = []
    for family, results in (dict(sorted(by_family.items())) | {"all": sum(by_family.values(), [])}).items():
        ratios = [ratio for _, _, ratio, _ in results if ratio is not None]
        times = [share for *_, share in results if share is not None]
        useful = sum(ratio <= USEFUL for ratio in ratios)
        unbounded = sum(runs_away(reached) for _, reached, *_ in results)
        widths = [f"{np.median(ratios):.2f}", f"{max(ratios):.2f}", max(times)] if ratios else ["", "", ""]
        rows.append([family, len(results), len(ratios), useful, unbounded, *widths])
    headings = ["Family", "Plants", "Bound", "Within twice", "Run away", "Median", "Widest", "Longest time"]
    return table(headings, rows)


def measured_fits(folder):
    y, t, u = driven_records.house(folder)
    return {
        "Heater": driven_records.heater(folder).fit,
        "Heater, two runs": driven_records.heater_runs(folder).fit,
        "Cascaded tanks": driven_records.cascaded_tanks(folder).fit,
        "Cascaded tanks, as a `System`": lambda: driven_records.cascaded_tanks(folder).fit(
            system=driven_records.TANKS
        ),
        "House": lambda: lyapsr.fit(y, t, u=u),
        "Silverbox": driven_records.silverbox(folder).fit,
        "Unbalanced disc": driven_records.unbalanced_disc(folder).fit,
        "Electric drives": driven_records.electric_drives(folder).fit,
        "Electric drives, as a `System`": lambda: driven_records.electric_drives(folder).fit(
            system=driven_records.DRIVES
        ),
    }


def measured_row(name, fit):
    model, reached, ratio, share = judged(fit)
    simulated = "runs away" if runs_away(reached) else "{:.3g} to {:.3g}".format(*reached[0])
    if ratio is None:
        return [name, len(model.states), simulated, "none", "", "", ""]
    bound = "{:.3g} to {:.3g}".format(*model.output_bounds[0])
    return [name, len(model.states), simulated, bound, f"{ratio:.2f}", share, f"`{to_text(model.V)}`"]


def run(quick: bool = False) -> str:
    if "LYAPSR_DATA" not in os.environ:
        raise Unavailable("LYAPSR_DATA is unset, so the measured records cannot be found")
    warnings.simplefilter("ignore", lyapsr.LyapSRWarning)
    warm_up()
    seeds = range(3) if quick else KNOWN_SEEDS
    networks = list(map(network, seeds))
    known = [
        known_row(kind.capitalize(), [plant for plant in networks if plant.kind == kind]) for kind in KINDS
    ]
    known.append(known_row("Linear, with resonances", list(map(resonant_plant, seeds))))
    fits = list(measured_fits(Path(os.environ["LYAPSR_DATA"])).items())[: 1 if quick else None]
    measured = [measured_row(name, fit) for name, fit in fits]
    return f"""# Bounds

[A bound](../targets.md) holds for every input within its range, however it varies.

## Plants whose exact range is known

`tests/reference/networks.py` draws them. A network has 2 to 8 states, with rates up to 10,000 times apart.
Its exact range lies between two equilibria. A plant with resonances has 2 to 6 states and damping ratios from
0.03 to 0.5, and its exact range is the integral of the impulse response's absolute value.
`region_of_attraction` gets the equations and the input's range, and no box. A plant's ratio is that of the
proved width to the exact width, for the state in which it is largest.

{table(["Kind", "Plants", "Bound", "Median ratio", "Widest", "Most CPU seconds"], known)}

## Fitted models

`fit` gets no settings, and proves its bound for the inputs' range in the data. The bound's width is divided
by that of the range which the model reaches in simulation, under the worst inputs found: constant ones, those
that are worst for the linearisation, and those that switch with a state's rate. Where such an input makes the
model run away, no bound exists to be proved. A time is the CPU time of `region_of_attraction(model)`, over
that of the rest of the fit.

These are the driven plants of [the scoreboard](scoreboard.md) that settle.

{scoreboard_tables(range(4) if quick else REPORT_SEEDS)}

These are [measured records](inputs.md).

{table(["Record", "States", "Simulated", "Proved", "Ratio", "Time", "V"], measured)}
"""
