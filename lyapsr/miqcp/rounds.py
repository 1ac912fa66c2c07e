"""The loop around the program: solve, verify, and rule out what failed."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.budget import Budget
from ..core.checks import Array, Box, as_box
from ..core.expressions import numeric, numeric_jacobian, to_text
from ..errors import InfeasibleError, InputError, SolverError
from ..model import Model
from ..proof.check.conditions import Status, Verdict
from ..report import Round
from .outcome import solve_task, verdict_on, with_verdict
from .statement import Program, form_of
from .task import Task

STRATEGIES = ("counterexamples", "cuts", "exclusion")

_SCANNED_POINTS = 2_048
_POSITIVE_POINTS = 200
_MORE_COUNTEREXAMPLES = 4
# A V that only just passes at the new points would fail beside them, round after round. So there it
# must decay at this share of its usual rate.
_MARGIN_SHARE = 0.02
_NEAREST = 1e-4


def checked_box(task: Task, box: Any) -> Box:
    """The user's box, or the least one around the equilibrium that holds the samples."""
    basis = task.basis
    rest = np.array(basis.equilibrium)
    if box is None:
        ends = np.vstack([task.samples, rest - 0.1 * basis.extent, rest + 0.1 * basis.extent])
        box = np.column_stack([ends.min(axis=0), ends.max(axis=0)]).tolist()
    bounds = as_box(box, basis.states)
    if not all(low <= value <= high for value, (low, high) in zip(rest, bounds, strict=True)):
        raise InputError(f"box must hold the equilibrium {basis.equilibrium}. Widen it.")
    return bounds


def history(
    task: Task,
    box: Box,
    strategy: str,
    budget: Callable[[], AbstractContextManager[Budget]],
    *,
    past_proof: bool = False,
) -> Iterator[Model]:
    """One model a round, until one is proved. Each round asks `budget` for its time."""
    program = task.program
    rounds: tuple[Round, ...] = ()
    while True:
        with budget() as allowed:
            model, c, v = solve_task(task, program, allowed, exactly=True)
            verdict = verdict_on(model, task, box, allowed)
        finished = verdict.status == Status.PROVED and not past_proof
        action = ""
        if not finished:
            if not rounds:
                program = task.basis.flat_at_rest(program)
                program = program if past_proof else _positive_on(box, task, program)
            program, action = _amended(task, program, strategy, model, c, v, verdict, box)
        f, objective = tuple(map(to_text, model.f)), model.report.objective or 0.0
        rounds += (
            Round(f, to_text(model.V), objective, str(verdict.status), verdict.counterexample, action),
        )
        yield with_verdict(replace(model, report=replace(model.report, rounds=rounds)), verdict, box)
        if finished or allowed.cancelled:
            return


def repaired(task: Task, box: Box, strategy: str, max_rounds: int, budget: Budget) -> Model:
    """The last model of the history, with a warning if it is not proved."""
    models = history(task, box, strategy, lambda: budget)
    model = next(models)
    while model.report.rounds[-1].verdict != Status.PROVED:
        try:
            if budget.spent:
                why = "it was interrupted" if budget.cancelled else "the time ran out (raise time_limit)"
            elif len(model.report.rounds) >= max_rounds:
                why = "the rounds ran out (raise max_rounds)"
            else:
                model = next(models)
                continue
        except InfeasibleError:
            why = "no model is left (allow V more terms, or shrink the box)"
        except SolverError as error:
            why = f"a round failed: {str(error).rstrip('.')}"
        doubt = f"The repair ended before V was proved on the box, because {why}."
        return replace(model, report=replace(model.report, warnings=(*model.report.warnings, doubt)))
    return model


def _positive_on(box: Box, task: Task, program: Program) -> Program:
    """Spare the rounds that would go to V which are not even positive on the box, whatever f is."""
    basis = task.basis
    rest, ends = np.array(basis.equilibrium), np.array(box).T
    axes = [np.where(np.eye(len(rest)), end, rest) for end in ends]
    offsets = np.vstack([*axes, _scattered(box)[:_POSITIVE_POINTS]]) - rest
    points = _usable(task, rest + np.vstack([offsets, offsets / 4]))
    rows = basis.with_points(program, points).growth_rows[len(program.sizes) :]
    return replace(program, positive_rows=rows if len(rows) else None)


def _amended(
    task: Task, program: Program, strategy: str, model: Model, c: Array, v: Array, verdict: Verdict, box: Box
) -> tuple[Program, str]:
    """The program that rules this round's V out, and what was done in words."""
    basis = task.basis
    if strategy == "cuts":
        terms = ", ".join(to_text(basis.lyapunov_terms[k]) for k in form_of(v))
        return replace(program, cut_forms=(*program.cut_forms, form_of(v))), f"Cut the form {{{terms}}}."
    opening = "Excluded"
    if strategy == "counterexamples":
        if len(points := _counterexamples(task, model, verdict, box)):
            margin = _MARGIN_SHARE * float(np.median(program.decay_rates(c, v)))
            words = f"Added {len(points)} counterexample{'s' * (len(points) > 1)} to the constraint points."
            return basis.with_points(program, points, margin), words
        opening = "There is no counterexample to add, so excluded"
    words = f"{opening} the coefficients within {program.exclusion_radius:g} of this V's."
    return replace(program, excluded=(*program.excluded, v)), words


def _counterexamples(task: Task, model: Model, verdict: Verdict, box: Box) -> Array:
    """The prover's counterexample, and a few more that lie far from it and from each other."""
    basis = task.basis
    rest, (low, high) = np.array(basis.equilibrium), np.array(box).T
    if verdict.counterexample is None or verdict.counterexample == basis.equilibrium:
        return np.empty((0, len(rest)))
    # Too close to rest, floats cannot tell the terms apart. The same ray fails a little further out.
    offset = verdict.counterexample - rest
    chosen = (rest + offset * max(1.0, _NEAREST / np.abs(offset / basis.extent).max()))[None]
    points = _usable(task, _scattered(box))
    values = numeric([model.V], basis.states)(points)[:, 0]
    changes = np.sum(numeric_jacobian([model.V], basis.states)(points)[:, 0] * model.predict(points), axis=1)
    failing = points[(values < 0) | (changes > 0)]
    for _ in range(min(_MORE_COUNTEREXAMPLES, len(failing))):
        distances = np.linalg.norm((failing[:, None] - chosen) / (high - low), axis=2).min(axis=1)
        chosen = np.vstack([chosen, failing[distances.argmax()]])
    return _usable(task, chosen)


def _scattered(box: Box) -> Array:
    low, high = np.array(box).T
    return np.random.default_rng(0).uniform(low, high, (_SCANNED_POINTS, len(box)))


def _usable(task: Task, points: Array) -> Array:
    """The points that are not the equilibrium, and at which every term is defined."""
    basis, points = task.basis, task.basis.away(points)
    terms = numeric(basis.terms + basis.lyapunov_terms, basis.states)(points)
    slopes = numeric_jacobian(basis.lyapunov_terms, basis.states)(points)
    return points[np.isfinite(terms).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))]
