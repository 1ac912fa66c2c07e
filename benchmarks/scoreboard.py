"""How often `fit` is right, wrong but warned, or wrong in silence, on random plants and measured records."""

import argparse
import json
import os
import subprocess
import sys
import time
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.signal import lfilter

import lyapsr
from tests.reference.plant_families import FAMILIES
from tests.reference.random_plants import FLAWS, build, draw
from tests.reference.verdicts import RIGHT, SILENT, VERDICTS, WARNED, judge, judge_laws, verdict_of

from .harness import Unavailable, table
from .measured_scores import SCORES

# These seeds are for the page alone. Developing on them would make its figures too good.
REPORT_SEEDS = range(10_000, 10_120)
REPORT_IMPERFECT_SEEDS = range(30_000, 30_100)
REPORT_COVERAGE_SEEDS = range(20_000, 20_100)
COVERAGE_FLAWS = {
    "white noise": (),
    "coloured noise": ("coloured noise",),
    "process noise": ("process noise",),
    "feedback": ("feedback",),
}
SHOWN_CHARACTERS_OF_A_WARNING = 90

# The other checkout's lyapsr is imported first. The benchmarks then come from this one, so both get one test.
RUN_IN_OTHER_CHECKOUT = """
import json, sys
other, here, task = sys.argv[1:]
sys.path.insert(0, other)
import lyapsr
sys.path.insert(0, here)
from benchmarks import scoreboard
scoreboard.warm_up()
print(json.dumps(scoreboard.attempt(*json.loads(task))))
"""


def warm_up():
    """Fit a tiny record, so that no timed fit pays for imports or compilation."""
    u = np.repeat([0.0, 1.0, 0.3, 0.8], 15)
    y = lfilter([0, 0.2], [1, -0.8], u) + 0.005 * np.random.default_rng(0).standard_normal(len(u))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            lyapsr.fit(y, 1.0, u=u, order=1)
    except Exception:
        # A broken fit shows on the records themselves, and must not end the run here.
        traceback.print_exc()


@contextmanager
def recording_fit(result):
    """Note the CPU time, the model or the refusal of a call to `lyapsr.fit`, wherever that call is made."""
    fit = lyapsr.fit

    def recorded_fit(*arguments, **options):
        began = time.process_time()
        try:
            model = fit(*arguments, **options)
        except lyapsr.LyapSRError as refusal:
            result["refusal"] = f"{type(refusal).__name__}: {refusal}"
            raise
        finally:
            result["seconds"] = time.process_time() - began
        result.update(facts_of(model))
        return model

    with patch.object(lyapsr, "fit", recorded_fit):
        yield


def facts_of(model):
    equations = [f"{state}' = {rate}" for state, rate in zip(model.states, model.f, strict=True)]
    if tuple(model.outputs) != tuple(model.states[: len(model.outputs)]):
        equations += [f"y = {output}" for output in model.outputs]
    return {
        "states": len(model.states),
        "equations": equations,
        "hold": model.hold,
        "dead_times": [float(delay) for delay in model.delays],
        "status": model.report.status,
        "has_disturbance": any("Besides the plant" in finding for finding in model.report.findings),
        "warnings": list(model.report.warnings),
    }


def score_seed(result, seed, imperfect=False):
    record = draw(seed, imperfect)
    # A refusal has no false law, and lacks the true one.
    result["has_true_law"] = False if record.plant.law else None
    result.update(family=record.family, driven=record.driven, flaws=list(record.flaws))
    result.update(true_states=record.states, true_dead_time=record.dead_time)
    if record.driven:
        model = lyapsr.fit(record.y, record.t, u=record.u)
    else:
        model = lyapsr.fit(record.y, record.t, order="auto")
    judgement = judge(model, record)
    result.update(verdict=judgement.verdict, error=judgement.error, behaviour=judgement.behaviour)
    result.update(judge_laws(model, record))


def score_measured(result, name):
    score = SCORES[name](Path(os.environ["LYAPSR_DATA"]))
    result.update(figures=score.figures, reference=score.reference)
    if score.meets_goal is not None:
        result["verdict"] = verdict_of(score.meets_goal, score.model)


def score_coverage(result, noise, seed):
    """Whether each 95% interval holds the truth, for a driven lag whose terms are given."""
    record = build(seed, "one lag", driven=True, flaws=COVERAGE_FLAWS[noise], offsets=False)
    rate = 1 / (record.plant.lag * record.units.step)
    truth = {"x": -rate, "u": rate * record.units.y_scale / record.units.u_scale}
    # A failed fit, a lost term and a missing error bar all count as misses.
    result["covered"] = dict.fromkeys(truth, False)
    model = lyapsr.fit(
        record.y, record.t, u=record.u, names=["x"], library=list(truth), order=1, hold="step", delay=0
    )
    for estimate in model.report.estimates:
        if estimate.term in truth and estimate.standard_error is not None:
            distance = abs(estimate.value - truth[estimate.term])
            result["covered"][estimate.term] = bool(distance <= 1.96 * estimate.standard_error)


