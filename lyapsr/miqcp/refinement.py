"""Refine the program so that it rules out a V which failed between the samples.

Remark 3 of Li and Mitrai's paper names three ways: add the points at which V failed, forbid its set of terms,
or forbid a neighbourhood of its coefficients. c holds the coefficients of f, and v those of V.

`repair.py` calls these between its solves. `basis.at` evaluates the terms of f and V at points, and
`basis.usable` drops the points at which that cannot be done. `basis.extent` is how far the samples reach from
the equilibrium.
"""

from dataclasses import replace

import numpy as np

from ..core.checks import Array, Box
from ..core.dynamics import support_of
from ..core.expressions import to_text
from .program import Program
from .task import BasisFunctions

STRATEGIES = ("counterexamples", "cuts", "exclusion")

# This number of random points of the box is scanned for counterexamples.
_SCANNED_POINTS = 2_048
# V must be positive at this number of them, and also at this share of their distance from the equilibrium.
_POSITIVE_POINTS = 200
_INNER_POINT_SHARE = 0.25
# This number of counterexamples joins the prover's. Each may save a round, but more would lie close together.
_EXTRA_COUNTEREXAMPLES = 4
# A V that only just passes at the new points would fail beside them, round after round. So there it
# must decay at this share of its usual rate.
_DECAY_MARGIN_SHARE = 0.02
# Within this share of the data's extent from the equilibrium, floats cannot tell the terms apart.
_MIN_DISTANCE_SHARE = 1e-4


def positive_on(box: Box, basis: BasisFunctions, program: Program) -> Program:
    """Return the program with V required to be positive at points all over the box.

    That spares the rounds which would go to V that cannot be proved, whatever f is.
    """
    centre, ends = np.array(basis.equilibrium), np.array(box).T
    on_axes = [np.where(np.eye(len(centre)), end, centre) for end in ends]
    offsets = np.vstack([*on_axes, _random_points(box)[:_POSITIVE_POINTS]]) - centre
    points = basis.at(basis.usable(centre + np.vstack([offsets, _INNER_POINT_SHARE * offsets])))
    rows = replace(program, points=points).growth_rows
    return replace(program, positive_rows=rows if len(rows) else None)


def ruled_out(
    basis: BasisFunctions,
    program: Program,
    c: Array,
    v: Array,
    strategy: str,
    counterexample: tuple[float, ...] | None,
    box: Box,
) -> tuple[Program, str]:
    """Return a program that no longer allows this V, and a sentence that says what was done.

    `counterexample` is the point at which the prover saw V fail, if there is one.
    """
    if strategy == "cuts":
        terms = ", ".join(to_text(basis.lyapunov_terms[k]) for k in support_of(v))
        cuts = (*program.cut_supports, support_of(v))
        return replace(program, cut_supports=cuts), f"Cut the form {{{terms}}}."
    if strategy == "counterexamples" and counterexample not in (None, basis.equilibrium):
        points = _counterexamples(basis, program, c, v, np.array(counterexample), box)
        if len(points):
            margin = _DECAY_MARGIN_SHARE * float(np.median(program.decay_rates(c, v)))
            noun = "counterexample" if len(points) == 1 else "counterexamples"
            action = f"Added {len(points)} {noun} to the constraint points."
            return program.with_points(basis.at(points), margin), action
    opening = "Excluded" if strategy == "exclusion" else "There is no counterexample to add, so excluded"
    action = f"{opening} the coefficients within {program.exclusion_radius:g} of this V's."
    return replace(program, excluded=(*program.excluded, v)), action


def _counterexamples(
    basis: BasisFunctions, program: Program, c: Array, v: Array, first: Array, box: Box
) -> Array:
    """Return the prover's counterexample `first`, and a few more that lie far from it and each other."""
    offset = first - basis.equilibrium
    # If it is too near the equilibrium, it moves outwards. The same ray fails a little further out too.
    factor = max(1.0, _MIN_DISTANCE_SHARE / np.abs(offset / basis.extent).max())
    chosen = (basis.equilibrium + offset * factor)[None]
    points = basis.usable(_random_points(box))
    failing = points[replace(program, min_growth=0, min_decay=0).violated_at(basis.at(points), c, v)]
    for _ in range(min(_EXTRA_COUNTEREXAMPLES, len(failing))):
        distances = np.linalg.norm((failing[:, None] - chosen) / np.ptp(box, axis=1), axis=2).min(axis=1)
        chosen = np.vstack([chosen, failing[distances.argmax()]])
    return basis.usable(chosen)


def _random_points(box: Box) -> Array:
    """Return points that are spread over the box at random, and are the same in every round."""
    low, high = np.array(box).T
    return np.random.default_rng(0).uniform(low, high, (_SCANNED_POINTS, len(box)))
