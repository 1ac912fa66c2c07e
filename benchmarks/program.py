"""The decomposition against the paper's program in one piece, and on larger and harder programs."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import lyapsr
from lyapsr.core.budget import Budget
from lyapsr.miqcp.decomposition import solve_program
from lyapsr.miqcp.program import Program
from lyapsr.miqcp.task import prepare
from lyapsr.report import Report
from lyapsr.systems import OSCILLATOR, PENDULUM, System, generate
from tests.reference.programs import OSCILLATOR_SETTINGS, PENDULUM_SETTINGS, changes_f, small_program

from .harness import table, timed

_BASELINE_SECONDS = 120.0


def usable_solvers() -> list[str]:
    return (
        ["scip", "gurobi"]
        if solve_program(small_program(0), "auto", Budget()).solver == "gurobi"
        else ["scip"]
    )


def run(quick: bool = False) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lyapsr.LyapSRWarning)
        solvers = usable_solvers()
        sections = [
            _paper(solvers, quick),
            _agreement(solvers, quick),
            _harder(solvers, quick),
            _too_short(solvers, quick),
        ]
    return "\n\n".join(["# The exact program", *sections])


def _paper(solvers: list[str], quick: bool) -> str:
    limit = 2.0 if quick else _BASELINE_SECONDS
    cases = {
        "pendulum": (generate(PENDULUM, derivatives="exact"), PENDULUM_SETTINGS),
        "oscillator": (generate(OSCILLATOR), OSCILLATOR_SETTINGS),
    }
    rows = []
    for name, (data, settings) in cases.items():
        program = prepare(data, **settings).program
        (status, objective), baseline = timed(lambda program=program: _direct(program, limit))
        rows.append([name, "direct, scip", status, objective, baseline, 1])
        for solver in solvers:
            # The first call imports the solver and the prover.
            runs = [_fit(data, settings, solver) for _ in range(1 if quick else 4)][-3:]
            report, seconds = runs[0][0], float(np.median([seconds for _, seconds in runs]))
            objective = f"{report.objective:.5f}"
            rows.append(
                [name, f"decomposed, {solver}", report.status, objective, seconds, baseline / seconds]
            )
    return (
        "## The paper's two cases\n\n"
        f"The direct method gets {limit:g} s, on SCIP, since these cases are too large for Gurobi's free "
        "licence. The time of the decomposition is the median of three whole calls, each with its proof."
        f"\n\n{table(['Case', 'Method', 'Status', 'Objective', 'Seconds', 'Speed-up'], rows)}"
    )


def _direct(program: Program, seconds: float) -> tuple[str, str]:
    """The status and the objective."""
    budget = Budget(seconds)
    try:
        solution = solve_program(program, "scip", budget, method="direct")
    except lyapsr.SolverError:
        return "time limit" if budget.spent else "failed", "none"
    return solution.status, f"{solution.objective:.5f}"


def _agreement(solvers: list[str], quick: bool) -> str:
    programs = [small_program(seed) for seed in range(3 if quick else 16)]
    references = [solve_program(program, "auto", Budget(20), method="direct") for program in programs]
    rows = []
    for solver in solvers:
        solutions = [solve_program(program, solver, Budget(20)) for program in programs]
        within = [
            direct.bound * (1 - 2e-4) <= solution.objective <= direct.objective * (1 + 2e-4)
            for direct, solution in zip(references, solutions, strict=True)
        ]
        changed = sum(changes_f(program, s.c) for program, s in zip(programs, solutions, strict=True))
        rows.append(
            [solver, len(programs), changed, sum(s.status == "optimal" for s in solutions), sum(within)]
        )
    closed = sum(direct.status == "optimal" for direct in references)
    return (
        "## Agreement with the direct method\n\n"
        "Seeded random programs with 6 coefficients in f and 3 in V. An objective agrees if it lies between "
        f"the direct method's two bounds, to 2e-4. The direct method closed {closed} of them in 20 s each."
        f"\n\n{table(['Solver', 'Programs', 'V changes f', 'Optimal', 'Agree'], rows)}"
    )


def _harder(solvers: list[str], quick: bool) -> str:
    pendulum, samples = generate(PENDULUM, derivatives="exact"), 10_000 if quick else 100_000
    long = generate(PENDULUM, t=np.linspace(0, 20, samples), noise=0.05, noise_on="derivatives")
    cases = {
        f"pendulum, {samples:,} samples, noise 0.05 on ẋ": (
            long,
            PENDULUM_SETTINGS | {"coefficient_bound": 2},
        ),
        "pendulum, at most 2 terms in V": (pendulum, PENDULUM_SETTINGS | {"max_lyapunov_terms": 2}),
        "pendulum, at most 2 terms in f": (pendulum, PENDULUM_SETTINGS | {"max_terms": 2}),
    }
    for terms in (2, 3, 4):
        cases[f"oscillator, at most {terms} terms in f"] = (
            generate(OSCILLATOR),
            OSCILLATOR_SETTINGS | {"max_terms": terms},
        )
    for noise in (0.03, 0.05, 0.1):
        cases[f"oscillator, noise {noise} on x"] = generate(OSCILLATOR, noise=noise), OSCILLATOR_SETTINGS
    limit = 1.5 if quick else 10.0
    rows = []
    for name, (data, settings) in cases.items():
        for solver in solvers:
            report, seconds = _fit(data, settings | {"time_limit": limit, "prove": False}, solver)
            rows.append(
                [name, solver, report.status, f"{report.objective:.5f}", f"{report.gap:.2%}", seconds]
            )
    return (
        "## Larger and harder programs\n\n"
        f"The paper's settings with one change each, `time_limit={limit:g}` and `prove=False`."
        f"\n\n{table(['Case', 'Solver', 'Status', 'Objective', 'Gap', 'Seconds'], rows)}"
    )


def _damped_spring(seed: int) -> Program:
    """A random spring of four terms, of which f may have two."""
    random = np.random.default_rng(seed)
    stiffness, damping, cubic = random.uniform([0.5, 0.2, 0], [2, 1.2, 0.5])
    force = f"-{stiffness:.2f}*{['x1', 'sin(x1)'][seed % 2]} - {damping:.2f}*x2 - {cubic:.2f}*x1**3"
    system = System(["x2", force], start=tuple(random.uniform(1, 1.8, 2)), step=0.2, samples=60)
    return prepare(
        generate(system, derivatives="exact"),
        library=["1", "x1", "x2", "x1**3", "sin(x1)", "cos(x1)"],
        lyapunov_library=["1", "x1**2", "x1*x2", "x2**2", "x1**4", "cos(x1)"],
        max_terms=2,
        max_lyapunov_terms=4,
        min_growth=0.1,
    ).program


def _too_short(solvers: list[str], quick: bool) -> str:
    programs, limit = [_damped_spring(100 + k) for k in range(1 if quick else 6)], 1.5 if quick else 10.0
    rows = []
    for solver in solvers:
        runs = [timed(partial(solve_program, program, solver, Budget(limit))) for program in programs]
        closed, worst = sum(s.status == "optimal" for s, _ in runs), max(s.gap for s, _ in runs)
        rows.append([solver, len(runs), closed, f"{worst:.2%}", float(np.median([t for _, t in runs]))])
    return (
        "## Random systems with too few terms\n\n"
        "Seeded damped springs with four true terms, of which f may have two, and up to four terms in V. The "
        f"bounds on f are the default ones, and each program gets {limit:g} s."
        f"\n\n{table(['Solver', 'Programs', 'Optimal', 'Largest gap', 'Median seconds'], rows)}"
    )


def _fit(data: lyapsr.Data, settings: dict[str, Any], solver: str) -> tuple[Report, float]:
    return timed(lambda: lyapsr.fit_miqcp(data, solver=solver, **settings).report)