SCORERS = {
    "seed": score_seed,
    "imperfect": partial(score_seed, imperfect=True),
    "measured": score_measured,
    "coverage": score_coverage,
}


def attempt(kind, *key):
    """The result of one task, as plain values. No failure of the task escapes."""
    result = {"kind": kind, "key": list(key)}
    try:
        with warnings.catch_warnings(), recording_fit(result):
            # A fit's doubts stand in its report.
            warnings.simplefilter("ignore")
            SCORERS[kind](result, *key)
    except Exception as error:
        if isinstance(error, lyapsr.LyapSRError) and "refusal" in result:
            result["verdict"] = WARNED
        else:
            traceback.print_exc()
            result.update(verdict=SILENT, crash=repr(error))
    return result


def attempt_in(checkout, task):
    here = Path(__file__).resolve().parents[1]
    command = [sys.executable, "-c", RUN_IN_OTHER_CHECKOUT, str(checkout), str(here), json.dumps(task)]
    process = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if process.returncode != 0:
        return {"verdict": SILENT, "crash": f"The process ended with status {process.returncode}."}
    return json.loads(process.stdout.splitlines()[-1])


def attempt_both(task, against):
    result = attempt(*task)
    if against is not None and result["kind"] != "coverage":
        result["against"] = attempt_in(against, task)
    return result


def results_of(tasks, jobs=1, against=None):
    """Yield each task's result as it finishes."""
    if jobs == 1:
        warm_up()
        for task in tasks:
            yield attempt_both(task, against)
        return
    with ProcessPoolExecutor(jobs, initializer=warm_up) as pool:
        futures = [pool.submit(attempt_both, task, against) for task in tasks]
        for future in as_completed(futures):
            yield future.result()


def tasks_for(seeds, imperfect_seeds, names, coverage_seeds):
    tasks = [("measured", name) for name in names]
    tasks += [("seed", seed) for seed in seeds]
    tasks += [("imperfect", seed) for seed in imperfect_seeds]
    tasks += [("coverage", noise, seed) for noise in COVERAGE_FLAWS for seed in coverage_seeds]
    return tasks


def yes_or_no(value):
    return "yes" if value else "no"


def figures_text(result):
    parts = []
    for name, value in result.get("figures", {}).items():
        shown = yes_or_no(value) if isinstance(value, bool) else f"{value:.5g}"
        parts.append(f"{name}: {shown}")
    return "; ".join(parts)


def time_ratio(result):
    """This checkout's CPU time over the other's, or None unless both fits ran without a crash."""
    other = result.get("against", {})
    if "seconds" not in other or "crash" in other or "crash" in result:
        return None
    return result["seconds"] / other["seconds"]


def line(result):
    """One record's result on one line."""
    parts = [" ".join(map(str, result["key"]))]
    if "family" in result:
        parts.append(f"{'driven' if result['driven'] else 'free'} {result['family']}")
        parts.append(" + ".join(result["flaws"]) or "no flaw")
    if "verdict" in result:
        parts.append(result["verdict"])
    if "true_states" in result:
        parts.append(f"states {result.get('states', '-')}/{result['true_states']}")
    if "error" in result:
        parts.append(f"error {result['error']:.3f}, {result['behaviour']}")
    if result.get("has_false_law"):
        parts.append("false law")
    if result.get("has_true_law") is False:
        parts.append("law missed")
    if "figures" in result:
        parts.append(figures_text(result))
    for term, is_covered in result.get("covered", {}).items():
        parts.append(f"{term} covered: {yes_or_no(is_covered)}")
    if "seconds" in result:
        parts.append(f"{result['seconds']:.1f} s")
    if "against" in result:
        parts.append(comparison_text(result))
    return " | ".join(parts + model_parts(result))


def comparison_text(result):
    other = result["against"]
    text = f"other: {figures_text(other) or other.get('verdict')}"
    ratio = time_ratio(result)
    if ratio is None:
        return text
    return f"{text}, {other['seconds']:.1f} s, time ratio {ratio:.2f}"


def model_parts(result):
    parts = []
    if "equations" in result:
        parts.append("; ".join(result["equations"]))
    if result.get("hold"):
        dead_times = ", ".join(f"{delay:.4g}" for delay in result["dead_times"])
        truth = f" (true {result['true_dead_time']:.4g})" if "true_dead_time" in result else ""
        parts.append(f"hold {result['hold']}, dead time {dead_times}{truth}")
    for warning in result.get("warnings", []):
        parts.append(f"warning: {shortened(warning)}")
    for problem in ("refusal", "crash"):
        if problem in result:
            parts.append(f"{problem}: {shortened(result[problem])}")
    return parts


def shortened(text):
    return " ".join(text.split())[:SHOWN_CHARACTERS_OF_A_WARNING]


def of_kind(kind, results):
    return [result for result in results if result["kind"] == kind]


def counts_table(heading, groups):
    rows = []
    for name, results in groups.items():
        if results:
            counts = Counter(result["verdict"] for result in results)
            rows.append([name, len(results), *(counts[verdict] for verdict in VERDICTS)])
    return table([heading, "Records", *(verdict.capitalize() for verdict in VERDICTS)], rows)


def seed_tables(results):
    by_family = {name: [each for each in results if each.get("family") == name] for name in FAMILIES}
    by_flaw = {"none": [each for each in results if each.get("flaws") == []]}
    for flaw in FLAWS:
        by_flaw[flaw] = [each for each in results if flaw in each.get("flaws", [])]
    totals = {
        "driven": [each for each in results if each.get("driven")],
        "free": [each for each in results if not each.get("driven")],
        "all": results,
    }
    tables = [
        counts_table("Family", by_family),
        counts_table("Flaw", by_flaw),
        counts_table("Plants", totals),
    ]
    named = sum(each.get("has_disturbance", False) for each in by_flaw["none"])
    remark = f"Of the {len(by_flaw['none'])} records without a flaw, {named} were said to hold a disturbance."
    return "\n\n".join([*tables, remark])


def laws_table(results):
    rows = []
    for kind, name in (("seed", "exact"), ("imperfect", "imperfect")):
        if group := of_kind(kind, results):
            with_law = [each["has_true_law"] for each in group if each["has_true_law"] is not None]
            linear = [each.get("is_linear", False) for each in group if each["has_true_law"] is None]
            right = [each["verdict"] == RIGHT for each in group]
            silent = [each["verdict"] == SILENT for each in group]
            no_false_law = [not each.get("has_false_law") for each in group]
            columns = (right, silent, no_false_law, with_law, linear)
            rows.append([name, *(f"{sum(column)} of {len(column)}" for column in columns)])
    headings = [
        "Right",
        "Wrong in silence",
        "No law that the plant lacks",
        "The plant's law",
        "Linear if the plant is",
    ]
    return table(["Plants", *headings], rows)


def measured_table(results):
    by_name = {result["key"][0]: result for result in results}
    rows = []
    for name in SCORES:
        if name in by_name:
            result = by_name[name]
            figures = figures_text(result) or shortened(result.get("crash") or result["refusal"])
            details = [result.get(field, "") for field in ("reference", "states", "verdict", "seconds")]
            rows.append([name, figures, *details])
    return table(["Record", "Figures", "Reference", "States", "Verdict", "CPU seconds"], rows)


def coverage_table(results):
    rows = []
    for noise in COVERAGE_FLAWS:
        covered = [result.get("covered", {}) for result in results if result["key"][0] == noise]
        shares = [np.mean([each.get(term, False) for each in covered]) for term in ("x", "u")]
        rows.append([noise, len(covered), *(f"{share:.0%}" for share in shares)])
    return table(["Disturbance", "Records", "Holds a", "Holds b"], rows)


def ratio_table(results):
    groups = {"random plants": of_kind("seed", results), "measured": of_kind("measured", results)}
    rows = []
    for name, group in (groups | {"all": results}).items():
        ratios = [ratio for ratio in map(time_ratio, group) if ratio is not None]
        if ratios:
            rows.append([name, len(ratios), float(np.exp(np.mean(np.log(ratios)))), max(ratios)])
    return table(["CPU time over the other checkout's", "Records", "Geometric mean", "Largest"], rows)


def run(quick: bool = False) -> str:
    if "LYAPSR_DATA" not in os.environ:
        raise Unavailable("LYAPSR_DATA is unset, so the measured records cannot be found")
    if quick:
        tasks = tasks_for(range(3), range(3), ["rlc"], range(2))
    else:
        tasks = tasks_for(REPORT_SEEDS, REPORT_IMPERFECT_SEEDS, SCORES, REPORT_COVERAGE_SEEDS)
    # Fits that compete for cores would reach their time limit sooner, so one runs at a time.
    results = list(results_of(tasks))
    return f"""# Scoreboard

`fit` gets no settings, apart from `order="auto"` where a record has no input, and `feedthrough="auto"` for
the battery.

## Random plants

`tests/reference/random_plants.py` draws each plant with its constants, units and time scale. A record has
300 to 1,000 samples, noise of 0.5 to 3% of the signal's deviation, and up to two flaws. A record with two
flaws counts under both. The seeds of this page are kept apart from those used in development.
Rounding can decide a close choice in the search, so a count may differ a little between processors.

A model is right if it has the true number of states, settles or integrates as the plant does, and follows the
true response to a new input, or from a new start, within 10% of that response's standard deviation (RMS).
`initial_state` starts it from the first 30 samples. Where drift, offsets or a load hide the output's zero,
the mean difference is removed. A wrong model is warned of if its report has any warning, or if `fit` refuses.

{seed_tables(of_kind("seed", results))}

## Laws

No real plant obeys a short equation exactly. In an imperfect plant, one rate varies with a state or the
input, which moves the output by 0.5 to 2% of its deviation. Its sensor's scale is off by 0.1 to 0.5% of the
span, and is rounded to 8 to 12 bits. A law is any function but a polynomial. The pendulum has a sine and
the tanks a root. The reactor counts as having its law if its model is a polynomial, and not linear. No
signal has a name or a unit.

{laws_table(results)}

## Measured records

[Measured records](measured.md) and [plants with inputs](inputs.md) give most of the sources and scores. The
disc is from GerbenBeintema/gym-unbalanced-disk, EMPS from Janot, Gautier and Brunot (2019), the heater's runs
from dowlinglab/pyomo-doe, the battery from batterysim/equiv-circ-model, and the house from locie/pySIP. An
error without a unit is over the signal's standard deviation. A name that ends in `_system` is a fit of given
equations. Only a record with a goal gets a verdict.

{measured_table(of_kind("measured", results))}

## Error bars

The plant is x' = a x + b u with random constants, and `fit` is given its terms, hold and dead time. The table
says how often the estimate, plus or minus 1.96 standard errors, holds the true value. The ideal is 95%.

{coverage_table(of_kind("coverage", results))}
"""


def seed_range(text):
    first, colon, end = text.partition(":")
    return range(int(first), int(end) if colon else int(first) + 1)


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scoreboard", description=__doc__)
    parser.add_argument("--seeds", type=seed_range, nargs="+", default=[], help="such as 0:60, or 3 17 20:25")
    parser.add_argument("--imperfect", type=seed_range, nargs="+", default=[], help="seeds, likewise")
    parser.add_argument("--measured", nargs="*", metavar="NAME", help=f"of {', '.join(SCORES)}; default all")
    parser.add_argument("--coverage", type=int, default=0, metavar="N", help="records for each kind of noise")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="processes; default 1")
    parser.add_argument("--out", type=Path, default=os.devnull, help="a file for the results, as JSON lines")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="another checkout, to compare with")
    arguments = parser.parse_args()
    if arguments.measured is None:
        arguments.measured = []
    elif not arguments.measured:
        arguments.measured = list(SCORES)
    if unknown := set(arguments.measured) - set(SCORES):
        parser.error(f"no such record: {', '.join(sorted(unknown))}")
    if arguments.measured and "LYAPSR_DATA" not in os.environ:
        parser.error("LYAPSR_DATA is unset, so the measured records cannot be found")
    if arguments.against is not None and not (arguments.against / "lyapsr" / "__init__.py").exists():
        parser.error(f"{arguments.against} holds no lyapsr package")
    if not (arguments.seeds or arguments.imperfect or arguments.measured or arguments.coverage > 0):
        parser.error("give --seeds, --imperfect, --measured or --coverage")
    return arguments


def main():
    arguments = parse_arguments()
    seeds = [seed for each_range in arguments.seeds for seed in each_range]
    imperfect = [seed for each_range in arguments.imperfect for seed in each_range]
    tasks = tasks_for(seeds, imperfect, arguments.measured, range(arguments.coverage))
    print(f"lyapsr is {Path(lyapsr.__file__).parent}", flush=True)
    results = []
    with arguments.out.open("w", encoding="utf-8") as file:
        for result in results_of(tasks, arguments.jobs, arguments.against):
            results.append(result)
            print(line(result), flush=True)
            print(json.dumps(result), file=file, flush=True)
    for kind, tabulate in [("measured", measured_table), ("seed", seed_tables), ("coverage", coverage_table)]:
        if of_kind(kind, results):
            print(f"\n{tabulate(of_kind(kind, results))}")
    if seeds or imperfect:
        print(f"\n{laws_table(results)}")
    if arguments.against is not None:
        print(f"\n{ratio_table(results)}")


if __name__ == "__main__":
    main()
